"""Gains, time constants, frequency and damping, with standard errors by the delta method."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ..data.record import Record
from ..models.dynamics import Dynamics, Pole, Quantity, mode
from .named_value import NamedValue, unidentified

SIGNIFICANT = 3.0
"""In standard errors."""
_AT_THE_ORIGIN = 1e-6  # time constants in the whole record, for data too clean to give an error

Derived = Mapping[str, tuple[NamedValue, ...]]


@dataclass(frozen=True, eq=False)
class Knowledge:
    """How well the parameters are known."""

    root: Float[np.ndarray, "q directions"]
    """A square root of their covariance."""
    identified: Bool[np.ndarray, " q"]
    duration: float

    def estimate(self, name: str, quantity: Quantity) -> NamedValue:
        if (quantity.gradient[~self.identified] != 0).any() or not np.isfinite(quantity.value):
            return unidentified(name, "it depends on parameters that were not identified")
        with np.errstate(all="ignore"):
            stderr = np.linalg.norm(quantity.gradient @ self.root)
        return NamedValue(name, float(quantity.value), float(stderr))

    def integrates(self, pole: Pole) -> bool:
        """Whether the pole is slower than the record, and cannot be told from the origin."""
        rate = self.estimate("", pole.real)
        decay = abs(pole.value) * self.duration
        uncertain = decay < 1 and abs(rate.value) < SIGNIFICANT * rate.stderr
        return rate.identified and (uncertain or decay < _AT_THE_ORIGIN)

    def grows(self, dynamics: Dynamics) -> bool:
        """Whether the model is unstable beyond doubt."""
        if dynamics.step is not None and (np.real(dynamics.roots) < -1).any():
            return True
        rates = [self.estimate("", p.real) for p in dynamics.poles if not self.integrates(p)]
        return any(rate.value * self.duration > _AT_THE_ORIGIN for rate in rates)


def derive(
    dynamics: Dynamics, knowledge: Knowledge, record: Record, idle: Mapping[str, str]
) -> Derived:
    """What applies to this plant. `idle` says, of each input that can give no gain, why."""
    poles = [pole for pole in dynamics.poles if not knowledge.integrates(pole)]
    integrators = len(dynamics.poles) - len(poles)
    inputs = list(enumerate(record.input_names))

    def each_input(label: str, quantities: Sequence[Quantity], reason: str) -> list[NamedValue]:
        estimates = []
        for (_, input_), quantity in zip(inputs, quantities, strict=True):
            name, why = label + f" from {input_}" * (len(inputs) > 1), idle.get(input_, reason)
            estimates.append(unidentified(name, why) if why else knowledge.estimate(name, quantity))
        return estimates

    unsettled = "the output does not settle within the record, as if the plant were an integrator"
    gains = [dynamics.gain(index) for index, _ in inputs]
    derived = {"gain": each_input("gain", gains, unsettled * bool(integrators))}
    if record.timed:
        if integrators == 1:
            slopes = [dynamics.integrator_gain(index) for index, _ in inputs]
            derived["integrator_gain"] = each_input("integrator gain (1/s)", slopes, "")
        lags = [pole.time_constant for pole in poles if not pole.rings]
        derived["time_constants"] = [
            knowledge.estimate(f"time constant{f' {number}' * (len(lags) > 1)} (s)", lag)
            for number, lag in enumerate(lags, 1)
        ]
        if pair := _dominant_pair(poles):
            frequency, damping = mode(*pair)
            derived["natural_frequency"] = [
                knowledge.estimate("natural frequency (rad/s)", frequency)
            ]
            derived["damping_ratio"] = [knowledge.estimate("damping ratio", damping)]
    if not integrators and not idle and (dynamics.offset != "none" or dynamics.output_level):
        offset = knowledge.estimate("offset", dynamics.resting_output())
        read_off = dynamics.offset == "none"
        derived["offset"] = [dataclasses.replace(offset, stderr=np.nan) if read_off else offset]
    return {key: tuple(estimates) for key, estimates in derived.items() if estimates}


def plain(derived: Derived, field: str) -> dict[str, float | list[float]]:
    """One field of each estimate. Time constants are a list, and so are several inputs' gains."""
    numbers = {key: [getattr(one, field) for one in group] for key, group in derived.items()}
    return {
        key: group if key == "time_constants" or len(group) > 1 else group[0]
        for key, group in numbers.items()
    }


def _dominant_pair(poles: Sequence[Pole]) -> tuple[Pole, Pole] | None:
    """The complex pair that lasts longest, or the two real poles of a second-order plant."""
    for pole in poles:
        if pole.value.imag > 0:
            return pole, Pole(pole.value.conjugate(), pole.gradient.conj())
    if len(poles) == 2 and (poles[0].value * poles[1].value).real > 0:
        return poles[0], poles[1]
    return None

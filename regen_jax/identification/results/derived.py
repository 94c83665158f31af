"""Gains, time constants, frequency and damping, with standard errors by the delta method."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...fitting.dynamics import Dynamics, Pole, Quantity, mode
from ...records.record import Record
from .named_value import NamedValue, unidentified

SIGNIFICANT = 3.0
"""In standard errors."""
_AT_THE_ORIGIN = 1e-6  # time constants in the whole record, for data too clean to give an error
_SEARCHED = 4.0  # standard errors
_UNSEEN = "no response to that input stands out from the noise"
_BIASED = "the fit is biased, and without the bias the plant has other kinds of poles"
_UNSETTLED = "the output does not settle within the record, as if the plant were an integrator"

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
        return NamedValue(
            name, float(quantity.value), float(stderr), fixed=not quantity.gradient.any()
        )

    def stands_out(self, quantity: Quantity) -> bool:
        """By more than the best of many dead times would make noise do."""
        return bool(abs((found := self.estimate("", quantity)).value) > _SEARCHED * found.stderr)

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
        poles = [pole for path in dynamics.paths for pole in path.poles]
        rates = [self.estimate("", pole.real) for pole in poles if not self.integrates(pole)]
        return any(rate.value * self.duration > _AT_THE_ORIGIN for rate in rates)


def derive(
    dynamics: Dynamics, knowledge: Knowledge, record: Record, idle: Mapping[str, str]
) -> Derived:
    """What applies to this plant. `idle` says, of each input that can give no gain, why."""
    derived: dict[str, list[NamedValue]] = collections.defaultdict(list)
    inputs = record.input_names
    integrators = [int(sum(map(knowledge.integrates, path.poles))) for path in dynamics.paths]

    def add(key: str, label: str, input_: int, quantity: Quantity | None, why: str = "") -> None:
        name = label + f" from {inputs[input_]}" * (len(inputs) > 1) if inputs else label
        why = idle.get(inputs[input_], why) if inputs else why
        derived[key].append(
            unidentified(name, why) if why or not quantity else knowledge.estimate(name, quantity)
        )

    key, label = ("step_size", "step size") if dynamics.unlogged_step else ("gain", "gain")
    of_inputs = [
        integrators[input_ * dynamics.own_poles] for input_ in range(len(dynamics.input_levels))
    ]
    for input_, count in enumerate(of_inputs):
        add(key, label, input_, dynamics.gain(input_), _UNSETTLED * bool(count))
    for input_, count in enumerate(of_inputs * (record.timed and 1 in of_inputs)):
        slope, why = dynamics.integrator_gain(input_), "it does not integrate" * (count != 1)
        add("integrator_gain", "integrator gain (1/s)", input_, slope, why)
    if record.timed:
        for path, seen in enumerate(dynamics.paths):
            source = f" from {inputs[path]}" if dynamics.own_poles else ""
            for key, value in _modes(seen, knowledge, source):
                derived[key].append(dataclasses.replace(value, path=path if source else None))
    for input_, delay in enumerate(dynamics.dead_times):
        unseen = bool(delay.gradient.any()) and not any(
            map(knowledge.stands_out, dynamics.responses(input_))
        )
        if dynamics.unlogged_step:
            start = Quantity(float(np.nanmin(record.times)), 0 * delay.gradient)
            add("step_time", "step time (s)", input_, start + delay, _UNSEEN * unseen)
        else:
            add("dead_time", "dead time (s)", input_, delay, _UNSEEN * unseen)
    for input_, width in enumerate(dynamics.delay_resolutions):
        if width:
            evenly = {"stderr": width / 12**0.5, "fixed": False}
            derived["dead_time"][input_] = dataclasses.replace(
                derived["dead_time"][input_], **evenly
            )
    if drift := dynamics.drift:
        derived["drift"].append(knowledge.estimate("drift (1/s)", drift))
    if dynamics.first_output and not any(integrators):
        add("step_size", "step size", 0, dynamics.resting_output() - dynamics.first_output)
    has_offset = dynamics.offset != "none" or dynamics.output_level or dynamics.offset_given
    if not any(integrators) and not idle and has_offset:
        offset = knowledge.estimate("offset", dynamics.resting_output())
        read_off = dynamics.offset == "none" and not dynamics.offset_given
        derived["offset"].append(
            dataclasses.replace(offset, stderr=np.nan, fixed=False) if read_off else offset
        )
    return {key: tuple(estimates) for key, estimates in derived.items()}


def widened(derived: Derived, unbiased: Derived) -> Derived:
    """Widen each error to reach the unbiased value, which may be too far for the delta method."""

    def reaching(one: NamedValue, others: Sequence[NamedValue]) -> NamedValue:
        other = next((x for x in others if x.name == one.name and x.identified), None)
        if other is None:
            return one.doubted(_BIASED)
        distance = 0.0 if one.fixed or not one.identified else one.value - other.value
        return dataclasses.replace(one, stderr=float(np.hypot(one.stderr, distance)))

    return {
        key: tuple(reaching(one, unbiased.get(key, ())) for one in group)
        for key, group in derived.items()
    }


def plain(derived: Derived, field: str) -> dict[str, Any]:
    """One field of each estimate. Time constants are a list, and so are several inputs' gains.

    Where each input has its own poles, what is read from them is in a list with a place for each.
    """

    def read(key: str, group: Sequence[NamedValue]) -> Any:
        numbers = [getattr(one, field) for one in group]
        return numbers if key == "time_constants" or len(group) > 1 else (numbers or [np.nan])[0]

    paths = range(len(derived.get("gain", ())))
    return {
        key: read(key, group)
        if group[0].path is None
        else [read(key, [one for one in group if one.path == path]) for path in paths]
        for key, group in derived.items()
    }


def _modes(
    dynamics: Dynamics, knowledge: Knowledge, source: str
) -> Iterator[tuple[str, NamedValue]]:
    poles = [pole for pole in dynamics.poles if not knowledge.integrates(pole)]
    lags = [pole.time_constant for pole in poles if not pole.rings]
    for number, lag in enumerate(lags, 1):
        name = f"time constant{f' {number}' * (len(lags) > 1)} (s){source}"
        yield "time_constants", knowledge.estimate(name, lag)
    if pair := _dominant_pair(poles):
        frequency, damping = mode(*pair)
        yield (
            "natural_frequency",
            knowledge.estimate(f"natural frequency (rad/s){source}", frequency),
        )
        yield "damping_ratio", knowledge.estimate(f"damping ratio{source}", damping)


def _dominant_pair(poles: Sequence[Pole]) -> tuple[Pole, Pole] | None:
    """The complex pair that lasts longest, or the two real poles of a second-order plant."""
    for pole in poles:
        if pole.value.imag > 0:
            return pole, Pole(pole.value.conjugate(), pole.gradient.conj())
    if len(poles) == 2 and (poles[0].value * poles[1].value).real > 0:
        return poles[0], poles[1]
    return None

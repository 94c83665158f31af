"""Gains, time constants, frequency and damping, with standard errors by the delta method."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...fitting.derivatives import Traced, gradient_of, value_of
from ...fitting.dynamics import Dynamics, Pole
from ...fitting.parameters import Role
from ...fitting.significance import SEARCHED, SIGNIFICANT, UNRESOLVED
from ...records.record import Record
from .named_value import NamedValue, unidentified

_NO_RINGING = 0.7  # a pair of poles with more damping than this looks like two equal lags
_UNSEEN = "no response to that input stands out from the noise"
_BIASED = "the fit is biased, and without the bias the plant has other kinds of poles"
_UNSETTLED = "the output does not settle within the record, as if the plant were an integrator"

Derived = Mapping[str, tuple[NamedValue, ...]]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How well the parameters are known, from a record of this duration."""

    root: Float[np.ndarray, "q directions"]
    """A square root of their covariance."""
    identified: Bool[np.ndarray, " q"]
    duration: float

    def estimate(self, quantity: Traced, name: str = "") -> NamedValue:
        """A function of the parameters, with the standard error that its gradient gives."""
        value, gradient = value_of(quantity), gradient_of(quantity)
        if gradient[~self.identified].any() or not np.isfinite(value):
            return unidentified(name, "it depends on parameters that were not identified")
        with np.errstate(all="ignore"):
            stderr = float(np.linalg.norm(gradient @ self.root))
        return NamedValue(name, value, stderr, fixed=not gradient.any())

    def responds(self, dynamics: Dynamics, input_: int) -> bool:
        """Whether an input's effect is more than the best of many dead times makes of noise."""
        effects = dynamics.gain(input_), *dynamics.traced(Role.NUMERATOR, input_)
        return any(abs(one.value) > SEARCHED * one.stderr for one in map(self.estimate, effects))

    def integrates(self, pole: Pole) -> bool:
        """Whether the pole is slower than the record, and cannot be told from the origin."""
        rate, decay = self.estimate(pole.real), abs(pole.value) * self.duration
        uncertain = decay < 1 and abs(rate.value) < SIGNIFICANT * rate.stderr
        return rate.identified and (uncertain or decay < UNRESOLVED)

    def grows(self, dynamics: Dynamics) -> bool:
        """Whether the model is unstable beyond doubt."""
        if dynamics.step is not None and (np.real(dynamics.roots) < -1).any():
            return True
        poles = [pole for path in dynamics.paths for pole in path.poles]
        rates = [self.estimate(pole.real) for pole in poles if not self.integrates(pole)]
        return any(rate.value * self.duration > UNRESOLVED for rate in rates)


def derive(
    dynamics: Dynamics, errors: Uncertainty, record: Record, idle: Mapping[str, str]
) -> Derived:
    """The derived values that apply to this plant. `idle` says why an input can give no gain."""
    derived: dict[str, list[NamedValue]] = collections.defaultdict(list)
    names, inputs = record.input_names, range(len(dynamics.input_levels))
    integrators = {path: sum(map(errors.integrates, path.poles)) for path in dynamics.paths}

    def add(key: str, label: str, input_: int, quantity: Traced, why: str = "") -> None:
        name = f"{label} from {names[input_]}" if len(names) > 1 else label
        why = idle.get(names[input_], why) if names else why
        derived[key].append(unidentified(name, why) if why else errors.estimate(quantity, name))

    key, label = ("step_size", "step size") if dynamics.unlogged_step else ("gain", "gain")
    counts = [integrators[dynamics.seen_by(input_)] for input_ in inputs]
    for input_ in inputs:
        add(key, label, input_, dynamics.gain(input_), _UNSETTLED if counts[input_] else "")
    for input_ in inputs if record.timed and 1 in counts else ():
        why = "" if counts[input_] == 1 else "it does not integrate"
        slope = dynamics.integrator_gain(input_)
        add("integrator_gain", "integrator gain (1/s)", input_, slope, why)
    for path in dynamics.paths if record.timed else ():
        source = f" from {names[path.path]}" if dynamics.own_poles else ""
        with np.errstate(all="ignore"):
            for key, label, quantity in _modes([p for p in path.poles if not errors.integrates(p)]):
                value = errors.estimate(quantity, label + source)
                derived[key].append(replace(value, path=path.path if source else None))
    for input_, delay in enumerate(dynamics.traced(Role.DELAY)):
        why = _UNSEEN if gradient_of(delay).any() and not errors.responds(dynamics, input_) else ""
        if dynamics.unlogged_step:
            add("step_time", "step time (s)", input_, np.nanmin(record.times) + delay, why)
        else:
            add("dead_time", "dead time (s)", input_, delay, why)
    for input_, width in enumerate(dynamics.delay_resolutions):
        if width:  # the error of a value that may lie anywhere in an interval
            delay = derived["dead_time"][input_]
            derived["dead_time"][input_] = replace(delay, stderr=width / 12**0.5, fixed=False)
    for drift in dynamics.traced(Role.DRIFT):
        derived["drift"].append(errors.estimate(drift, "drift (1/s)"))
    settles = not any(integrators.values())
    if settles and dynamics.first_output is not None:
        add("step_size", "step size", 0, dynamics.resting_output() - dynamics.first_output)
    read_off = dynamics.offset == "none" and not dynamics.offset_given
    if settles and not idle and (dynamics.output_level or not read_off):
        offset = errors.estimate(dynamics.resting_output(), "offset")
        if read_off:  # from the first rows, with an error that is not known
            offset = replace(offset, stderr=np.nan, fixed=False)
        derived["offset"].append(offset)
    return {key: tuple(estimates) for key, estimates in derived.items()}


def _modes(poles: Sequence[Pole]) -> Iterator[tuple[str, str, Traced]]:
    """The key, label and value of each time constant, and of the main pair's frequency and damping.

    That is the complex pair that lasts longest, or the two real poles of a second-order plant.
    """
    lags = [pole for pole in poles if abs(pole.value.real) >= _NO_RINGING * abs(pole.value)]
    for number, pole in enumerate(lags, 1):
        label = f"time constant {number} (s)" if len(lags) > 1 else "time constant (s)"
        yield "time_constants", label, -1 / pole.real
    if pole := next((pole for pole in poles if pole.value.imag > 0), None):
        mean, product = pole.real, pole.real**2 + pole.imag**2
    elif len(poles) == 2 and (poles[0].value * poles[1].value).real > 0:
        mean, product = (poles[0].real + poles[1].real) / 2, poles[0].real * poles[1].real
    else:
        return
    yield "natural_frequency", "natural frequency (rad/s)", np.sqrt(product)
    yield "damping_ratio", "damping ratio", -mean / np.sqrt(product)


def widened(derived: Derived, unbiased: Derived) -> Derived:
    """Widen each error to reach the unbiased value, which may be too far for the delta method."""

    def reaching(one: NamedValue, others: Sequence[NamedValue]) -> NamedValue:
        other = next((x for x in others if x.name == one.name and x.identified), None)
        if other is None:
            return one.doubted(_BIASED)
        distance = 0.0 if one.fixed or not one.identified else one.value - other.value
        return replace(one, stderr=float(np.hypot(one.stderr, distance)))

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

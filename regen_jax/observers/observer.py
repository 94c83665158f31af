"""The estimator behind the presets `observer` and `ekf`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.knobs import Knob, as_floats, knob
from ..core.limits import checked_count
from ..core.numerics import Scalar, is_traced, select, squarable, stacked
from ..core.ranges import NON_NEGATIVE, POSITIVE, REAL
from ..core.regression import Estimate
from ..core.timing import rounding
from ..models.samples import Hold
from ..systems.reading import hint
from ..systems.system import System
from .bank import Bank
from .filter import Filter, Row
from .inputs import Inputs, Interval
from .mixture import estimate_of
from .model import Names, SystemModel
from .noise import Roughness
from .unknowns import Unknowns

MOST_MEMBERS = 256
MOST_UNKNOWNS = 32


class ObserverState(NamedTuple):
    """The filters, and what they share.

    Attributes:
        filters: The bank, or the one filter.
        roughness: That of each output's readings.
        time: That of the last row.
        running: 1 once the filters have had a row of this trial.
    """

    filters: Any
    roughness: Roughness
    inputs: Inputs
    time: Scalar
    running: Scalar


def _by_name(what: str, given: Any, names: Names) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a dictionary, by the names {', '.join(names)}")
    for name in (name for name in given or () if name not in names):
        raise InputError(f"{what} has {name!r}, which is not known here{hint(str(name), names)}")
    return {name: as_floats(value) for name, value in (given or {}).items()}


class Observer(AbstractEstimator):
    """Extended Kalman filters that estimate a system's states and parameters, with error bars.

    Each filter keeps a square root of its covariance, and finds the levels of measurement noise and
    of process noise that are not given. Several start at guesses spread over the ranges in the
    system's text, are weighted by their likelihood, and go over the recent rows again as the
    estimate improves. One alone is a plain extended Kalman filter, which is far cheaper but needs
    good guesses. The manual has the [method](../observers.md#how-the-observer-works).

    It runs on samples. A reading that is NaN is left out, and an input that is NaN keeps its value.

    Args:
        model: The `System`.
        members: The number of filters: 16 in the preset `observer`, and 1 in `ekf`.
        noise: The standard deviation of each output's readings, by name, if it is known.
        process_noise: For a state or a parameter, the standard deviation of its random change in
            one second, by name. 0 says that a state's equation is exact.
        initial: A first guess of a state or a parameter, by name, in place of its range's middle.
        hold: What the inputs do between rows, as for an `Equation`. By default the observer finds
            out whether they hold until the next row or are smooth.
        caution: The filters take each noise that they find for this many times as large. It is the
            knob that `tune` has if no level is given.

    Examples:
        >>> tank = rj.System("level' = pump - k*level; 0.1 < k < 10", ["pump"], ["level"])
        >>> t = np.arange(300) * 0.01
        >>> level = 0.5 + np.exp(-2 * t) + 0.001 * np.random.default_rng(0).normal(size=300)
        >>> result = rj.fit(rj.Observer(tank, 1), {"pump": np.ones(300), "level": level}, dt=0.01)
        >>> print(result.theta[-1].round(1), result.observed["level"][-1].round(2))
        [2.] 0.5
    """

    model: SystemModel
    members: int = eqx.field(static=True)
    noise: dict[str, Any] = knob(POSITIVE, scalar=True, converter=dict)
    process_noise: dict[str, Any] = knob(NON_NEGATIVE, scalar=True, converter=dict)
    initial: dict[str, Any] = knob(REAL, scalar=True, tunable=False, converter=dict)
    caution: Knob = knob(POSITIVE, scalar=True, default=None)

    def __init__(
        self,
        model: System,
        members: int = 16,
        noise: Mapping[str, Any] | None = None,
        process_noise: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        hold: Hold | None = None,
        caution: Knob = 1.0,
    ) -> None:
        self.model = own = model if isinstance(model, SystemModel) else SystemModel(model, hold)
        self.members = checked_count("members", members, MOST_MEMBERS)
        unknowns = (*own.states, *own.parameters)
        checked_count("the number of states and parameters", len(unknowns), MOST_UNKNOWNS)
        self.noise = _by_name("noise", noise, own.outputs)
        self.process_noise = _by_name("process_noise", process_noise, unknowns)
        self.initial = _by_name("initial", initial, unknowns)
        self.caution = None if len(self.noise) == len(own.outputs) else caution

    def __check_init__(self) -> None:
        for x in self._filters.unknowns.each:
            guess: Any = self.initial.get(x.name)
            if eqx.is_inexact_array(guess) and not is_traced(guess) and not jnp.ndim(guess):
                x.check(float(guess))

    @property
    def _filters(self) -> Bank | Filter:
        coloured = tuple(name for name in self.model.outputs if name not in self.noise)
        unknowns = Unknowns(self.model, coloured, self.members > 1, self.initial)
        one = Filter(unknowns, self.noise, self.process_noise, self.caution)
        return Bank(one, self.members) if self.members > 1 else one

    def structure(self) -> str:
        return f"Observer({self.members} of {self.model.structure()})"

    def init(self, given: Any, /, *, sampled: bool = True) -> ObserverState:
        zero = jnp.zeros((), self.model.sample(given).dtype)
        inputs = Inputs.empty(len(self.model.inputs), zero)
        readings, cells = jnp.zeros(len(self.model.outputs), zero.dtype), inputs.latest
        row = Row(Interval(zero, zero, zero, cells, cells), cells, readings, readings, zero)
        roughness = stacked([Roughness.empty(zero)] * len(readings))
        return ObserverState(self._filters.empty(row), roughness, inputs, zero, zero)

    def step(self, t: Scalar, dt: Scalar, state: ObserverState, given: Any, /) -> ObserverState:
        gap = t - state.time  # which has fewer digits than dt
        gap = jnp.where(abs(gap - dt) <= rounding(jnp.asarray(t, gap.dtype)), dt, gap)
        return self.step_after_gap(t, dt, gap, state, given)

    def step_after_gap(
        self, t: Scalar, dt: Scalar, gap: Scalar, state: ObserverState, given: Any
    ) -> ObserverState:
        model, real = self.model, state.time.dtype
        t, sample = jnp.asarray(t, real), model.sample(given).astype(real)
        gap, cells = jnp.where(state.running > 0, gap, 0), model.input_cells(sample)
        inputs, interval = state.inputs.added(t, gap, cells, model.hold is not None)
        ready = (inputs.seen > 0).all()  # nothing can be predicted before that
        present = squarable(readings := model.readings(sample)) & ready
        readings, first = jnp.where(present, readings, 0), ready & (state.running == 0)
        row = Row(interval, inputs.latest, readings, present.astype(real), first.astype(real))

        def roughened(old: Roughness, reading: Scalar, there: Scalar) -> Any:
            new = select(there, old.added(reading), old)
            return new, new.guess, new.floor

        roughness, guesses, floors = jax.vmap(roughened)(state.roughness, readings, present)
        filters = self._filters.taken(state.filters, row, guesses, floors)
        return ObserverState(filters, roughness, inputs, t, ready.astype(real))

    def for_new_trial(self, state: ObserverState) -> ObserverState:
        """Forget the states, and keep what is known of the parameters and the noise."""
        fresh = self.init(jnp.zeros(len(self.model.signals), state.time.dtype))
        filters = self._filters.for_new_trial(state.filters, fresh.filters)
        return fresh._replace(filters=filters, roughness=state.roughness)

    def periods(self, theta: Array) -> dict[str, Scalar]:
        unknowns = self._filters.unknowns
        z = jnp.ones(unknowns.size, theta.dtype)
        for x, value in zip(unknowns.each[unknowns.states :], theta, strict=True):
            z = z.at[unknowns.place(x.name)].set(x.coordinate(value))
        return {
            x.name: y for x, y in zip(unknowns.each, unknowns.periods(z), strict=False) if x.phases
        }

    def output(self, t: Scalar, state: ObserverState, given: Any = None, /) -> Estimate:
        members = self._filters.members_of(state.filters)
        return estimate_of(self._filters.unknowns, members, state.time, state.inputs.latest)

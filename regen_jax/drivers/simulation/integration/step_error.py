"""A cheap estimate, kept at every fixed step, of whether the step is too coarse.

Stages and signals that declare a rate are judged by rate × step. The others are judged by the
second differences of their values or slopes within a step. It errs on the side of doubt, since a
run that it doubts is only checked further, by `verification`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ....core.estimator import AbstractEstimator, Given
from ....core.numerics import Scalar, divide, select, zeros_like
from ....core.timing import interior
from ....signals.rates import signal_rate
from .system import CoupledSystem, Step, SystemState

# While rate × step is below this, an RK4 step is right to 3e-4.
RESOLVED = 0.5
# A place in a step. No signal that is periodic in the step is periodic on both sides of it.
OFF_GRID = (3 - 5**0.5) / 2
# Beyond this RK4 makes any motion grow.
_UNSTABLE = 3.0
# The share of a value's size that its second differences may come to: about rate × step = 0.5.
_CURVED = 0.02
# A step whose second difference is d takes d¹·⁵/18 off an oscillation. This sum takes off 0.5%.
_DAMPED = 0.09


class Curvature(NamedTuple):
    """For each entry of some arrays, its second difference within steps and its largest size."""

    difference: PyTree
    size: PyTree

    def doubtful(self) -> list[Bool[Array, ""]]:
        pairs = zip(*map(jax.tree.leaves, self), strict=True)
        return [~(difference <= _CURVED * size).all() for difference, size in pairs]


class StepError(NamedTuple):
    """What the steps so far have shown. The size of a state is its distance from the start.

    Attributes:
        fastest: The largest rate that the stages have declared, or a closed loop has had.
        states: The curvature of the watched stages' states, summed over the steps.
        squared_steps: The squares of those states' changes, summed over the steps.
        signals: The curvature of the signals whose rates are not known, in the worst step.
        plant: That of the plant's state, likewise.
        damping: The plant's second differences to the power 1.5, summed over the steps.
        secant: The most by which the watched states, and their slopes, differed between RK4's two
            evaluations in the middle of a step. Their ratio is a rate. None unless that is wanted.
    """

    fastest: Scalar
    states: Curvature
    squared_steps: list[Array]
    signals: Curvature
    plant: Curvature
    damping: Array | None
    secant: tuple[Scalar, Scalar] | None

    @classmethod
    def none(
        cls, system: CoupledSystem, t: Scalar, state: SystemState, measuring: bool
    ) -> "StepError":
        """Make the record before any step. With `measuring`, it finds the watched stages' rate."""
        zero = jnp.zeros_like(t)
        states = [jnp.zeros(jnp.shape(x), t.dtype) for x in system.watched_arrays(state.estimator)]
        values = zeros_like(_watched_signals(system, system.source.values(t)))
        x, secant = zeros_like(system.plant_state(state)), (zero, zero) if measuring else None
        signals = Curvature(values, values)
        return cls(zero, Curvature(states, states), states, signals, Curvature(x, x), x, secant)

    def after(
        self, system: CoupledSystem, t: Scalar, h: Scalar, before: SystemState, step: Step
    ) -> "StepError":
        """Add the step of length h that was taken from the state `before` at time t."""
        fastest = self.fastest
        for time, given in _places_for_rates(system, t, h, step):
            rate = declared_rate(system.estimator, time, before.estimator, given)
            if rate is not None:
                fastest = jnp.where(rate > fastest, rate, fastest)
        if step.loop_rate is not None:
            fastest = jnp.maximum(fastest, step.loop_rate)
        seen = *step.values, system.source.values(t + OFF_GRID * h)
        start, middle, end, aside = (_watched_signals(system, values) for values in seen)
        differences = jax.tree.map(_second_difference, start, middle, end, aside)
        signals = Curvature(*_larger(tuple(self.signals), (differences, middle)))
        later = self._replace(fastest=fastest, signals=signals)
        if (error := step.plant_error) is not None and self.damping is not None:
            distance = system.plant_state(step.state) - system.source.plant.initial
            plant = Curvature(*_larger(tuple(self.plant), (error, distance)))
            later = later._replace(plant=plant, damping=self.damping + error * jnp.sqrt(error))
        if step.slopes is not None and system.watched_stages():
            later = later._with_slopes(system, h, before, step)
        if self.secant is not None:
            # Once a step is unstable, later rates tell of the blow-up and not of the problem. Sizes
            # must go on: a root or a sign has no finite rate at 0, and yet nothing blows up.
            unstable = self._stage_rate() * h > _UNSTABLE
            rates = select(unstable, (self.fastest, self.secant), (later.fastest, later.secant))
            later = later._replace(fastest=rates[0], secant=rates[1])
        return jax.lax.stop_gradient(later)

    def _with_slopes(
        self, system: CoupledSystem, h: Scalar, before: SystemState, step: Step
    ) -> "StepError":
        """Add what RK4's four slopes show of the watched stages."""
        assert step.slopes is not None
        first, second, third, fourth = step.slopes
        # For x' = λx this difference is (λh)⁴x/4, and for x' = g(t) it is h³g''/4.
        difference = jax.tree.map(
            lambda total, a, c, d: total + h * jnp.abs(a - 2 * c + d),
            *(self.states.difference, first, third, fourth),
        )
        ends = system.init(jnp.zeros_like(h)), before, step.state
        start, old, new = (system.watched_arrays(x.estimator) for x in ends)
        size = _larger(self.states.size, jax.tree.map(jnp.subtract, new, start))
        squares = jax.tree.map(lambda s, a, b: s + (a - b) ** 2, self.squared_steps, new, old)
        secant = self.secant
        if secant is not None:
            secant = _larger(secant, (h / 2 * _distance(second, first), _distance(third, second)))
        states = Curvature(difference, size)
        return self._replace(states=states, squared_steps=squares, secant=secant)

    def _stage_rate(self) -> Scalar:
        if self.secant is None:
            return self.fastest
        return jnp.fmax(self.fastest, divide(self.secant[1], self.secant[0]))

    def rate(self, system: CoupledSystem) -> Scalar:
        """Give the fastest rate that is known of. The integrals of ψψᵀ move twice as fast as ψ."""
        known = [rate for rate in _signal_rates(system) if rate is not None]
        return jnp.fmax(self._stage_rate(), 2 * jnp.array([0.0, *known], self.fastest.dtype).max())

    def doubtful(self, system: CoupledSystem, h: float) -> Bool[Array, ""]:
        """Say whether steps of length h may have been too coarse for anything in the run."""
        fast = self.rate(system) * h > RESOLVED
        curved = *self.states.doubtful(), *self.signals.doubtful()
        return jnp.array([fast, self.plant_is_doubtful(), *curved]).any()

    def plant_is_doubtful(self) -> Bool[Array, ""]:
        """Say whether the errors in a plant's state may matter, in one step or over all."""
        damped = self.damping is not None and (self.damping > _DAMPED * self.plant.size**1.5).any()
        return jnp.array([damped, *self.plant.doubtful()]).any()


def declared_rate(
    estimator: AbstractEstimator, t: Scalar, state: PyTree, given: Given
) -> Scalar | None:
    """Add up the present rates that the stages declare, or give None if all are plainly 0.

    A model's filters only feed the other stages, so their rate counts only if it is the greater.
    """
    total = filters = None
    for _, stage, own, regression in estimator.links(t, state, given):
        rate = stage.fastest_rate(t, own, regression) if stage.has_known_rate else 0
        if isinstance(rate, int | float) and rate == 0:
            continue
        rate = jnp.asarray(rate, t.dtype)
        rate = rate.max() if rate.ndim else rate
        if stage is estimator.model:
            filters = rate
        else:
            total = rate if total is None else total + rate
    if total is None or filters is None:
        return filters if total is None else total
    return jnp.maximum(total, filters)


def _places_for_rates(
    system: CoupledSystem, t: Scalar, h: Scalar, step: Step
) -> list[tuple[Scalar, Given]]:
    """Give the times and inputs at which to ask for rates: a step's start, and perhaps its end.

    The end is the next step's start, unless a signal that moves can also jump.
    """
    if system.sampled:
        return []
    exciting = system.source.signals()[0]
    joined = exciting is None or exciting.is_held or exciting.timing().continuous
    joined &= not system.estimator.timing().jumps
    return list(zip(interior(t, t + h), step.given, strict=True))[: 1 if joined else 2]


def _second_difference(start: Array, middle: Array, end: Array, aside: Array) -> Array:
    """Measure a signal's curvature in a step. `aside`, off the grid, shows one that is aliased."""
    line = start + 2 * OFF_GRID * (middle - start)
    return jnp.abs(start - 2 * middle + end) + 4 * jnp.abs(aside - line)


def _signal_rates(system: CoupledSystem) -> list[Any]:
    return [0.0 if system.sampled else signal_rate(signal) for signal in system.source.signals()]


def _watched_signals(system: CoupledSystem, values: Any) -> list[Array]:
    """Pick the values of the signals whose rates are not known."""
    pairs = zip(_signal_rates(system), values, strict=True)
    dtype = jnp.result_type(*jax.tree.leaves(values))
    return [jnp.asarray(value, dtype) for rate, value in pairs if rate is None]


def _larger(sizes: PyTree, values: PyTree) -> PyTree:
    """Give the greater of each size and each |value|. A value that is NaN is passed over."""
    return jax.tree.map(
        lambda size, x: jnp.where(jnp.abs(x) > size, jnp.abs(x), size), sizes, values
    )


def _distance(a: list[Array], b: list[Array]) -> Scalar | float:
    return sum((jnp.abs(x - y).sum() for x, y in zip(a, b, strict=True)), 0.0)

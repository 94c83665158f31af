"""A cheap watch, kept at every fixed step, for signs that the step is too coarse.

It errs on the side of doubt: a run that it doubts is only checked further, by `verification`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ....core.numerics import Scalar, divide, select, zeros_like
from ....core.timing import interior
from ....estimator import Given
from .rates import estimator_rate, signal_rate, watched_slots
from .system import State, Step, System

# While rate × step is below this, an RK4 step is right to 3e-4.
RESOLVED = 0.5
# A place in a step. No signal that is periodic in the step is periodic on both sides of it.
OFF_GRID = (3 - 5**0.5) / 2
# Beyond this RK4 makes any motion grow.
_UNSTABLE = 3.0
# The share of a value's size that its bends may come to. That too is about rate × step = 0.5.
_BENT = 0.02
# A step with a bend b takes b¹·⁵/18 off an oscillation. This sum of b¹·⁵ takes off 0.5%.
_WORN = 0.09


class Bends(NamedTuple):
    """For each entry of some arrays, how far it bent within steps, and the largest that it was."""

    bend: PyTree
    size: PyTree

    def doubtful(self) -> list[Bool[Array, ""]]:
        pairs = zip(*map(jax.tree.leaves, self), strict=True)
        return [~(bend <= _BENT * size).all() for bend, size in pairs]


class Strain(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        fastest: the largest rate of the stages whose rates are known, and of a closed loop.
        states: of the other stages, summed over the steps. Size is distance from the start.
        travel: the squares of their states' changes, summed over the steps.
        signals: of the signals whose rates are not known, in the worst step.
        plant: of the plant's state, likewise. Size is distance from the start.
        wear: that state's bends to the power 1.5, summed over the steps.
        moved: only if the rate of those other stages is wanted: the most by which their state, and
            their slope, differed between the two evaluations in the middle of a step.
    """

    fastest: Scalar
    states: Bends
    travel: list[Array]
    signals: Bends
    plant: Bends
    wear: Array | None
    moved: tuple[Scalar, Scalar] | None

    @classmethod
    def none(cls, system: System, t: Scalar, state: State, measuring: bool) -> "Strain":
        zero = jnp.zeros_like(t)
        states = [
            jnp.zeros(jnp.shape(x), t.dtype) for x in _unknown_states(system, state.estimator)
        ]
        values = zeros_like(_unknown_signals(system, system.source.values(t)))
        moved = (zero, zero) if measuring else None
        x = zeros_like(system.plant_state(state))
        return cls(
            zero, Bends(states, states), states, Bends(values, values), Bends(x, x), x, moved
        )

    def after(self, system: System, t: Scalar, h: Scalar, before: State, step: Step) -> "Strain":
        fastest = self.fastest
        for time, given in _places_for_rates(system, t, h, step):
            rate = estimator_rate(system.estimator, time, before.estimator, given)
            if not isinstance(rate, float):
                fastest = jnp.where(rate > fastest, rate, fastest)
        if step.loop_rate is not None:
            fastest = jnp.maximum(fastest, step.loop_rate)
        seen = *step.values, system.source.values(t + OFF_GRID * h)
        start, middle, end, aside = (_unknown_signals(system, values) for values in seen)
        bends = jax.tree.map(_bend, start, middle, end, aside)
        signals = Bends(_larger(self.signals.bend, bends), _larger(self.signals.size, middle))
        later = self._replace(fastest=fastest, signals=signals)
        if (bend := step.plant_bend) is not None and self.wear is not None:
            way = system.plant_state(step.state) - system.source.plant.initial
            plant = Bends(*_larger(tuple(self.plant), (bend, way)))
            later = later._replace(plant=plant, wear=self.wear + bend * jnp.sqrt(bend))
        if step.slopes is not None and watched_slots(system.estimator, system.sampled):
            later = later._with_slopes(system, h, before, step)
        if self.moved is not None:
            # Once a step is unstable, later rates tell of the blow-up and not of the problem. Sizes
            # must go on: a root or a sign has no finite rate at 0, and yet nothing blows up.
            unstable = self._stage_rate() * h > _UNSTABLE
            rates = select(unstable, (self.fastest, self.moved), (later.fastest, later.moved))
            later = later._replace(fastest=rates[0], moved=rates[1])
        return jax.lax.stop_gradient(later)

    def _with_slopes(self, system: System, h: Scalar, before: State, step: Step) -> "Strain":
        first, second, third, fourth = (_unknown_states(system, k) for k in step.slopes or ())
        # For x' = λx this bend is (λh)⁴x/4, and for x' = g(t) it is h³g''/4.
        bend = jax.tree.map(
            lambda total, a, c, d: total + h * jnp.abs(a - 2 * c + d),
            *(self.states.bend, first, third, fourth),
        )
        ends = system.init(jnp.zeros_like(h)), before, step.state
        start, old, new = (_unknown_states(system, x.estimator) for x in ends)
        size = _larger(self.states.size, jax.tree.map(jnp.subtract, new, start))
        travel = jax.tree.map(lambda total, a, b: total + (a - b) ** 2, self.travel, new, old)
        moved = self.moved
        if moved is not None:
            moved = _larger(moved, (h / 2 * _distance(second, first), _distance(third, second)))
        return self._replace(states=Bends(bend, size), travel=travel, moved=moved)

    def _stage_rate(self) -> Scalar:
        if self.moved is None:
            return self.fastest
        return jnp.fmax(self.fastest, divide(self.moved[1], self.moved[0]))

    def rate(self, system: System) -> Scalar:
        """The fastest motion that is known of. The integrals of ψψᵀ move twice as fast as ψ."""
        known = [rate for rate in _signal_rates(system) if rate is not None]
        return jnp.fmax(self._stage_rate(), 2 * jnp.array([0.0, *known], self.fastest.dtype).max())

    def doubtful(self, system: System, h: float) -> Bool[Array, ""]:
        fast = self.rate(system) * h > RESOLVED
        bent = *self.states.doubtful(), *self.signals.doubtful()
        return jnp.array([fast, self.plant_is_doubtful(), *bent]).any()

    def plant_is_doubtful(self) -> Bool[Array, ""]:
        """Whether the errors in a plant's state may matter, in one step or added up over all."""
        worn = self.wear is not None and (self.wear > _WORN * self.plant.size**1.5).any()
        return jnp.array([worn, *self.plant.doubtful()]).any()


def _places_for_rates(
    system: System, t: Scalar, h: Scalar, step: Step
) -> list[tuple[Scalar, Given]]:
    """A step's end is the next one's start, unless a signal that moves can also jump."""
    if system.sampled:
        return []
    exciting = system.source.signals()[0]
    joined = exciting is None or exciting.is_held or exciting.timing().continuous
    joined &= not system.estimator.timing().jumps
    return list(zip(interior(t, t + h), step.given, strict=True))[: 1 if joined else 2]


def _bend(start: Array, middle: Array, end: Array, aside: Array) -> Array:
    """A signal that is periodic in half a step looks level but for the value `aside`."""
    line = start + 2 * OFF_GRID * (middle - start)
    return jnp.abs(start - 2 * middle + end) + 4 * jnp.abs(aside - line)


def _unknown_states(system: System, own: Any) -> list[Array]:
    slots = watched_slots(system.estimator, system.sampled)
    return jax.tree.leaves([getattr(own, name) for name in slots])


def _signal_rates(system: System) -> list[Any]:
    return [0.0 if system.sampled else signal_rate(signal) for signal in system.source.signals()]


def _unknown_signals(system: System, values: Any) -> list[Array]:
    pairs = zip(_signal_rates(system), values, strict=True)
    dtype = jnp.result_type(*jax.tree.leaves(values))
    return [jnp.asarray(value, dtype) for rate, value in pairs if rate is None]


def _larger(sizes: PyTree, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda size, x: jnp.where(jnp.abs(x) > size, jnp.abs(x), size), sizes, values
    )


def _distance(a: list[Array], b: list[Array]) -> Scalar | float:
    return sum((jnp.abs(x - y).sum() for x, y in zip(a, b, strict=True)), 0.0)

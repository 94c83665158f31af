"""An observer joined to a plant, which it sees through samples.

A sample is taken at the end of each step, and the first step has no length. So the state at any
time holds the readings up to that time, and a program has the observer's step in one place only.
"""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .... import signals
from ....core.model import Sample
from ....core.numerics import Scalar, advance, select, updated_if, zeros_like
from ....core.timing import Timing, rounding
from ....information import Gram
from ....systems.plant import entries
from .plant_source import Input, Measured, PlantState
from .plant_system import Held, PlantSystem, as_rows
from .source import Values
from .system import Step, SystemState, traced_once


class Own(NamedTuple):
    """The parts of a `SystemState` that a sample changes."""

    estimator: PyTree
    gauge: Gram


class ObserverSystem(PlantSystem):
    """A plant and an estimator on samples, whose result is for the time of its last sample.

    If the model takes missing cells, the estimator is stepped at the end of every step, with the
    inputs and with those readings that are new. Any other is given whole samples, every `period`.

    The state's `excitation` is the plant's energy. If the estimator is a chain, its `gauge` sums
    the rows, of which each is one independent reading.
    """

    has_empty_first_step: ClassVar[bool] = True

    @property
    def integrates_rows(self) -> bool:
        return False

    def watched_stages(self) -> list[str]:
        return []

    @traced_once
    def init(self, t: Scalar) -> SystemState:
        values = self.source.values(t)
        u = self.source.open_input(t, values)
        if self.source.plant.controller is not None:
            sensed = self.source.sensed(t, self.source.plant.initial, values)
            u = zeros_like(self.source.control(t, sensed, self.first_estimate(t)))
        state = self.started_with(t, u, values)
        rows = self._rows(t, state.estimator, self.given(t, state, values))
        return state._replace(gauge=zeros_like(rows or state.gauge), excitation=state.gauge)

    def _rows(self, t: Scalar, own: PyTree, sample: Sample) -> Gram | None:
        if not self.estimator.has_regression:
            return None
        return jax.lax.stop_gradient(Gram.of(self.estimator.regression(t, own, sample), True))

    def reported(self, t: Scalar, state: SystemState) -> tuple[Input, Measured]:
        return self._measured(t, state.plant.x, state.plant.held, self.source.values(t))

    def given(self, t: Scalar, state: SystemState, values: Values) -> Sample:
        return self._sample(self._measured(t, state.plant.x, state.plant.held, values)[1])

    def _measured(
        self, t: Scalar, x: PlantState, held: Held, values: Values
    ) -> tuple[Input, Measured]:
        closed = self.source.plant.controller is not None
        u = held.u if closed else self.source.open_input(t, values)
        return u, self.source.measured(t, x, u, values)

    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: list[Values]
    ) -> Step:
        moments, held = tuple(zip(times, values, strict=True)), state.plant.held
        closed = self.source.plant.controller is not None
        motion, error = self.moved(moments, h, state.plant, held.u if closed else None)
        own = Own(state.estimator, state.gauge)
        own, held, sample = self._sampled(times, h, own, motion.x, held, values[2])
        energy = advance(state.excitation, h, Gram.of(as_rows(jax.lax.stop_gradient(motion.x))))
        state = SystemState(*own, energy, motion._replace(held=held))
        return Step(state, (sample, sample), plant_error=error)

    @traced_once
    def _sampled(
        self,
        times: tuple[Scalar, ...],
        h: Scalar,
        own: Own,
        x: PlantState,
        held: Held,
        before: Values,
    ) -> tuple[Own, Held, Sample]:
        """Take the sample at a step's end, and run the controller if it is due.

        An input may jump there, as a controller's does. The estimator is then stepped twice: with
        the value that drove the plant, and at the same time with the new one. In a closed loop the
        readings go with the first, so that the controller's estimate has them. The other of the
        two has a dt of 0, since a chain's stages must not count the time twice.
        """
        source, closed = self.source, self.source.plant.controller is not None
        t = times[1] + h / 2
        after = t + 2 * rounding(t)  # where a signal has its new value
        values, number = source.values(after), self._sample_number(t)
        due = number > held.number
        # The old input, with the new noise.
        early = self._sample(self._measured(times[2], x, held, (*before[:2], *values[2:]))[1])
        late = self._sample(measured := self._measured(after, x, held, values)[1])

        def controlled(own: Own) -> Held:
            sensed = source.sensed(after, x, values)
            estimate = self._estimate_for_control(t, own.estimator, sensed, values[1])
            return Held(jnp.where(due, source.control(after, sensed, estimate), held.u), number)

        def stepped(dt: Scalar, sample: Sample, own: Own) -> Own:
            state = self.estimator.step(t, dt, own.estimator, sample)
            if (over := self.estimator.has_started_over(state)) is not None:
                own = own._replace(gauge=select(over, zeros_like(own.gauge), own.gauge))
            rows = self._rows(t, state, sample)
            return Own(state, own.gauge if rows is None else advance(own.gauge, 1, rows))

        period = jnp.asarray(self.period, t.dtype)
        if not self.model.takes_missing_cells:
            own = select(due, stepped(period, early if closed else late, own), own)
            return own, controlled(own) if closed else Held(held.u, number), late

        # A digital loop reads its sensors at its own rate, and an open one whenever they are new.
        since = (number - 1) * period if closed else times[0]
        new = self._are_new(measured, since, after, due, first=held.number < 0)
        inputs = jnp.array([name in self.model.inputs for name in self.model.signals])  # pyright: ignore[reportAttributeAccessIssue]
        read, moved = inputs | (new & (due | (not closed))), due | (h > 0)
        early = jnp.where(read if closed else inputs, early, jnp.nan)
        last, now = jnp.where(read, late, jnp.nan), Held(held.u, number)
        span = jnp.where(h > 0, h, period)
        if not closed and (source.plant.input is None or source.plant.input.timing().continuous):
            return select(moved, stepped(span, last, own), own), now, late
        rounded = jnp.finfo(t.dtype).eps ** 0.5 * jnp.abs(late)
        jumped = (inputs & (jnp.abs(late - early) > rounded)).any() & (h > 0)

        def second(own: Own) -> tuple[Sample, Bool[Array, ""], Held]:
            if not closed:
                return last, moved, now
            sample = self._sample(self._measured(after, x, found := controlled(own), values)[1])
            return jnp.where(inputs, sample, jnp.nan), moved, found

        def turn(pair: tuple[Own, Held], is_second: Array) -> tuple[tuple[Own, Held], None]:
            first = early, moved if closed else jumped, now
            sample, needed, found = jax.lax.cond(is_second, second, lambda _: first, pair[0])
            step = functools.partial(stepped, jnp.where(is_second == closed, 0, span), sample)
            return (updated_if(needed, step, pair[0]), found), None

        return *jax.lax.scan(turn, (own, now), jnp.array([False, True]))[0], late

    def _are_new(
        self, measured: Measured, since: Scalar, t: Scalar, due: Array, first: Array
    ) -> Bool[Array, " signals"]:
        """Mark the signals whose noise has taken a new value, or else whose sample is `due`."""

        def is_new(name: str) -> Bool[Array, ""]:
            noise = self.source.plant.noise.get(name)
            following = _draws(noise).sorted().next_jump(since)
            return jnp.where(jnp.isfinite(following), first | (following <= t), due)

        each = entries({name: jnp.full(y.shape, is_new(name)) for name, y in measured.items()})
        return jnp.stack([each[name] for name in self.model.signals])


def _draws(noise: signals.AbstractSignal | None) -> Timing:
    """The times at which a noise takes a new random value. A jump in a bias is none of those."""
    parts = jax.tree.leaves(noise, is_leaf=lambda node: isinstance(node, signals.Sampled))
    records = tuple(part.times for part in parts if isinstance(part, signals.Sampled))
    return Timing(records, () if noise is None else noise.timing().holds)

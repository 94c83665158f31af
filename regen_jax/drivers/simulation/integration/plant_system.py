"""An estimator joined to a plant, and through the controller in a loop with it."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ....core.errors import InputError
from ....core.estimator import AbstractEstimator, Given, checked_estimate
from ....core.model import AbstractModel, Sample
from ....core.numerics import Scalar, advance, cast, select, zeros_like
from ....core.regression import Estimate, Rows
from ....core.runge_kutta import rk4_step
from ....core.timing import Timing, rounding
from ....information import Gram
from ....systems.plant import Plant, entries
from . import sensitivity
from .plant_source import Input, Measured, PlantSource, PlantState
from .sensitivity import Sensitivity
from .settings import Settings
from .source import Values
from .system import CoupledSystem, Step, SystemState, traced_once

# A state this many times 1 + |x(0)| has blown up, though it is still finite.
_BLOWN_UP = 1e10


class Held(NamedTuple):
    """A digital controller's output, and the number of the sample that it came from."""

    u: Input
    number: Scalar


class Motion(NamedTuple):
    """The plant's state, the cost so far, and what the Cramér–Rao bound needs."""

    x: PlantState
    cost: Scalar | None
    sensitivity: Sensitivity | None
    held: Held | None = None


class PlantSystem(CoupledSystem):
    """An estimator on the measured signals of a `Plant`.

    Attributes:
        bounded: The sensitivities are integrated too, for the Cramér–Rao bound.
        period: That of a digital controller or an observer. Steps also end where a signal jumps,
            but the controller and its estimator take no sample there.
        reads_time: One of the plant's functions uses t, and so may jump or move at any speed.
    """

    source: PlantSource
    bounded: bool = eqx.field(static=True)
    period: Scalar | float | None
    reads_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, estimator: AbstractEstimator, plant: Plant, settings: Settings) -> Self:
        if (model := estimator.model) is None:
            raise InputError(
                "a Plant needs an estimator with a model, which makes a regression from its "
                'signals: preset("robust", model=Equation(...))'
            )
        source = PlantSource.of(plant, estimator)
        theta = jax.eval_shape(lambda: source.truth(jnp.zeros((), plant.initial.dtype)))
        if estimator.nonlinearity is None and theta.size != len(model.parameters):
            raise InputError(
                f"the plant's theta has {theta.size} value(s), but the equation has "
                f"{len(model.parameters)} parameter(s): {', '.join(model.parameters) or 'give []'}"
            )
        rows = Rows(np.zeros((1, len(model.parameters))), np.zeros(1))  # pyright: ignore[reportArgumentType]
        if not settings.sampled and estimator.needed_lags(rows) is not None:
            raise InputError('on a Plant, Delays needs solver="sampled", which keeps the past')
        # In a trace of their own, so that these tests add nothing to the program or to its digest.
        bounded, reads_time = eqx.filter_eval_shape(
            lambda: (settings.bounds and sensitivity.has_bound(source, model), source.reads_time())
        )
        digital = settings.sampled and (plant.controller is not None or cls.has_empty_first_step)
        period = settings.dt if digital else None
        return cls(estimator, source, settings.sampled, bounded, period, reads_time)

    def timing(self) -> Timing:
        return super().timing().merged(Timing(undeclared=self.reads_time))

    @property
    def model(self) -> AbstractModel:
        assert self.estimator.model is not None
        return self.estimator.model

    @traced_once
    def init(self, t: Scalar) -> SystemState:
        values, closed = self.source.values(t), self.source.plant.controller is not None
        blank = self._blank(t) if closed else None
        return self.started_with(
            t, self.loop(t, self.source.plant.initial, blank, values)[0], values
        )

    def started_with(self, t: Scalar, u: Input, values: Values) -> SystemState:
        """Make the first state, where the input is u."""
        source, x = self.source, self.source.plant.initial
        sample = self._sample(source.measured(t, x, u, values))
        motion = Motion(x, zeros_like(source.cost(t, x, u)), None)
        if self.period is not None:
            motion = motion._replace(held=Held(zeros_like(u), jnp.full_like(t, -1)))
        if self.bounded:
            motion = motion._replace(sensitivity=sensitivity.started(source, self.model, t))
        rows = None if self.integrates_rows else as_rows(x)
        return self.started(sample, rows)._replace(plant=motion)

    def _blank(self, t: Scalar) -> PyTree:
        """The estimator's state before any sample, for the controller's first estimate."""
        blank = jnp.zeros(len(self.model.signals), t.dtype)
        return cast(self.estimator.init(blank, sampled=self.sampled), t.dtype)

    def first_estimate(self, t: Scalar) -> Estimate:
        """Give the estimate that the controller sees before any sample."""
        values = self.source.values(t)
        sensed = self.source.sensed(t, self.source.plant.initial, values)
        return self._estimate_for_control(t, self._blank(t), sensed, values[1])

    def loop(self, t: Scalar, x: PlantState, own: PyTree, values: Values) -> tuple[Input, Measured]:
        """Measure the plant and run its controller. Gives the input, and all the measurements."""
        source = self.source
        if source.plant.controller is not None:
            sensed = source.sensed(t, x, values)
            u = source.control(t, sensed, self._estimate_for_control(t, own, sensed, values[1]))
        else:
            u = source.open_input(t, values)
        return u, source.measured(t, x, u, values)

    def reported(self, t: Scalar, state: SystemState) -> tuple[Input, Measured]:
        """Give the input and the measurements to record. A digital controller's input is held."""
        values, held = self.source.values(t), state.plant.held
        u, measured = self.loop(t, state.plant.x, state.estimator, values)
        if held is None:
            return u, measured
        u = jnp.where(self._sample_number(t) > held.number, u, held.u)
        return u, self.source.measured(t, state.plant.x, u, values)

    def truths(self, t: Scalar, x: PlantState, u: Input) -> dict[str, Scalar]:
        """Give the plant's own values by name, with which an observer's are compared."""
        return cast(self.source.plant.truths(t, x, u, self.source.truth(t)), t.dtype)

    def _sample_number(self, t: Scalar) -> Scalar:
        assert self.period is not None
        return jax.lax.stop_gradient(jnp.floor((t + rounding(t)) / self.period))

    @traced_once
    def _estimate_for_control(
        self, t: Scalar, own: PyTree, sensed: Measured, truth: Array
    ) -> Estimate:
        """Give the estimate that the controller sees.

        The input is not known yet, so 0 stands for it. That matters only to a law with no state.
        """
        sample = self._sample(
            dict.fromkeys(self.model.signals, jnp.zeros_like(t)) | entries(sensed)
        )
        estimate = checked_estimate(self.estimator.output(t, own, sample))
        hold = max((hold.period for hold in self.source.noise_timing().holds), default=None)
        continuous = self.integrates_rows and not self.sampled
        if continuous and estimate.stderr is not None and hold is not None:
            estimate = estimate._replace(stderr=estimate.stderr * hold**0.5)
        if continuous and self.estimator.is_filtered and self.model.is_monic:
            # To compensate at each of a step's evaluations would make a study 25 times as slow.
            # In such an equation the bias is slight, and the error bar takes it in.
            theta = self.estimator.uncompensated_output(t, own, sample).theta
            stderr = jnp.hypot(jnp.asarray(estimate.stderr), theta - estimate.theta)
            estimate = estimate._replace(theta=theta, stderr=stderr)
        return estimate._replace(
            **jax.tree.map(lambda x: x.reshape(truth.shape), estimate._asdict())
        )

    def _sample(self, measured: Measured) -> Sample:
        return self.model.sample(entries(measured))

    def given(self, t: Scalar, state: SystemState, values: Values) -> Sample:
        return self._sample(self.loop(t, state.plant.x, state.estimator, values)[1])

    def after_step(
        self, start: Scalar, end: Scalar, before: SystemState, state: SystemState, given: Given
    ) -> SystemState:
        if (motion := state.plant).sensitivity is not None:
            way = (start + end) / 2, before.plant.x, motion.x
            found = sensitivity.after_step(self.source, self.model, *way, motion.sensitivity)
            state = state._replace(plant=motion._replace(sensitivity=found))
        return super().after_step(start, end, before, state, given)

    def plant_state(self, state: SystemState) -> PlantState:
        return state.plant.x

    def blew_up(self, state: SystemState) -> Bool[Array, ""]:
        limit = _BLOWN_UP * (1 + jnp.abs(self.source.plant.initial).max())
        return ~(jnp.abs(state.plant.x) <= limit).all()

    @traced_once
    def vector_field(self, t: Scalar, state: SystemState, values: Values) -> SystemState:
        u, measured = self.loop(t, state.plant.x, state.estimator, values)
        sample = self._sample(measured)
        rate = self.estimator.vector_field(t, state.estimator, sample)
        grams = self._gram_rates(t, state, sample)
        return SystemState(rate, *grams, self._motion(state.plant, u, t, values))

    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: list[Values]
    ) -> Step:
        moments = tuple(zip(times, values, strict=True))
        if self.sampled:
            return self._digital_step(moments, h, state)
        # Under jit the field is traced once, and not for each of its four uses.
        field = jax.jit(lambda state, now: self.vector_field(now[0], state, now[1]))
        after, slopes = rk4_step(field, h, state, moments)
        given = self.given(times[0], state, values[0]), self.given(times[2], after, values[2])
        step = Step(after, given, tuple(self.watched_arrays(k.estimator) for k in slopes))
        if self.source.plant.controller is None:
            return step._replace(plant_error=_second_difference(h, *(k.plant.x for k in slopes)))
        # A loop's own slopes would mislead: early estimates leap about, however short the step.
        return self.with_estimated_error(step, times, h, state, values[0])

    def with_estimated_error(
        self, step: Step, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: Values
    ) -> Step:
        """Estimate the plant's rate and error from the Jacobian of its loop, with θ̂ held.

        The rate is about the largest eigenvalue, in any units of the state.
        """
        own, x, values = jax.lax.stop_gradient((state.estimator, state.plant.x, values))
        source, t = self.source, times[0]

        def slope(flat: Array) -> tuple[Array, Array]:
            there = flat.reshape(x.shape)
            found = source.slope(t, there, self.loop(t, there, own, values)[0], values[1])
            return found.ravel(), found

        jacobian, speed = jax.lax.stop_gradient(jax.jacfwd(slope, has_aux=True)(x.ravel()))
        rate = jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum())
        rate = jnp.where(jnp.isfinite(rate), rate, 0)  # a root's slope at 0 says nothing of a step
        # An oscillation at ω has the rate √2·ω, and a second difference of (ωh)³/4 of its step.
        error = (rate * h / 2**0.5) ** 3 / 4 * jnp.abs(h * speed)
        if self.reads_time:
            error += _second_difference(h, *self._slopes_in_time(times, x, own, values))
        return step._replace(loop_rate=rate, plant_error=error)

    def _slopes_in_time(
        self, times: tuple[Scalar, ...], x: PlantState, own: PyTree, values: Values
    ) -> list[PlantState]:
        """The plant's slope at each time, with the state, the signals and θ̂ held still."""
        source = self.source
        if source.plant.controller is None:
            inputs = [self.loop(times[0], x, own, values)[0]] * len(times)
        else:
            sensed = [source.sensed(t, x, values) for t in times]
            estimate = self._estimate_for_control(times[0], own, sensed[0], values[1])
            inputs = [source.control(*now, estimate) for now in zip(times, sensed, strict=True)]
        return [source.slope(t, x, u, values[1]) for t, u in zip(times, inputs, strict=True)]

    def _digital_step(
        self, moments: tuple[tuple[Scalar, Values], ...], h: Scalar, state: SystemState
    ) -> Step:
        """Give the estimator a sample at the step's start, if one is due, and move the plant."""
        t, values = moments[0]
        u, measured = self.loop(t, state.plant.x, state.estimator, values)
        sample = self._sample(measured)
        span, held = h, state.plant.held
        if held is not None and self.period is not None:
            now = Held(u, self._sample_number(t))
            due = (now.number > held.number) & (h > 0)
            span, held = jnp.where(due, self.period, jnp.zeros_like(h)), select(due, now, held)
        own, slopes = self.sample_taken(t, span, state.estimator, sample)
        motion, error = self.moved(moments, h, state.plant, held and held.u)
        state = state._replace(estimator=own, plant=motion._replace(held=held))
        grams = advance((state.gauge, state.excitation), h, self._gram_rates(t, state, sample))
        return Step(SystemState(own, *grams, state.plant), (sample, sample), slopes, error)

    def moved(
        self, moments: tuple[tuple[Scalar, Values], ...], h: Scalar, motion: Motion, u: Input | None
    ) -> tuple[Motion, PlantState]:
        """Step the plant alone, under a held u or else its own input. Also gives the error."""

        def field(motion: Motion, now: tuple[Scalar, Values]) -> Motion:
            return self._motion(motion, self.source.open_input(*now) if u is None else u, *now)

        motion, slopes = rk4_step(field, h, motion._replace(held=None), moments)
        return motion, _second_difference(h, *(k.x for k in slopes))

    def _motion(self, motion: Motion, u: Input, t: Scalar, values: Values) -> Motion:
        """Give the time derivative of `motion` under the input u."""
        x, theta, found = motion.x, values[1], motion.sensitivity
        if found is not None:
            found = sensitivity.slopes(self.source, self.model, t, x, u, theta, found)
        return Motion(self.source.slope(t, x, u, theta), self.source.cost(t, x, u), found)

    def _gram_rates(
        self, t: Scalar, state: SystemState, sample: Sample
    ) -> tuple[Gram, Gram | None]:
        if self.integrates_rows:
            rows = self.estimator.regression(t, *jax.lax.stop_gradient((state.estimator, sample)))
        else:
            rows = as_rows(state.plant.x)
        rate = Gram.of(jax.lax.stop_gradient(rows))
        return rate, None if state.excitation is None else rate


def as_rows(x: PlantState) -> Rows:
    """A plant's state as ψ, so that a `Gram` sums its energy."""
    return Rows(x.reshape(1, -1), jnp.zeros(1, x.dtype))


def _second_difference(h: Scalar, *slopes: PlantState) -> PlantState:
    """The step times the second difference of the slopes at its start, middle and end."""
    return jnp.abs(h * (slopes[0] - 2 * slopes[-2] + slopes[-1]))

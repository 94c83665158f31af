"""An estimator joined to a problem: the differential equation that the solvers integrate."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ....core.errors import InputError
from ....core.numerics import Scalar, advance, select, zeros_like
from ....core.regression import Estimate, Rows
from ....core.runge_kutta import rk4_step
from ....core.timing import Timing, rounding
from ....estimator import Estimator, Given, arguments, links
from ....estimator import State as EstimatorState
from ....information import Gram
from ....problem import Problem
from .rates import watched_slots
from .source import Source, Values


class State(NamedTuple):
    """The estimator's state, and the integrals that tell what least squares could know.

    Attributes:
        gauge: of the rows that the estimator has seen since its last restart.
        excitation: of the exact rows since the start. It is None where that is the same.
        plant: all that belongs to a plant, if there is one.
    """

    estimator: EstimatorState
    gauge: Gram
    excitation: Gram | None
    plant: Any = None

    @property
    def whole_gram(self) -> Gram:
        return self.gauge if self.excitation is None else self.excitation


class Step(NamedTuple):
    """The state at a step's end, and what was seen on the way.

    Attributes:
        given: what the estimator took in at the step's start and at its end.
        slopes: RK4's four, for the estimator's stages that it stepped.
        plant_bend: the step times the second difference of the plant's slopes within it.
        loop_rate: how fast a plant can move, in 1/s, if its bend was estimated from that.
        values: of the signals at the step's start, middle and end.
        carried: the values to carry into the next step.
    """

    state: State
    given: tuple[Given, Given]
    slopes: tuple[EstimatorState, ...] | None = None
    plant_bend: Array | None = None
    loop_rate: Scalar | None = None
    values: tuple[Values, ...] = ()
    carried: Values = ()


class System(eqx.Module):
    """With `sampled`, the estimator takes its `step` and has no use for its vector field."""

    estimator: Estimator
    source: Any
    sampled: bool = eqx.field(static=True)
    # Never equal to another, so that no solver can reuse its trace of a function that has changed.
    token: object = eqx.field(static=True, default_factory=object, kw_only=True)

    @abc.abstractmethod
    def init(self, t: Scalar) -> State: ...

    @abc.abstractmethod
    def given(self, t: Scalar, state: State, values: Values) -> Given:
        """What the estimator takes in."""

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: State, values: Values) -> State: ...

    @abc.abstractmethod
    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: State, values: list[Values]
    ) -> Step:
        """By RK4 or on a sample, from the times and the values at the start, middle and end."""

    @abc.abstractmethod
    def regression(self, t: Scalar, state: State) -> Rows:
        """The present ψ and w."""

    def plant_state(self, state: State) -> Float[Array, "..."] | None:
        return None

    def with_estimated_bend(
        self, step: Step, times: tuple[Scalar, ...], h: Scalar, state: State, values: Values
    ) -> Step:
        """Add a plant's rate and bend to a step from `state` that has no slopes to show them."""
        return step

    def blew_up(self, state: State) -> Bool[Array, ""] | bool:
        return False

    def timing(self) -> Timing:
        return self.source.timing().merged(self.estimator.timing())

    def given_at(self, t: Scalar, state: State) -> Given:
        return self.given(t, state, self.source.values(t))

    def after_step(
        self, start: Scalar, end: Scalar, before: State, state: State, given: Given
    ) -> State:
        """The discrete updates that follow a step, at whose end the estimator was given this."""
        own = state.estimator
        if not self.sampled:
            fresh = self._noise_ends(start, end)
            own = self.estimator.between_steps(end, own, *arguments(given), fresh)
        if own.restart is None:
            return state._replace(estimator=own)
        restarted = own.restart.restarts > before.estimator.restart.restarts
        gauge = select(restarted, zeros_like(state.gauge), state.gauge)
        return state._replace(estimator=own, gauge=gauge)

    def _noise_ends(self, start: Scalar, end: Scalar) -> Bool[Array, ""]:
        """Whether this step is the last to see its sample of noise, which must count only once."""
        holds = self.source.noise_timing().holds
        ends = Timing(holds=holds).next_jump(start) <= end + rounding(end) if holds else True
        return (end > start) & ends

    def estimate(self, t: Scalar, state: State) -> Estimate:
        return self.estimator.output(t, state.estimator, *arguments(self.given_at(t, state)))

    def has_stderr(self, dtype: DTypeLike) -> bool:
        """Whether the estimator's stages have their own, as the forms of least squares do."""

        def estimate(t: Scalar) -> Estimate:
            state = self.init(t)
            return self.estimator._of_stages(t, self.given_at(t, state), state.estimator)

        return jax.eval_shape(estimate, jnp.zeros((), dtype)).stderr is not None

    def internals(self, t: Scalar, state: State) -> dict[str, Array]:
        return self.estimator.internals(t, state.estimator, *arguments(self.given_at(t, state)))

    def sample_taken(
        self, t: Scalar, h: Scalar, own: EstimatorState, given: Given
    ) -> tuple[EstimatorState, tuple[EstimatorState, ...]]:
        """The next state, and the slopes of the stages that take an RK4 step for each sample."""
        slopes = [EstimatorState(None, None, None, None)] * 4
        watched = watched_slots(self.estimator, sampled=True)
        for name, stage, state, regression in (
            links(self.estimator, t, own, given) if watched else ()
        ):
            if name in watched:
                field = functools.partial(stage.vector_field, t)
                _, found = rk4_step(field, h, state, (regression,) * 3)
                slopes = [old._replace(**{name: x}) for old, x in zip(slopes, found, strict=True)]
        stepped = self.estimator.step(t, h, own, *arguments(given))
        return select(h > 0, stepped, own), tuple(slopes)


class ProblemSystem(System):
    """The rows are functions of time, whatever the estimator does."""

    source: Source

    @classmethod
    def of(
        cls, estimator: Estimator, problem: Problem, dtype: DTypeLike, sampled: bool
    ) -> "ProblemSystem":
        if estimator.model is not None:
            raise InputError(
                "an estimator with a model needs a Plant, whose signals it measures. A Problem "
                "gives ψ and w themselves, and needs no model"
            )
        source = Source(problem)
        extension = getattr(estimator.drem, "extension", None)
        if not sampled and hasattr(extension, "lags"):
            now = jax.eval_shape(lambda: source.at(jnp.zeros((), dtype)))
            if not (now.is_scalar and estimator.drem.skip_scalar):
                source = Source(problem, extension.lags)  # pyright: ignore[reportOptionalMemberAccess]
        return cls(estimator, source, sampled)

    def init(self, t: Scalar) -> State:
        rows = self.source.at(t)
        own = self.estimator.init(rows.regressor, sampled=self.sampled)
        gram = Gram.empty(self.source.present(rows))
        same = self.estimator.restart is None and self.source.problem.regressor_noise is None
        return State(own, gram, None if same else gram)

    def given(self, t: Scalar, state: State, values: Values) -> Rows:
        return self.source.rows(t, values)

    def regression(self, t: Scalar, state: State) -> Rows:
        return self.source.present(self.source.at(t))

    def vector_field(self, t: Scalar, state: State, values: Values) -> State:
        rows = self.source.rows(t, values)
        return State(self._rate(state.estimator, (t, rows)), *self._gram_rates(state, rows, values))

    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: State, values: list[Values]
    ) -> Step:
        rows = [self.source.rows(t, now) for t, now in zip(times, values, strict=True)]
        if self.sampled:
            own, slopes = self.sample_taken(times[1], h, state.estimator, rows[1])
        else:
            own, slopes = rk4_step(
                self._rate, h, state.estimator, tuple(zip(times, rows, strict=True))
            )
        rates = self._gram_rates(state, rows[1], values[1])
        grams = advance((state.gauge, state.excitation), h, rates)
        return Step(State(own, *grams), (rows[0], rows[2]), slopes)

    def _rate(self, own: EstimatorState, now: tuple[Scalar, Rows]) -> EstimatorState:
        return self.estimator.vector_field(now[0], own, *arguments(now[1]))

    def _gram_rates(self, state: State, rows: Rows, values: Values) -> tuple[Gram, Gram | None]:
        seen = Gram.of(jax.lax.stop_gradient(self.source.present(rows)))
        if self.source.problem.regressor_noise is None:
            return seen, None if state.excitation is None else seen
        return seen, Gram.of(jax.lax.stop_gradient(self.source.with_exact_regressor(values)))

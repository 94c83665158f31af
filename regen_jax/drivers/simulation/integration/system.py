"""An estimator joined to a problem: the differential equation that the solvers integrate."""

import abc
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from ....core.errors import InputError
from ....core.estimator import AbstractEstimator, Given, checked_estimate
from ....core.numerics import Scalar, advance, cast, select, zeros_like
from ....core.regression import Estimate, Rows
from ....core.runge_kutta import rk4_step
from ....core.timing import Timing, rounding
from ....information import Gram
from ....problem import Problem
from .source import Source, Values

Method = TypeVar("Method", bound=Callable[..., Any])


class SystemState(NamedTuple):
    """The estimator's state, and the integrals that tell what least squares could know.

    Attributes:
        gauge: of the rows that the estimator has seen since its last restart. If it has no
            regression, the plant's state stands for ψ, so that the step check has its energy.
        excitation: of the exact rows since the start. It is None where that is the same.
        plant: all that belongs to a plant, if there is one.
    """

    estimator: PyTree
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
        slopes: RK4's four, each a list of arrays for the states of `CoupledSystem.watched_stages`.
        plant_error: the step times the second difference of the plant's slopes within it.
        loop_rate: how fast a plant can move, in 1/s, if its error was estimated from that.
        values: of the signals at the step's start, middle and end.
        carried: the values to carry into the next step.
    """

    state: SystemState
    given: tuple[Given, Given]
    slopes: tuple[list[Array], ...] | None = None
    plant_error: Array | None = None
    loop_rate: Scalar | None = None
    values: tuple[Values, ...] = ()
    carried: Values = ()


def traced_once(method: Method) -> Method:
    """Jit a much-used method if the system `jits`. A probe's does not, as JAX would keep each."""
    jitted = eqx.filter_jit(method)

    @functools.wraps(method)
    def call(system: "CoupledSystem", *args: Any) -> Any:
        return (jitted if system.jits else method)(system, *args)

    return call  # pyright: ignore[reportReturnType]


class CoupledSystem(eqx.Module):
    """An estimator and the source of its signals, as one differential equation.

    With `sampled`, the estimator takes its own `step` and has no use for its vector field.
    """

    estimator: AbstractEstimator
    source: Any
    sampled: bool = eqx.field(static=True)
    # Never equal to another, so that nothing can reuse its trace of a function that has changed.
    token: object = eqx.field(static=True, default_factory=object, kw_only=True)
    jits: bool = eqx.field(static=True, default=False, kw_only=True)
    # It takes its samples at the ends of steps, and so needs one that ends at t = 0.
    has_empty_first_step: ClassVar[bool] = False

    @property
    def integrates_rows(self) -> bool:
        """Whether the gauge integrates ψ over time, and errors must allow for the noise's hold."""
        return self.estimator.has_regression

    @abc.abstractmethod
    def init(self, t: Scalar) -> SystemState: ...

    @abc.abstractmethod
    def given(self, t: Scalar, state: SystemState, values: Values) -> Given:
        """Give what the estimator takes in, where the signals have these values."""

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: SystemState, values: Values) -> SystemState: ...

    @abc.abstractmethod
    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: list[Values]
    ) -> Step:
        """Take a step of length h, given the times and the signals at its start, middle and end."""

    def regression(self, t: Scalar, state: SystemState) -> Rows:
        """Give the present ψ and w."""
        return self.estimator.regression(t, state.estimator, self.given_at(t, state))

    def plant_state(self, state: SystemState) -> Float[Array, "..."] | None:
        return None

    def with_estimated_error(
        self, step: Step, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: Values
    ) -> Step:
        """Estimate a plant's rate and error, for a step from `state` whose slopes cannot."""
        return step

    def blew_up(self, state: SystemState) -> Bool[Array, ""] | bool:
        return False

    def timing(self) -> Timing:
        return self.source.timing().merged(self.estimator.timing())

    @traced_once
    def given_at(self, t: Scalar, state: SystemState) -> Given:
        return self.given(t, state, self.source.values(t))

    def after_step(
        self, start: Scalar, end: Scalar, before: SystemState, state: SystemState, given: Given
    ) -> SystemState:
        """Make the discrete updates that follow a step. `given` is the input at its end."""
        own = state.estimator
        if not self.sampled:
            # A value of the noise counts once: at the last step that sees it.
            holds = self.source.noise_timing().holds
            ends = Timing(holds=holds).next_jump(start) <= end + rounding(end) if holds else True
            fresh = (end > start) & ends
            own = self.estimator.between_steps(end, own, given, fresh=fresh)
        if (restarts := self.estimator.restart_count(own)) is None:
            return state._replace(estimator=own)
        restarted = restarts != self.estimator.restart_count(before.estimator)
        gauge = select(restarted, zeros_like(state.gauge), state.gauge)
        return state._replace(estimator=own, gauge=gauge)

    @traced_once
    def estimate(self, t: Scalar, state: SystemState) -> Estimate:
        return checked_estimate(self.estimator.output(t, state.estimator, self.given_at(t, state)))

    @traced_once
    def has_stderr(self, dtype: DTypeLike) -> bool:
        """Say whether the estimator has a standard error of its own, as least squares does."""

        t = jnp.zeros((), dtype)
        state = self.init(t)
        given = self.given_at(t, state)
        return self.estimator.uncompensated_output(t, state.estimator, given).stderr is not None

    def internals(self, t: Scalar, state: SystemState) -> dict[str, Array]:
        return self.estimator.internals(t, state.estimator, self.given_at(t, state))

    def watched_stages(self) -> list[str]:
        """Name the stages whose steps must be watched, since no rate vouches for them.

        In continuous time those are the first that declares no rate, and all that it drives. On
        samples they are those that take a Runge–Kutta step: a stage's own `step` is trusted.
        """
        stages = self.estimator.stages()
        if self.sampled:
            return [name for name, stage in stages.items() if stage.takes_default_step]
        return list(itertools.dropwhile(lambda name: stages[name].has_known_rate, stages))

    def watched_arrays(self, own: PyTree) -> list[Array]:
        """Pick the arrays of `watched_stages` from the estimator's state, or from its slope."""
        states = self.estimator.stage_states(own)
        return jax.tree.leaves([states[name] for name in self.watched_stages()])

    def started(self, given: Given, rows: Rows | None = None) -> SystemState:
        """Make the first state. The gauge is shaped like `rows`, or else like the regression."""
        t = jnp.zeros((), jax.tree.leaves(given)[0].dtype)
        own = cast(self.estimator.init(given, sampled=self.sampled), t.dtype)
        gram = Gram.empty(rows or self.estimator.regression(t, own, given))
        return SystemState(own, gram, None if self.estimator.restart_count(own) is None else gram)

    def sample_taken(
        self, t: Scalar, h: Scalar, own: PyTree, given: Given
    ) -> tuple[PyTree, tuple[list[Array], ...]]:
        """Give the estimator's state after a sample, and the four slopes of `watched_stages`."""
        watched, each = self.watched_stages(), []
        for link in self.estimator.links(t, own, given) if watched else ():
            if link.name in watched:
                field = functools.partial(link.stage.vector_field, t)
                each.append(rk4_step(field, h, link.state, (link.given,) * 3)[1])
        slopes = tuple(jax.tree.leaves([four[k] for four in each]) for k in range(4))
        return select(h > 0, self.estimator.step(t, h, own, given), own), slopes


class ProblemSystem(CoupledSystem):
    """An estimator on a `Problem`, whose rows are functions of time alone."""

    source: Source

    @classmethod
    def of(
        cls, estimator: AbstractEstimator, problem: Problem, dtype: DTypeLike, sampled: bool
    ) -> "ProblemSystem":
        if estimator.model is not None:
            raise InputError(
                "an estimator with a model needs a Plant, whose signals it measures. A Problem "
                "gives ψ and w themselves, and needs no model"
            )
        rows = jax.eval_shape(lambda: Source(problem).at(jnp.zeros((), dtype)))
        lags = None if sampled else estimator.needed_lags(rows)
        return cls(estimator, Source(problem, lags), sampled)

    @traced_once
    def init(self, t: Scalar) -> SystemState:
        rows = self.source.at(t)
        state = self.started(rows, self.source.present(rows))
        exact = self.source.problem.regressor_noise is None
        return state if exact else state._replace(excitation=state.gauge)

    def given(self, t: Scalar, state: SystemState, values: Values) -> Rows:
        return self.source.rows(t, values)

    def regression(self, t: Scalar, state: SystemState) -> Rows:
        return self.source.present(self.source.at(t))

    def vector_field(self, t: Scalar, state: SystemState, values: Values) -> SystemState:
        rows = self.source.rows(t, values)
        rate = self.estimator.vector_field(t, state.estimator, rows)
        return SystemState(rate, *self._gram_rates(state, rows, values))

    def step(
        self, times: tuple[Scalar, ...], h: Scalar, state: SystemState, values: list[Values]
    ) -> Step:
        rows = [self.source.rows(t, now) for t, now in zip(times, values, strict=True)]
        if self.sampled:
            own, slopes = self.sample_taken(times[1], h, state.estimator, rows[1])
        else:
            moments = tuple(zip(times, rows, strict=True))
            own, slopes = rk4_step(self._rate, h, state.estimator, moments)
            slopes = tuple(map(self.watched_arrays, slopes))
        rates = self._gram_rates(state, rows[1], values[1])
        grams = advance((state.gauge, state.excitation), h, rates)
        return Step(SystemState(own, *grams), (rows[0], rows[2]), slopes)

    @traced_once
    def _rate(self, own: PyTree, now: tuple[Scalar, Rows]) -> PyTree:
        return self.estimator.vector_field(now[0], own, now[1])

    def _gram_rates(
        self, state: SystemState, rows: Rows, values: Values
    ) -> tuple[Gram, Gram | None]:
        """Give the time derivatives of `SystemState.gauge` and `SystemState.excitation`."""
        seen = Gram.of(jax.lax.stop_gradient(self.source.present(rows)))
        if self.source.problem.regressor_noise is None:
            return seen, None if state.excitation is None else seen
        return seen, Gram.of(jax.lax.stop_gradient(self.source.with_exact_regressor(values)))

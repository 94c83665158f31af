"""An estimator joined to a problem: the differential equation that the solvers integrate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from ....core.errors import InputError
from ....core.knobs import cast_parts
from ....core.numerics import Scalar, select, zeros_like
from ....core.regression import Estimate, Rows
from ....core.timing import Timing, rounding
from ....estimator import Estimator
from ....estimator import State as EstimatorState
from ....information import Gram
from ....problem import Problem
from .source import Source


class State(NamedTuple):
    """The estimator's state, and the integrals that tell what least squares could know.

    Attributes:
        gauge: since the last restart.
        excitation: since the start. It is None if the estimator never restarts.
    """

    estimator: EstimatorState
    gauge: Gram
    excitation: Gram | None

    @property
    def whole_gram(self) -> Gram:
        return self.gauge if self.excitation is None else self.excitation


class System(eqx.Module):
    """With `sampled`, the estimator takes its `step` and has no use for its vector field."""

    estimator: Estimator
    source: Source
    sampled: bool = eqx.field(static=True)
    # Never equal to another, so that no solver can reuse its trace of a function that has changed.
    token: object = eqx.field(static=True, default_factory=object)

    @classmethod
    def of(cls, estimator: Estimator, problem: Any, dtype: DTypeLike, sampled: bool) -> "System":
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}")
        estimator, problem = cast_parts((estimator, problem), dtype)
        source = Source(problem)
        extension = getattr(estimator.drem, "extension", None)
        if not sampled and hasattr(extension, "lags"):
            now = jax.eval_shape(lambda: source.at(jnp.zeros((), dtype)))
            if not (now.is_scalar and estimator.drem.skip_scalar):
                source = Source(problem, extension.lags)  # pyright: ignore[reportOptionalMemberAccess]
        return cls(estimator, source, sampled)

    def timing(self) -> Timing:
        return self.source.timing().merged(self.estimator.timing())

    def init(self, t: Scalar) -> State:
        rows = self.source.at(t)
        own = self.estimator.init(rows.regressor, sampled=self.sampled)
        gram = Gram.empty(self.source.present(rows))
        return State(own, gram, None if self.estimator.restart is None else gram)

    def rate(self, t: Scalar, own: EstimatorState, rows: Rows) -> EstimatorState:
        return self.estimator.vector_field(t, own, rows.regressor, rows.output)

    def gram_rate(self, state: State, rows: Rows) -> tuple[Gram, Gram | None]:
        rate = Gram.of(jax.lax.stop_gradient(self.source.present(rows)))
        return rate, None if state.excitation is None else rate

    def vector_field(self, t: Scalar, state: State, rows: Rows) -> State:
        return State(self.rate(t, state.estimator, rows), *self.gram_rate(state, rows))

    def after_step(
        self, start: Scalar, end: Scalar, before: State, state: State, rows: Rows
    ) -> State:
        """The discrete updates that follow a step, whose last rows these are."""
        own = state.estimator
        if not self.sampled:
            fresh = self._noise_ends(start, end)
            own = self.estimator.between_steps(end, own, rows.regressor, rows.output, fresh)
        if own.restart is None:
            return state._replace(estimator=own)
        restarted = own.restart.restarts > before.estimator.restart.restarts
        return State(own, select(restarted, zeros_like(state.gauge), state.gauge), state.excitation)

    def _noise_ends(self, start: Scalar, end: Scalar) -> Bool[Array, ""]:
        """Whether this step is the last to see its sample of noise, which must count only once."""
        noise = self.source.problem.noise
        holds = () if noise is None else noise.timing().holds
        ends = Timing(holds=holds).next_jump(start) <= end + rounding(end) if holds else True
        return (end > start) & ends

    def estimate(self, t: Scalar, state: State) -> Estimate:
        rows = self.source.at(t)
        return self.estimator.output(t, state.estimator, rows.regressor, rows.output)

    def has_stderr(self, dtype: DTypeLike) -> bool:
        t = jnp.zeros((), dtype)
        return jax.eval_shape(lambda: self.estimate(t, self.init(t))).stderr is not None

    def internals(self, t: Scalar, state: State) -> dict[str, Array]:
        rows = self.source.at(t)
        return self.estimator.internals(t, state.estimator, rows.regressor, rows.output)

"""Recursive least squares."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar
from ..core.ranges import FORGETTING
from ..core.regression import Estimate, Regression
from ..core.stage import Rate
from ..information import Centred, RunningSolution, Triangle
from .base import AbstractLaw

State = Centred | Triangle | RunningSolution


class LeastSquares(AbstractLaw):
    """Recursive least squares (RLS), with exponential forgetting.

    θ̂ minimises the squared residuals so far, each weighted by λ to the power of its age in
    seconds.

    There is no prior, so the estimate is exact as soon as the data determine it. Samples go into a
    square-root factor with equal weights; continuous time integrates the normal equations.

    Args:
        forgetting: λ, the weight left after one second. With dt = 1 that is after one row.
    """

    solves_its_factor: ClassVar[bool] = True
    behind_a_filter: ClassVar[Any] = "least squares"

    forgetting: Knob = knob(FORGETTING, scalar=True, default=1.0)

    def init(self, regression: Regression) -> Centred:
        return Centred.empty(regression.as_rows())

    def init_sampled(self, regression: Regression) -> Triangle:
        return Triangle.empty(regression.as_rows())

    def past_weight(self) -> Scalar:
        return self.forgetting

    def vector_field(self, t: Scalar, state: Centred, regression: Regression) -> Centred:
        return state.rate(regression.as_rows()).less(-jnp.log(self.forgetting), state.gram)

    def step(self, t: Scalar, dt: Scalar, state: State, regression: Regression) -> State:
        kept, rows = jnp.exp(dt * jnp.log(self.forgetting)), regression.as_rows()
        if isinstance(state, Centred):
            return state.less(1 - kept, state.gram).added(rows, dt)
        return state.faded(kept).added(rows)

    def between_steps(self, t: Scalar, state: State, regression: Regression) -> State:
        return state.recentred() if isinstance(state, Centred) else state

    def fastest_rate(self, t: Scalar, state: State, regression: Regression) -> Rate:
        return -jnp.log(self.forgetting)

    def output(self, t: Scalar, state: State, regression: Regression) -> Estimate:
        return state.solve()

    def information_factor(self, state: State) -> Triangle:
        if isinstance(state, RunningSolution):
            return state.factor
        return state.factored() if isinstance(state, Centred) else state

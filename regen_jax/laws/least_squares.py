"""Recursive least squares."""

import jax.numpy as jnp

from ..information import Gram, Triangle
from ..knobs import Knob, knob
from ..numerics import Scalar, advance
from ..ranges import FORGETTING
from ..regression import Estimate, Regression
from .base import AbstractLaw


class LeastSquares(AbstractLaw):
    """θ̂ minimises the squared residuals so far, each weighted by λ^(its age in seconds).

    There is no prior, so the estimate is exact as soon as the data determine it. Samples go into a
    square-root factor with equal weights; continuous time integrates the normal equations.

    Attributes:
        forgetting: λ, the weight left after one second. With dt = 1 that is after one row.
    """

    forgetting: Knob = knob(FORGETTING, scalar=True, default=1.0)

    def init(self, regression: Regression) -> Gram:
        return Gram.empty(regression.as_rows())

    def init_sampled(self, regression: Regression) -> Triangle:
        return Triangle.empty(regression.as_rows())

    def vector_field(self, t: Scalar, state: Gram, regression: Regression) -> Gram:
        return advance(Gram.of(regression.as_rows()), jnp.log(self.forgetting), state)

    def step(
        self, t: Scalar, dt: Scalar, state: Gram | Triangle, regression: Regression
    ) -> Gram | Triangle:
        faded, rows = state.faded(jnp.exp(dt * jnp.log(self.forgetting))), regression.as_rows()
        return faded.added(rows, dt) if isinstance(faded, Gram) else faded.added(rows)

    def output(self, t: Scalar, state: Gram | Triangle, regression: Regression) -> Estimate:
        return state.solve()

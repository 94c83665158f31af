"""The Kalman filter for parameters that wander."""

from typing import Any

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar
from ..core.ranges import NON_NEGATIVE, POSITIVE
from ..core.regression import Estimate, Regression, Rows, per_parameter
from ..core.stage import Rate
from ..information import Triangle
from .sampled import AbstractSampledLaw


class Kalman(AbstractSampledLaw):
    """The Kalman filter for a θ that is a random walk, in square-root information form.

    Over a step of dt seconds, the model is

        θ⁺ = θ + drift · √dt · ν,    w = ψᵀθ + noise · ε

    where ν and ε are white, with a variance of 1. There is no prior, so the estimate is exact as
    soon as the data determine it, and with no drift this is least squares. Unlike a forgetting
    factor, the filter does not wind up: the variance of a parameter that is not excited grows only
    in proportion to time.

    θ̂ depends only on drift / noise. The standard errors take their size from the residuals, so they
    need only that ratio too. MATLAB's `recursiveLS` takes the noise as 1, and its
    `ProcessNoiseCovariance` is then (drift / noise)² · dt.

    In continuous time the filter takes one sample for each value of the noise or, if the noise does
    not hold, for each step of the solver.

    Args:
        drift: The standard deviation of a parameter's change over one second: one number, or one
            for each parameter. Give 0 for a constant.
        noise: The standard deviation of the noise on one sample of w.

    Examples:
        >>> slope = rj.fit(rj.preset("kalman", drift=1.0), np.ones(100), np.arange(100.0))
        >>> print(slope.theta[-1].round(3))
        98.382
    """

    drift: Knob = knob(NON_NEGATIVE, default=0.03)
    noise: Knob = knob(POSITIVE, tunable=False, scalar=True, default=1.0)

    def fastest_rate(self, t: Scalar, state: Any, regression: Regression) -> Rate:
        return 0.0

    def _empty(self, like: Rows) -> Triangle:
        per_parameter("drift", self.drift, like.parameters)
        return Triangle.empty(like)

    def _taken(self, own: Triangle, rows: Rows, dt: Scalar, usual: Scalar) -> Triangle:
        rates = per_parameter("drift", self.drift / self.noise, rows.parameters) ** 2
        return own.widened((rates * dt).astype(dt.dtype)).added(rows)

    def _estimate(self, own: Triangle) -> Estimate:
        return own.solve()

    def _factor(self, own: Triangle) -> Triangle:
        return own

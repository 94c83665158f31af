"""The law that finds out for itself how θ changes."""

from typing import Any, ClassVar

from ..core.numerics import Scalar, divide
from ..core.regression import Estimate, Regression, Rows
from ..core.stage import Rate
from ..information import Hypotheses, Triangle
from .sampled import AbstractSampledLaw

# The variance that a parameter's drift adds to w in a usual step, over that of the noise. A filter
# remembers about 1/√rate samples.
_RATES = (0.0, *(5.0**power for power in range(-11, 2)))


class Adaptive(AbstractSampledLaw):
    """A bank of Kalman filters, which follows a changing θ with no knobs and in any units.

    Each filter stands for a hypothesis: θ is constant; it drifts, at one of 13 rates; one parameter
    has just jumped; all of them have; or the noise has changed its level. θ̂ is their mean, weighted
    by how well each has predicted the data, and its standard error includes their disagreement.
    Until a change is clearly likelier than none, θ̂ is exactly that of least squares. The standard
    error is then typically 1.3 times as large, because a slow drift cannot be ruled out.

    One or two samples in a row beyond four standard deviations are passed over as outliers. A third
    makes them a jump, and all three then count. A parameter whose regressor has died away keeps its
    value, unless the data contradict it.

    It takes the noise to be white. Slow noise looks like a drift, and is followed as one. With
    several outputs, scale them to have noise of the same size. In continuous time it samples as
    `Kalman` does.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> psi, gain = random.normal(size=400), np.repeat([2.0, 5.0], 200)
        >>> result = rj.fit(rj.preset("adaptive"), psi, gain * psi + 0.01 * random.normal(size=400))
        >>> print(result.theta[199].round(1), result.theta[203].round(1))
        2.0 5.0
    """

    behind_a_filter: ClassVar[Any] = "least squares"

    def fastest_rate(self, t: Scalar, state: Any, regression: Regression) -> Rate:
        return 0.0

    def _empty(self, like: Rows) -> Hypotheses:
        return Hypotheses.empty(like, _RATES)

    def _taken(self, own: Hypotheses, rows: Rows, dt: Scalar, usual: Scalar) -> Hypotheses:
        return own.added(rows, divide(dt, usual))

    def _estimate(self, own: Hypotheses) -> Estimate:
        return own.estimate()

    def _factor(self, own: Hypotheses) -> Triangle:
        return own.information()

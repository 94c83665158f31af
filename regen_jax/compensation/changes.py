"""Following a change of θ behind the filter, where the residuals are not white.

The sums are kept several times over, with ever shorter exponential memories. A long memory has a
small variance, but lags behind a moving θ. The longest whose estimate agrees with those of all the
shorter ones is reported, as in Lepski's method. A sudden change shows sooner in the residual. All
times here are in time constants of the filter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, root
from ..core.regression import Estimate, Rows
from .errors import Reading

_RATIO = 4.0
MEMORIES = np.array([np.inf, *_RATIO ** np.arange(4, 0, -1)])
MOVING_FOR = 64.0
"""For how long after a change θ counts as moving."""

_BETWEEN_REVIEWS, _FEWEST_SAMPLES = 0.5, 30
# Differences, in standard errors of the shorter memory: one that shows that θ is moving; one that
# widens the error; and one that does so while θ is moving.
_UNLIKELY, _DOUBTFUL, _WHILE_MOVING = 4.0, 2.5, 1.0
# A squared difference counts this many times, and this share of it lasts to the next review.
_BOTH_LAG, _LAG_KEPT = 2.0, 0.9
# The residual's usual power is a mean over this time, in which no square counts for more than the
# second number of times that power.
_CALM, _CLIPPED = 30.0, 9.0
# A residual below this share of the equation's terms may be only the filter's own error.
_EXACT = 3e-3


class MemoryChoice(NamedTuple):
    """The latest comparison of the memories.

    Attributes:
        chosen: the index of the one to report.
        lag: the variance that its lag may add.
        theta: the estimate of the longest, with its `stderr`, which is −1 if it is not identified.
        unrest: for how much longer θ counts as moving.
        wait: the time until the next review.
    """

    chosen: Scalar
    lag: Float[Array, " q"]
    theta: Float[Array, " q"]
    stderr: Float[Array, " q"]
    unrest: Scalar
    wait: Scalar

    @classmethod
    def empty(cls, like: Rows) -> "MemoryChoice":
        zeros = jnp.zeros_like(like.regressor[0])
        return cls(zeros[0], zeros, zeros, zeros - 1, zeros[0], zeros[0])

    def later(self, step: Scalar) -> "MemoryChoice":
        return self._replace(unrest=jnp.maximum(self.unrest - step, 0), wait=self.wait - step)

    def of(self, readings: Reading) -> "MemoryChoice":
        """Compare the memories again, from the reading of each."""
        each, theta = readings.estimate, readings.estimate.theta
        # A drift passes for a disturbance, and would hide behind the errors that this widens.
        strict = as_evidence(readings, readings.undisturbed)
        chosen = jnp.argmin(disagree(strict, _UNLIKELY))
        unrest = jnp.where(chosen > 0, MOVING_FOR, self.unrest)
        # On a ramp the lag goes with the memory, so the next longer one shows it. A curve has more.
        longer = 2 * (theta[jnp.maximum(chosen - 1, 0)] - theta[chosen]) / (_RATIO - 1)
        threshold = jnp.where(unrest > 0, _WHILE_MOVING, _DOUBTFUL).astype(theta.dtype)
        # The shorter memories lag too, and a drift goes on while they happen to agree.
        lag = longer**2 + _BOTH_LAG * _excess(strict, threshold)[chosen].max(axis=0)
        lag = jnp.maximum(lag, jnp.where(unrest > 0, _LAG_KEPT * self.lag, 0))
        stderr = jnp.where(jnp.asarray(each.identified), jnp.asarray(each.stderr), -1)
        wait = jnp.full_like(unrest, _BETWEEN_REVIEWS)
        return MemoryChoice(chosen.astype(theta.dtype), lag, theta[0], stderr[0], unrest, wait)


def as_evidence(readings: Reading, stderr: Any) -> Estimate:
    """The memories' estimates, with errors that are safe to test them by again and again.

    None may assume less noise than the longest has seen. One with few samples, or with any
    parameter unidentified, is left out.
    """
    theta, _, identified = readings.estimate
    sound = jnp.asarray(identified).all(axis=1) & (readings.samples > _FEWEST_SAMPLES)
    scale = root(jnp.maximum(divide(readings.noise[0], readings.noise), 1))
    return Estimate(theta, stderr * scale[:, None], sound[:, None])


def disagree(each: Estimate, threshold: Scalar | float) -> Bool[Array, " memories"]:
    """Which memories differ from a shorter one by this many of its standard errors."""
    return (_excess(each, threshold) > 0).any(axis=(1, 2))


def _excess(each: Estimate, threshold: Scalar | float) -> Float[Array, "longer shorter q"]:
    """The squared differences that pass the threshold, and 0 for the others."""
    theta, known = each.theta, jnp.asarray(each.identified)
    square = (theta[:, None] - theta) ** 2
    rounding = jnp.finfo(theta.dtype).eps ** 0.4 * jnp.abs(theta)
    allowed = (threshold * jnp.where(known, jnp.asarray(each.stderr), 0) + rounding) ** 2
    shorter = np.triu(np.ones((len(theta),) * 2, bool), 1)[:, :, None]
    return jnp.where(shorter & known & (square > allowed), square, 0)


class JumpDetector(NamedTuple):
    """Detects a leap in each equation's residual, after smoothing it by the filter once more.

    Attributes:
        power: the mean square of the smoothed residual.
        peak: the recent peak of the raw residual, which bounds what one outlier can add.
        age: how long the mean has run.
    """

    power: Float[Array, " m"]
    peak: Float[Array, " m"]
    age: Scalar

    @classmethod
    def empty(cls, like: Rows) -> "JumpDetector":
        zeros = jnp.zeros_like(like.output)
        return cls(zeros, zeros, zeros[0])

    def after(
        self,
        smooth: Float[Array, "m q+1"],
        now: Float[Array, "m q+1"],
        review: MemoryChoice,
        step: Scalar,
        order: int,
        threshold: Scalar,
    ) -> tuple["JumpDetector", Bool[Array, ""]]:
        """Take in [ψᵀ | w], smoothed and as it is, and say whether θ has jumped."""
        weights = jnp.append(review.theta, -1)
        residual, raw = (jnp.abs((x * weights).sum(axis=1)) for x in (smooth, now))
        peak = jnp.maximum(raw, self.peak / (1 + step / (2 * order)))
        floor = _EXACT * jnp.abs(smooth * weights).sum(axis=1)
        usual = root(self.power) + (jnp.abs(smooth[:, :-1]) * review.stderr).sum(axis=1)
        known = (review.stderr >= 0).all()
        ready = known & (self.age > _CALM / 3)
        jumped = ready & (residual > threshold * usual + floor + 2 * step * peak).any()
        most = jnp.where(ready, _CLIPPED * (usual + floor) ** 2, jnp.inf)
        age = jnp.minimum(self.age + step, _CALM)
        share = jnp.minimum(step / jnp.maximum(age, jnp.finfo(age.dtype).tiny), 1)
        power = self.power + share * (jnp.minimum(residual**2, most) - self.power)
        return JumpDetector(jnp.where(known, power, 0), peak, jnp.where(known, age, 0)), jumped

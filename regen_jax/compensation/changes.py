"""Following a change of θ behind the filter, where residuals are not white.

The sums are kept several times over, with ever shorter memories. The longest that agrees with all
the shorter ones is reported, as in Lepski's method. A sudden change shows sooner in the residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.numerics import Scalar, root
from ..core.regression import Estimate

_RATIO = 4.0
MEMORIES = np.array([np.inf, *_RATIO ** np.arange(4, 0, -1)])
"""In time constants of the filter."""

UNLIKELY = 4.5
"""A difference of this many of a shorter memory's standard errors shows that θ is moving."""
UNREST = 64.0
"""For how many time constants θ then counts as moving."""

# Smaller differences widen the error: from this size on, or from the second while θ is moving.
_DOUBTFUL, _WHILE_MOVING = 2.5, 1.0
# The residual's usual power is averaged over this many time constants, and grows only so fast.
_CALM, _CLIPPED = 30.0, 9.0
# A residual below this share of the equation's terms may be only the filter's own error.
_EXACT = 3e-3


def chosen(each: Estimate, moving: Bool[Array, ""]) -> tuple[Int[Array, ""], Float[Array, " q"]]:
    """The memory to report, and the variance that its lag may add."""
    index = jnp.argmin(disagree(each, UNLIKELY))
    # On a ramp the lag goes with the memory, so the next longer one shows it. A curve has more.
    longer = 2 * (each.theta[jnp.maximum(index - 1, 0)] - each.theta[index]) / (_RATIO - 1)
    shorter = _excess(each, jnp.where(moving, _WHILE_MOVING, _DOUBTFUL))[index].max(axis=0)
    return index, longer**2 + shorter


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


class Alarm(NamedTuple):
    """A watch on each equation's residual, smoothed by the filter once more.

    Attributes:
        power: the mean square of that.
        peak: the recent peak of the residual itself, whose wake an outlier leaves in it.
        age: how many time constants the mean has seen.
        unrest: for how many more θ counts as moving.
    """

    power: Float[Array, " m"]
    peak: Float[Array, " m"]
    age: Scalar
    unrest: Scalar

    def after(
        self,
        smooth: Float[Array, "m q+1"],
        now: Float[Array, "m q+1"],
        estimate: Estimate,
        step: Scalar,
        order: int,
        threshold: Scalar | float,
    ) -> tuple["Alarm", Bool[Array, ""]]:
        """Take in the columns, smoothed and as they are, and say whether θ has jumped."""
        weights, known = jnp.append(estimate.theta, -1), jnp.asarray(estimate.identified)
        residual = jnp.abs((smooth * weights).sum(axis=1))
        peak = jnp.maximum(
            jnp.abs((now * weights).sum(axis=1)), self.peak / (1 + step / (2 * order))
        )
        errors = jnp.where(known, jnp.asarray(estimate.stderr), 0)
        floor = _EXACT * jnp.abs(smooth * weights).sum(axis=1)
        usual = root(self.power) + (jnp.abs(smooth[:, :-1]) * errors).sum(axis=1)
        ready = known.all() & (self.age > _CALM / 3)
        jumped = ready & (residual > threshold * usual + floor + 2 * step * peak).any()
        square = jnp.where(
            ready, jnp.minimum(residual**2, _CLIPPED * (usual + floor) ** 2), residual**2
        )
        age = jnp.minimum(self.age + step, _CALM)
        share = jnp.minimum(step / jnp.maximum(age, jnp.finfo(age.dtype).tiny), 1)
        power = self.power + share * (square - self.power)
        return Alarm(power, peak, age, jnp.maximum(self.unrest - step, 0)), jumped

"""One hypothesis about how θ and the noise have changed: a Kalman filter in square-root form.

A drift or a jump of θ adds to its covariance. Its weight gains the log-density of each residual.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, Tree, root, select
from .givens import Swept
from .noise import OUTLIER, Noise
from .powers import ColumnPowers
from .triangle import Triangle

LONGEST_GLITCH = 2
"""The longest run of outliers that is not a jump, in samples."""
# A new level of noise waits for this many, as it explains the first rows of a jump just as well.
_NOISE_WAITS = 12
# The prior of a jump in one parameter goes with this power of its column's activity, to a floor.
_FADED_POWER, _LEAST_ACTIVITY = 4, 1e-3
# Below this activity, a parameter gets less variance in a jump of all, or noise would move it far.
# That jump's prior falls too, to no less than the second factor.
_FADING, _LEAST_SHARE = 0.25, 0.02
# A direction is not learnt while the noise is less than this share of a prediction's variance.
_UNLEARNT = 0.25


class Row(NamedTuple):
    """A row [ψ | w], with the facts about it that all hypotheses share.

    Attributes:
        floor: the least variance that its noise can have.
        measures: whether it has a residual. A gap has none, nor has a row in a new direction.
        unseen: the size below which a residual shows no change, as the output is quantised.
        may_fall: whether a small residual means that the noise has fallen.
    """

    values: Float[Array, " q+1"]
    floor: Scalar
    measures: Bool[Array, ""]
    unseen: Scalar
    may_fall: Bool[Array, ""]

    def tests(self, residual: Scalar) -> Bool[Array, ""]:
        """Whether this residual is evidence for or against a hypothesis."""
        return self.measures & (jnp.abs(residual) >= self.unseen)


class Hypothesis(NamedTuple):
    """The estimate under one hypothesis. Variances of θ are in units of the noise's variance.

    Attributes:
        weight: its log-probability, less that of the best.
        rate: the index of its drift rate.
        owed: the variance of θ's changes that is put off until each column is excited again.
            Added sooner, it would only let noise move those parameters.
        waits: the rows until it may count in the estimate.
        room: the squared residual for which its jump was sized.
        jumped: 1 if it has a jump that has not been accepted yet.
    """

    factor: Triangle
    noise: Noise
    weight: Scalar
    rate: Scalar
    owed: Float[Array, " q"]
    waits: Scalar
    room: Scalar
    jumped: Scalar

    def jumps(
        self, levels: ColumnPowers, variances: Float[Array, " q"], outputs: int
    ) -> tuple["Hypothesis", Float[Array, "q+1 q"]]:
        """Copies for a jump in each parameter alone and in all, and the variances they need."""
        q, activity = variances.size, levels.activity()
        usual = variances * activity
        shares = jnp.minimum(activity / _FADING, 1) ** 2
        # Of two columns that would explain a residual, suspect the one that is at its usual size.
        alone = _FADED_POWER * jnp.log(jnp.maximum(activity, _LEAST_ACTIVITY))
        together = jnp.log(jnp.maximum(shares.min(), _LEAST_SHARE))
        each = copies(self, q + 1)
        each = each._replace(
            weight=each.weight + jnp.append(alone - math.log(q), together),
            owed=each.owed + jnp.pad((usual * (1 - levels.excited()))[None], ((q, 0), (0, 0))),
            waits=jnp.full_like(each.waits, LONGEST_GLITCH * outputs + 1),
            jumped=jnp.ones_like(each.jumped),
        )
        return each, jnp.concatenate([jnp.diag(variances), (usual * shares)[None]])

    def with_noise(self, variance: Scalar, floor: Scalar, outputs: int) -> "Hypothesis":
        """A copy in which the noise has just changed to about this variance."""
        noise = Noise.changed_to(variance, keeps_past=self.noise.is_known)
        waits = jnp.full_like(self.waits, _NOISE_WAITS * outputs)
        return self._with_noise_estimate(noise, floor, self.noise.is_known)._replace(waits=waits)

    def expects(self, row: Row) -> Bool[Array, ""]:
        """Whether the row would be no outlier."""
        residual = residual_of(self.factor.with_row(row.values)[1])
        return jnp.abs(self.noise.surprise(residual, row.floor)) <= OUTLIER

    def tested(self, row: Row, outputs: int) -> tuple["Hypothesis", Scalar, Bool[Array, ""]]:
        """Take in a row. Also gives the residual's log-density, and whether that is evidence."""
        factor, swept = self.factor.with_row(row.values)
        residual, noise = residual_of(swept), self.noise
        tests = row.tests(residual)
        outlier = tests & (jnp.abs(noise.surprise(residual, row.floor)) > OUTLIER)
        stretch = jnp.log(jnp.maximum(swept.weight, jnp.finfo(residual.dtype).tiny)) / 2
        density = noise.log_density(residual, row.floor, LONGEST_GLITCH * outputs) + stretch
        learnt = select(row.measures, noise.after(residual, outlier, row.may_fall), noise)
        waits = jnp.maximum(self.waits - (row.values != 0).any(), 0)
        # In a direction that a jump has not learnt yet, an outlier means that the jump is larger.
        passed_over = outlier & ((self.jumped == 0) | (swept.weight > _UNLEARNT))
        after = self._replace(factor=select(passed_over, self.factor, factor), waits=waits)
        # What was learnt at the old level of noise must not depend on the first guess of the new.
        return after._with_noise_estimate(learnt, row.floor, noise.settling > 0), density, tests

    def _with_noise_estimate(
        self, noise: Noise, floor: Scalar, kept: Bool[Array, ""]
    ) -> "Hypothesis":
        """Replace the noise estimate. If `kept`, rescale the factor to keep θ's covariance."""
        ratio = jnp.maximum(noise.variance, floor) / jnp.maximum(self.noise.variance, floor)
        ratio = jnp.where(kept, ratio, 1)
        return self._replace(factor=self.factor.faded(ratio), noise=noise, owed=self.owed / ratio)


def residual_of(swept: Swept) -> Scalar:
    """The recursive residual, which has the variance of the noise."""
    return root(swept.weight) * swept.rest[0]


def copies(tree: Tree, count: int) -> Tree:
    """The pytree repeated along a new first axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)

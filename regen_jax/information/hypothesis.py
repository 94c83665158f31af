"""One account of how θ and the noise have changed, and the accounts that can branch from it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, Tree, root, select
from .givens import Swept
from .levels import Levels
from .noise import OUTLIER, Noise
from .triangle import Triangle

LONGEST_GLITCH = 2
"""In samples. A jump has no say until it has lasted longer."""
# Nor has a new level of noise for this many, as it explains the first rows of a jump just as well.
_NOISE_WAITS = 12
# A jump in one parameter is less likely by this power of its column's activity, down to a floor.
_FADED_POWER, _LEAST_ACTIVITY = 4, 1e-3
# Below this activity a column takes less of a jump in all, as a little of it would move θ̂ far.
# Such a jump is then less likely too, by at most the second factor.
_FADING, _LEAST_SHARE = 0.25, 0.02
# A direction is not learnt while the noise is less than this share of a prediction's variance.
_UNLEARNT = 0.25


class Row(NamedTuple):
    """[ψ | w], with what all the hypotheses take it to be.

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
        return self.measures & (jnp.abs(residual) >= self.unseen)


class Hypothesis(NamedTuple):
    """Least squares under one account. Variances of θ are in units of the noise's.

    Attributes:
        weight: the logarithm of its chance, less that of the best.
        rate: the index of its drift rate.
        owed: the variance of changes that wait for their column to be excited again. Until then,
            noise could only push those parameters about.
        waits: rows until it has a say.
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
        self, levels: Levels, variances: Float[Array, " q"], outputs: int
    ) -> tuple["Hypothesis", Float[Array, "q+1 q"]]:
        """In each parameter alone, and in all; with the variances by which to widen them."""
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
        """If the noise has just changed to about this."""
        noise = Noise.changed_to(variance, keeps_past=self.noise.is_known)
        waits = jnp.full_like(self.waits, _NOISE_WAITS * outputs)
        return self._in_units_of(noise, floor, self.noise.is_known)._replace(waits=waits)

    def expects(self, row: Row) -> Bool[Array, ""]:
        """Whether the row would be no outlier."""
        residual = residual_of(self.factor.with_row(row.values)[1])
        return jnp.abs(self.noise.surprise(residual, row.floor)) <= OUTLIER

    def tested(self, row: Row, outputs: int) -> tuple["Hypothesis", Scalar, Bool[Array, ""]]:
        """After the row, with the log-density that it gave to that, and whether that was a test."""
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
        return after._in_units_of(learnt, row.floor, noise.settling > 0), density, tests

    def _in_units_of(self, noise: Noise, floor: Scalar, kept: Bool[Array, ""]) -> "Hypothesis":
        """With this noise and, if it is `kept`, the same covariance of θ."""
        ratio = jnp.maximum(noise.variance, floor) / jnp.maximum(self.noise.variance, floor)
        ratio = jnp.where(kept, ratio, 1)
        return self._replace(factor=self.factor.faded(ratio), noise=noise, owed=self.owed / ratio)


def residual_of(swept: Swept) -> Scalar:
    """The recursive residual, which has the variance of the noise."""
    return root(swept.weight) * swept.rest[0]


def copies(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)

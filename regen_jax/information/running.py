"""Least squares that is solved after every row, in O(q²) operations.

Solving for the variances takes O(q³), so they are updated from row to row, and the estimate with
them. That subtracts, so both are solved for afresh before rounding can build up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, updated_if
from ..core.regression import Estimate, Rows
from .hypotheses import over_rows
from .triangle import Solution, Triangle

FEWEST_PARAMETERS = 7
"""With fewer, it is as fast to solve afresh. Stored states depend on this number."""
# The factor is solved once any variance has fallen to this share, once the past has had less than
# this share in predicting a row, or after about 350 rows.
_LEAST_KEPT, _AGEING = 0.25, 1 - 1 / 256


class RunningSolution(NamedTuple):
    """A factor, with its solution.

    With `lasting`, a pivot counts from the row that makes it, as in `Elimination`. Otherwise it
    counts only while it is more than rounding beside its column, which one huge row can end.

    Attributes:
        precision: 1 over each variance, if the noise has a variance of 1; 0 if it is undetermined.
        kept: the share of each variance that is left since the factor was last solved.
    """

    factor: Triangle
    theta: Float[Array, " q"]
    precision: Float[Array, " q"]
    kept: Float[Array, " q"]
    rank: Scalar

    @classmethod
    def empty(cls, like: Rows) -> "RunningSolution":
        factor = Triangle.empty(like)
        return cls(factor, factor.energy, factor.energy, factor.energy, factor.count)

    @classmethod
    def of(cls, factor: Triangle, lasting: bool) -> "RunningSolution":
        dependent = factor.diagonal() == 0 if lasting else factor.dependent()
        theta, spread, determined, rank = factor.solution(dependent)
        precision = jnp.where(determined, divide(jnp.ones_like(spread), spread), 0)
        kept = jnp.full_like(theta, lasting or ~_is_borderline(factor))
        return cls(factor, theta, precision, kept, rank)

    def faded(self, share: Scalar) -> "RunningSolution":
        return self._replace(factor=self.factor.faded(share), precision=share * self.precision)

    def added(self, rows: Rows, lasting: bool = False) -> "RunningSolution":
        def take(own: RunningSolution, row: Array) -> tuple[RunningSolution, None]:
            return own._with_row(row, lasting), None

        return over_rows(take, self, rows.augmented)[0]

    def solve(self) -> Estimate:
        spread = divide(jnp.ones_like(self.precision), self.precision)
        solution = Solution(self.theta, spread, self.precision > 0, self.rank)
        return self.factor.estimate(solution, self.factor.misfit)

    def _with_row(self, row: Float[Array, " q+1"], lasting: bool) -> "RunningSolution":
        factor, swept = self.factor.with_row(row)
        # How far θ̂ moves for a residual of 1. Each variance falls by its square over the weight.
        gain = _back_substituted(factor, swept.gains)
        share = 1 - gain * self.precision * gain / jnp.maximum(swept.weight, _LEAST_KEPT)
        kept = self.kept * jax.lax.stop_gradient(share) * _AGEING
        precision = self.precision / jnp.maximum(share, _LEAST_KEPT)
        updated = self.theta + gain * swept.rest[0], precision, kept, self.rank
        accurate = (kept > _LEAST_KEPT).all() & (swept.weight > _LEAST_KEPT)
        stale = ~accurate if lasting else ~accurate | _is_borderline(factor)
        solved = updated_if(stale, lambda _: self.of(factor, lasting)[1:], updated)
        return RunningSolution(factor, *solved)


def _is_borderline(factor: Triangle) -> Bool[Array, ""]:
    """Whether a pivot that the solution leaves out still takes a share of each row."""
    return (factor.dependent() & (factor.diagonal() > 0)).any()


def _back_substituted(factor: Triangle, right: tuple[Scalar, ...]) -> Float[Array, " q"]:
    """U⁻¹ times `right`."""
    latest, later = right[-1], jnp.zeros(0, factor.energy.dtype)
    for (_, slopes), value in zip(factor.pivots[-2::-1], right[-2::-1], strict=True):
        # The latest value stays out of the sum, which then need not wait for it.
        value = value - (slopes[-2:0:-1] * later).sum() - slopes[0] * latest
        latest, later = value, jnp.append(later, latest)
    return jnp.append(later, latest)[::-1]

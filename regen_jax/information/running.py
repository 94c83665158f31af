"""Least squares that is solved after every row, in O(q²) operations.

Solving the factor for the variances takes O(q³). So θ̂ and the diagonal of P = (Σψψᵀ)⁻¹ are updated
as in recursive least squares: θ̂ += k·e and P −= kkᵀ/weight, where e is the prediction error, the
weight is 1/(1 + ψᵀPψ) and the gain k comes from the factor. The subtraction loses digits, so at
times the factor is solved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, reciprocal, scan_stacked, updated_if
from ..core.regression import Estimate, Rows
from .pivots import back_substituted
from .triangle import Solution, Triangle

FEWEST_PARAMETERS = 7
"""With fewer, it is as fast to solve afresh. Stored states depend on this number."""
# The factor is solved once any variance has fallen to this share, or a row's weight is below it.
# The ageing makes that happen at least every 355 rows.
_LEAST_KEPT, _AGEING = 0.25, 1 - 1 / 256


class RunningSolution(NamedTuple):
    """A factor, with its solution.

    With `lasting`, any pivot above 0 counts towards the rank, as in `drem.Elimination`. Otherwise
    it must be more than rounding beside its column's energy, so one huge row can lower the rank.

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
        zeros = jnp.zeros_like(factor.energy)
        return cls(factor, zeros, zeros, zeros, rank=factor.count)

    @classmethod
    def of(cls, factor: Triangle, lasting: bool) -> "RunningSolution":
        dependent = factor.diagonal() == 0 if lasting else factor.dependent()
        theta, spread, determined, rank = factor.solution(dependent)
        precision = jnp.where(determined, reciprocal(spread), 0)
        kept = jnp.full_like(theta, lasting or ~_is_borderline(factor))  # 0 forces a solve again
        return cls(factor, theta, precision, kept, rank)

    def faded(self, share: Scalar) -> "RunningSolution":
        return self._replace(factor=self.factor.faded(share), precision=share * self.precision)

    def added(self, rows: Rows, lasting: bool = False) -> "RunningSolution":
        end, _ = scan_stacked(lambda x, row: (x._with_row(row, lasting), ()), self, rows.augmented)
        return end

    def solve(self) -> Estimate:
        solution = Solution(self.theta, reciprocal(self.precision), self.precision > 0, self.rank)
        return self.factor.estimate(solution, self.factor.misfit)

    def _with_row(self, row: Float[Array, " q+1"], lasting: bool) -> "RunningSolution":
        factor, swept = self.factor.with_row(row)
        gain = back_substituted(factor.pivots, swept.gains)
        share = 1 - gain * self.precision * gain / jnp.maximum(swept.weight, _LEAST_KEPT)
        kept = self.kept * jax.lax.stop_gradient(share) * _AGEING
        precision = self.precision / jnp.maximum(share, _LEAST_KEPT)
        updated = self.theta + gain * swept.rest[0], precision, kept, self.rank
        accurate = (kept > _LEAST_KEPT).all() & (swept.weight > _LEAST_KEPT)
        stale = ~accurate if lasting else ~accurate | _is_borderline(factor)
        solved = updated_if(stale, lambda _: self.of(factor, lasting)[1:], updated)
        return RunningSolution(factor, *solved)


def _is_borderline(factor: Triangle) -> Bool[Array, ""]:
    """Whether a pivot is too small to solve with but is not 0, which spoils the updates."""
    return (factor.dependent() & (factor.diagonal() > 0)).any()

"""Least squares that is solved after every row, in O(q²) operations.

The estimate takes one back substitution. The variances would take q of them, so they are updated
instead. That subtracts, so they are solved for afresh before rounding can build up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, updated_if
from ..core.regression import Estimate, Rows
from .triangle import Solution, Triangle

FEWEST_PARAMETERS = 7
"""With fewer, it is as fast to solve afresh. Stored states depend on this number."""
# The variances are solved for once any has lost this share of itself, or after about 350 rows.
_LEAST_KEPT, _AGEING = 0.25, 1 - 1 / 256


class RunningSolution(NamedTuple):
    """A factor, with the variances of its solution.

    Attributes:
        precision: 1 over each variance, if the noise has a variance of 1; 0 if it is undetermined.
        kept: the share of each variance that is left since it was last solved for.
    """

    factor: Triangle
    precision: Float[Array, " q"]
    kept: Float[Array, " q"]

    @classmethod
    def empty(cls, like: Rows) -> "RunningSolution":
        factor = Triangle.empty(like)
        return cls(factor, factor.energy, factor.energy)

    @classmethod
    def of(cls, factor: Triangle) -> "RunningSolution":
        _, spread, determined, _ = factor.solution()
        precision = jnp.where(determined, divide(jnp.ones_like(spread), spread), 0)
        return cls(factor, precision, jnp.full_like(precision, ~_is_borderline(factor)))

    def faded(self, share: Scalar) -> "RunningSolution":
        return self._replace(factor=self.factor.faded(share), precision=share * self.precision)

    def added(self, rows: Rows) -> "RunningSolution":
        if rows.output.size == 1:
            return self._with_row(rows.augmented[0])
        return jax.lax.scan(lambda own, row: (own._with_row(row), None), self, rows.augmented)[0]

    def solve(self) -> Estimate:
        factor, precision = self.factor, self.precision
        theta = _back_substituted(factor, [pivot.slopes[-1] for pivot in factor.pivots])
        spread, rank = divide(jnp.ones_like(precision), precision), (~factor.dependent()).sum()
        solution = Solution(theta, spread, precision > 0, rank.astype(theta.dtype))
        return factor.estimate(solution, factor.misfit)

    def _with_row(self, row: Float[Array, " q+1"]) -> "RunningSolution":
        factor, swept = self.factor.with_row(row)
        # How far θ̂ moves for a residual of 1. Each variance falls by its square over the weight.
        gain = _back_substituted(factor, list(swept.gains))
        share = 1 - gain * self.precision * gain / jnp.maximum(swept.weight, _LEAST_KEPT)
        kept = self.kept * jax.lax.stop_gradient(share) * _AGEING
        accurate = (kept > _LEAST_KEPT).all() & (swept.weight > _LEAST_KEPT)
        variances = self.precision / jnp.maximum(share, _LEAST_KEPT), kept
        stale = ~accurate | _is_borderline(factor)
        return RunningSolution(factor, *updated_if(stale, lambda _: self.of(factor)[1:], variances))


def _is_borderline(factor: Triangle) -> Array:
    """Whether a pivot that the solution leaves out still takes a share of each row."""
    return (factor.dependent() & (factor.diagonal() > 0)).any()


def _back_substituted(factor: Triangle, right: list[Scalar]) -> Float[Array, " q"]:
    """U⁻¹ times `right`, with 0 for the dependent columns."""
    dependent, backwards = factor.dependent(), jnp.zeros(0, factor.energy.dtype)
    for index, pivot in reversed(list(enumerate(factor.pivots))):
        # The latest value enters the sum last, so that the other terms need not wait for it.
        value = right[index] - (pivot.slopes[:-1][::-1] * backwards).sum()
        backwards = jnp.append(backwards, jnp.where(dependent[index], 0, value))
    return backwards[::-1]

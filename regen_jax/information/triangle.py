"""Least squares in square-root form: the Gram matrix Σψψᵀ as UᵀDU, and θ̂ by back substitution.

Its rounding error grows with the condition number of the data, and not with the square of that.
Nothing is regularised: a parameter that the data do not determine is marked as such.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, matrix_product, reciprocal, root, scan_stacked
from ..core.regression import Estimate, Rows
from .givens import Swept, after_random_step, negligible, sweep
from .pivots import Pivot, Pivots, Stacked, empty_pivots, stacked


class Solution(NamedTuple):
    """A least-squares solution, before the variance of the noise is estimated.

    Attributes:
        theta: a θ with the least misfit. Where it is not `determined`, others fit as well.
        spread: the diagonal of (Σψψᵀ)⁻¹, which is θ̂'s variance over that of the noise.
        rank: how many combinations of the parameters the data have seen.
    """

    theta: Float[Array, " q"]
    spread: Float[Array, " q"]
    determined: Bool[Array, " q"]
    rank: Scalar


class Triangle(eqx.Module):
    """The factors UᵀDU of the Gram matrix of [ψ | w].

    Attributes:
        energy: each column's sum of squares, against which its pivot is judged.
        misfit: the sum of squared residuals.
        count: rows or, where `sampled` is False, seconds.
    """

    pivots: Pivots
    energy: Float[Array, " q"]
    misfit: Scalar
    count: Scalar
    sampled: bool = eqx.field(static=True, default=True)

    @classmethod
    def empty(cls, like: Rows) -> "Triangle":
        q, dtype = like.parameters, like.output.dtype
        zero = jnp.zeros((), dtype)
        return cls(empty_pivots(q, q + 1, dtype), jnp.zeros(q, dtype), zero, zero)

    def with_row(self, row: Float[Array, " q+1"]) -> tuple["Triangle", Swept]:
        energy = self.energy + row[:-1] ** 2
        pivots, swept = sweep(self.pivots, row, energy)
        misfit = self.misfit + swept.weight * swept.rest[0] ** 2
        return Triangle(pivots, energy, misfit, self.count + (row != 0).any()), swept

    def added(self, rows: Rows) -> "Triangle":
        return scan_stacked(Triangle.with_row, self, rows.augmented)[0]

    def faded(self, factor: Scalar) -> "Triangle":
        """The factor with all past rows weighted by `factor`. The solution stays as it is."""
        if isinstance(pivots := self.pivots, Stacked):
            pivots = Stacked(factor * pivots.energy, pivots.slopes)
        else:
            pivots = tuple(Pivot(factor * energy, slopes) for energy, slopes in pivots)
        return Triangle(pivots, factor * self.energy, factor * self.misfit, factor * self.count)

    def widened(self, variances: Float[Array, " q"]) -> "Triangle":
        """The factor after a random step in each parameter, of this variance over the noise's.

        The solution stays as it is, and (Σψψᵀ)⁻¹ gains these on its diagonal.
        """
        steps = jnp.eye(variances.size, dtype=variances.dtype), variances
        pivots, _ = jax.lax.scan(lambda p, x: (after_random_step(p, *x), None), self.pivots, steps)
        energy = self.energy / (1 + self.energy * variances)
        return dataclasses.replace(self, pivots=pivots, energy=energy)

    def over_time(self, step: Scalar) -> "Triangle":
        """These sums as integrals over time, for rows that each stand for `step` seconds."""
        return dataclasses.replace(self.faded(step), sampled=False)

    def shifted(self, offset: Float[Array, " q"]) -> "Triangle":
        """The factor of the same rows with ψᵀ·offset added to w, which adds `offset` to θ̂."""
        if isinstance(self.pivots, Stacked):
            upper, output = self.pivots.slopes[:, :-1], self.pivots.slopes[:, -1:]
            output += (offset + (upper * offset).sum(axis=1))[:, None]
            after = Stacked(self.pivots.energy, jnp.hstack([upper, output]))
            return dataclasses.replace(self, pivots=after)
        pivots = []
        for index, (energy, slopes) in enumerate(self.pivots):
            shift = offset[index] + (slopes[:-1] * offset[index + 1 :]).sum()
            pivots.append(Pivot(energy, jnp.concatenate([slopes[:-1], slopes[-1:] + shift])))
        return dataclasses.replace(self, pivots=tuple(pivots))

    def holding(self, held: Bool[Array, " q"], values: Float[Array, " q"]) -> "Triangle":
        """The factor for the other parameters, once those that are `held` have these values."""
        rows = self.as_rows()
        output = rows.output - (rows.regressor * jnp.where(held, values, 0)).sum(axis=1)
        rest = Triangle.empty(rows).added(Rows(jnp.where(held, 0, rows.regressor), output))
        misfit = self.misfit + rest.misfit
        return dataclasses.replace(self, pivots=rest.pivots, energy=rest.energy, misfit=misfit)

    @jax.jit  # a run asks for it many times over, and it is slow to trace
    def diagonal(self) -> Float[Array, " q"]:
        """The entries of D."""
        if isinstance(self.pivots, Stacked):
            return self.pivots.energy
        return jnp.stack([pivot.energy for pivot in self.pivots])

    def dependent(self) -> Bool[Array, " q"]:
        """Which columns are linear combinations of the earlier ones, to within rounding."""
        return self.diagonal() <= negligible(self.energy.dtype) ** 2 * self.energy

    def solution(self, dependent: Bool[Array, " q"] | None = None) -> Solution:
        """Solve the normal equations, with the `dependent` columns left out."""
        tolerance, diagonal = negligible(self.energy.dtype), self.diagonal()
        dependent = self.dependent() if dependent is None else dependent
        inverse, theta = self._back_substituted(dependent)
        # A dependent column's column of U⁻¹ is a combination of parameters that the data never saw.
        involved = inverse**2 * self.energy[:, None] > tolerance * self.energy
        determined = ~(dependent | (involved & dependent).any(axis=1))
        spread = (inverse * jnp.where(dependent, 0, reciprocal(diagonal)) * inverse).sum(axis=1)
        return Solution(theta, spread, determined, (~dependent).sum(dtype=theta.dtype))

    def solve(self, centre: Float[Array, " q"] | float = 0.0) -> Estimate:
        """θ̂ + centre with its standard errors. An undetermined parameter is 0, unidentified."""
        return self.estimate(self.solution(), self.misfit, centre)

    def estimate(
        self, solution: Solution, misfit: Scalar, centre: Float[Array, " q"] | float = 0.0
    ) -> Estimate:
        """Add standard errors to a solution, from its sum of squared residuals `misfit`."""
        theta, spread, determined, rank = solution
        freedom = self.count - rank if self.sampled else self.count
        identified = determined & (freedom > 0)
        stderr = root(spread * divide(misfit, freedom))
        theta = jnp.where(determined, centre + theta, 0)
        return Estimate(theta, jnp.where(identified, stderr, jnp.inf), identified)

    def inverse(self) -> Float[Array, "q q"]:
        """The inverse of the Gram matrix, without the columns that depend on earlier ones."""
        dependent = self.dependent()
        inverse, _ = self._back_substituted(dependent)
        weights = jnp.where(dependent, 0, reciprocal(self.diagonal()))
        return matrix_product(inverse, (inverse * weights).T)

    def unit_factors(self) -> tuple[Array, Array, Float[Array, " q"]]:
        """U and U⁻¹ for [ψ | w], and D for ψ. A dependent column's row and pivot are left out."""
        dependent, q = self.dependent(), len(self.pivots)
        inverse, theta = self._back_substituted(dependent)
        identity = jnp.eye(q + 1, dtype=theta.dtype)
        upper = identity + jnp.pad(self._upper(dependent), ((0, 1), (0, 0)))
        inverse = jnp.vstack([jnp.column_stack([inverse, -theta]), identity[q]])
        return upper, inverse, jnp.where(dependent, 0, self.diagonal())

    def as_rows(self) -> Rows:
        """q rows with the same least-squares solution and the same Gram matrix as all the data."""
        q, dtype = len(self.pivots), self.energy.dtype
        scale = root(self.diagonal())
        return Rows.split(scale[:, None] * (jnp.eye(q, q + 1, dtype=dtype) + self._upper()))

    def _upper(self, dropped: Array | None = None) -> Float[Array, "q q+1"]:
        """U without its diagonal, and with zeros in the `dropped` rows."""
        upper = stacked(self.pivots).slopes
        return upper if dropped is None else jnp.where(dropped[:, None], 0, upper)

    def _back_substituted(self, dropped: Array) -> tuple[Float[Array, "q q"], Float[Array, " q"]]:
        """U⁻¹ and the solution, with the `dropped` rows of U left out."""
        q, upper = len(self.pivots), self._upper(dropped)
        solved = jnp.concatenate([jnp.eye(q, dtype=upper.dtype), upper[:, q:]], axis=1)
        if isinstance(self.pivots, Stacked):

            def solve(rows: Array, row: Array) -> tuple[Array, None]:
                own = rows[row] - matrix_product(upper[row, None, :q], rows)[0]
                return jax.lax.dynamic_update_index_in_dim(rows, own, row, 0), None

            solved, _ = jax.lax.scan(solve, solved, jnp.arange(q - 1), reverse=True)
            return solved[:, :q], solved[:, q]
        for column in range(q - 1, 0, -1):
            solved = solved - upper[:, column, None] * solved[column]
        return solved[:, :q], solved[:, q]

"""Least squares as running sums: a linear state, never stiff, for any solver to integrate."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, advance, divide
from ..core.regression import Rows
from .givens import Pivot, negligible
from .triangle import Triangle


class Gram(eqx.Module):
    """The integrals of ψψᵀ, ψw, w² and 1 or, where `sampled`, their sums over rows."""

    matrix: Float[Array, "q q"]
    vector: Float[Array, " q"]
    power: Scalar
    count: Scalar
    sampled: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, rows: Rows, sampled: bool = False) -> "Gram":
        """What these rows add, in a second or as one sample."""
        psi, w = rows.regressor, rows.output
        count = rows.filled.sum(dtype=w.dtype) if sampled else jnp.asarray(w.size, w.dtype)
        matrix = (psi[:, :, None] * psi[:, None, :]).sum(axis=0)
        return cls(matrix, (psi * w[:, None]).sum(axis=0), (w**2).sum(), count, sampled)

    @classmethod
    def empty(cls, like: Rows, sampled: bool = False) -> "Gram":
        return jax.tree.map(jnp.zeros_like, cls.of(like, sampled))

    @property
    def energy(self) -> Float[Array, " q"]:
        """The matrix's diagonal. `jnp.diagonal` is a gather, which joins a batch's scalars up."""
        return jax.lax.slice(
            self.matrix.ravel(), (0,), (self.matrix.size,), (len(self.matrix) + 1,)
        )

    def added(self, rows: Rows, dt: Scalar) -> "Gram":
        return advance(self, 1 if self.sampled else dt, Gram.of(rows, self.sampled))

    @jax.jit  # a run asks for it many times over, and it is slow to trace
    def factored(self) -> Triangle:
        """By Cholesky's method, passing over the columns that depend on earlier ones.

        A pivot is the energy of a combination of columns, and is as uncertain as their sum with
        no cancellation. Judged by its own column alone, magnified rounding would pass for data.
        """
        energy = self.energy
        rest = jnp.block([[self.matrix, self.vector[:, None]], [self.vector, self.power]])
        shares = jnp.zeros((energy.size, 0), energy.dtype)  # of each earlier column, in each later
        pivots = []
        for index in range(energy.size):
            uncancelled = energy[index] + (shares[0] * energy[:index] * shares[0]).sum()
            pivot = jnp.where(rest[0, 0] <= negligible(energy.dtype) * uncancelled, 0, rest[0, 0])
            slopes = divide(rest[0, 1:], pivot)
            rest = rest[1:, 1:] - rest[0, 1:, None] * slopes
            later = slopes[:-1, None]
            shares = jnp.concatenate([shares[1:] - later * shares[0], later], axis=1)
            pivots.append(Pivot(pivot, slopes))
        return Triangle(tuple(pivots), energy, jnp.maximum(rest[0, 0], 0), self.count, self.sampled)

    def variances(self) -> Float[Array, " q"]:
        """The diagonal of (∫ψψᵀ)⁻¹, with infinity for a parameter that is not determined."""
        one = jnp.ones_like(self.count)
        unit_noise = Gram(self.matrix, jnp.zeros_like(self.vector), one, one)
        return jnp.asarray(unit_noise.factored().solve().stderr) ** 2


def leading_pivots(sums: Float[Array, "n n+others"]) -> list[Pivot]:
    """The first n rows of the factor of a Gram matrix, from its own first n rows.

    A column that depends on the earlier ones has a pivot of zeros.
    """
    rest, pivots = sums, []
    for index in range(len(sums)):
        energy = jnp.where(rest[0, 0] > negligible(sums.dtype) * sums[index, index], rest[0, 0], 0)
        slopes = rest[0, 1:] * divide(jnp.ones_like(energy), energy)
        rest = rest[1:, 1:] - rest[0, 1 : len(rest), None] * slopes
        pivots.append(Pivot(energy, slopes))
    return pivots

"""Least squares by the normal equations (∫ψψᵀ)θ = ∫ψw.

The integrals are a linear state that is never stiff, so any ODE solver can carry them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, advance, divide, reciprocal, zeros_like
from ..core.regression import Estimate, Rows
from .givens import negligible
from .pivots import FEWEST_STACKED, Pivot, Pivots, Stacked, back_substituted, beyond, stacked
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
        """The rate at which these rows add to the integrals, or what they add to the sums."""
        psi, w = rows.regressor, rows.output
        count = rows.filled.sum(dtype=w.dtype) if sampled else jnp.asarray(w.size, w.dtype)
        matrix = (psi[:, :, None] * psi[:, None, :]).sum(axis=0)
        return cls(matrix, (psi * w[:, None]).sum(axis=0), (w**2).sum(), count, sampled)

    @classmethod
    def empty(cls, like: Rows, sampled: bool = False) -> "Gram":
        return zeros_like(cls.of(like, sampled))

    @property
    def energy(self) -> Float[Array, " q"]:
        """The matrix's diagonal. `jnp.diagonal` is a gather, which is slow in a batch."""
        return jax.lax.slice_in_dim(self.matrix.ravel(), 0, None, stride=len(self.matrix) + 1)

    def added(self, rows: Rows, dt: Scalar) -> "Gram":
        return advance(self, 1 if self.sampled else dt, Gram.of(rows, self.sampled))

    @jax.jit  # a run asks for it many times over, and it is slow to trace
    def factored(self) -> Triangle:
        """Factor the matrix as UᵀDU. A column that depends on earlier ones gets a pivot of 0.

        A pivot is the energy of a combination of columns. Its rounding error goes with the energy
        that this combination would have if nothing cancelled, so it is tested against that.
        """
        energy = self.energy
        rest = jnp.block([[self.matrix, self.vector[:, None]], [self.vector, self.power]])
        pivots, misfit = (_in_a_loop if energy.size >= FEWEST_STACKED else _in_turn)(rest, energy)
        return Triangle(pivots, energy, jnp.maximum(misfit, 0), self.count, self.sampled)

    def variances(self) -> Float[Array, " q"]:
        """The diagonal of (∫ψψᵀ)⁻¹, with infinity for a parameter that is not determined."""
        one = jnp.ones_like(self.count)
        unit_noise = Gram(self.matrix, jnp.zeros_like(self.vector), one, one)
        return jnp.asarray(unit_noise.factored().solve().stderr) ** 2


def _in_turn(rest: Float[Array, "q+1 q+1"], energy: Array) -> tuple[Pivots, Scalar]:
    """The pivots of a small Gram matrix, and what they leave of its last entry."""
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
    return tuple(pivots), rest[0, 0]


def _in_a_loop(rest: Float[Array, "q+1 q+1"], energy: Array) -> tuple[Pivots, Scalar]:
    """`_in_turn` for a large matrix. Here a column has a share of 1 in itself."""

    def eliminate(left: tuple[Array, Array], index: Array) -> Any:
        rest, shares = left
        own, row = rest[index, index], beyond(index, rest[index])
        uncancelled = (shares[index] * energy * shares[index]).sum()
        pivot = jnp.where(own <= negligible(energy.dtype) * uncancelled, 0, own)
        slopes = divide(row, pivot)
        left = rest - row[:, None] * slopes, shares - slopes[:-1, None] * shares[index]
        return left, (pivot, slopes)

    start = rest, jnp.eye(energy.size, dtype=energy.dtype)
    (rest, _), found = jax.lax.scan(eliminate, start, jnp.arange(energy.size))
    return Stacked(*found), rest[-1, -1]


class Centred(NamedTuple):
    """The Gram sums of w − ψᵀc = ψᵀ(θ − c), for a centre c that follows the estimate.

    Any c gives the same θ̂. But with c = 0 the residual sum of squares is a small difference of
    large sums, and is lost to rounding once the signal is 10⁷ times the noise (10³ in float32).
    """

    gram: Gram
    centre: Float[Array, " q"]

    @classmethod
    def empty(cls, like: Rows, sampled: bool = False) -> "Centred":
        gram = Gram.empty(like, sampled)
        return cls(gram, gram.vector)

    def _residual(self, rows: Rows) -> Rows:
        return Rows(rows.regressor, rows.output - (rows.regressor * self.centre).sum(axis=1))

    def rate(self, rows: Rows) -> "Centred":
        """The time derivative of the sums. The centre moves only in `recentred`."""
        return Centred(Gram.of(self._residual(rows)), jnp.zeros_like(self.centre))

    def added(self, rows: Rows, dt: Scalar) -> "Centred":
        return self._replace(gram=self.gram.added(self._residual(rows), dt))

    def less(self, amount: Scalar, part: Gram) -> "Centred":
        """These sums minus amount · part, which is how a law forgets."""
        return self._replace(gram=advance(self.gram, -amount, part))

    def recentred(self) -> "Centred":
        """The same data, summed about a centre that has moved towards the estimate."""
        gram = self.gram
        centre = jax.lax.stop_gradient(self.centre + _step_towards_solution(gram))
        shift = centre - self.centre
        vector = gram.vector - (gram.matrix * shift).sum(axis=1)
        power = gram.power - (shift * (gram.vector + vector)).sum()
        return Centred(Gram(gram.matrix, vector, power, gram.count, gram.sampled), centre)

    def factored(self) -> Triangle:
        return self.gram.factored().shifted(self.centre)

    def solve(self) -> Estimate:
        return self.gram.factored().solve(self.centre)


def leading_pivots(sums: Float[Array, "n n+others"], ridge: Array | None = None) -> Pivots:
    """The first n rows of the factor UᵀDU of a Gram matrix, from the matrix's first n rows.

    A column that depends on the earlier ones gets a pivot of 0, unless a `ridge` is added to D.
    """

    def pivot_of(index: Any, energy: Scalar, later: Array) -> Pivot:
        if ridge is None:
            energy = jnp.where(energy > negligible(sums.dtype) * sums[index, index], energy, 0)
        else:
            energy = jnp.maximum(energy, 0) + ridge[index]
        return Pivot(energy, later * reciprocal(energy))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Pivot]:
        row = beyond(index, rest[index])
        pivot = pivot_of(index, rest[index, index], row)
        return rest - row[: len(rest), None] * pivot.slopes, pivot

    if len(sums) >= FEWEST_STACKED:
        return Stacked(*jax.lax.scan(eliminate, sums, jnp.arange(len(sums)))[1])
    rest, pivots = sums, []
    for index in range(len(sums)):
        pivots.append(pivot_of(index, rest[0, 0], rest[0, 1:]))
        rest = rest[1:, 1:] - rest[0, 1 : len(rest), None] * pivots[-1].slopes
    return tuple(pivots)


def _step_towards_solution(gram: Gram) -> Float[Array, " q"]:
    """The solution with a small ridge, which shortens it in directions that are barely excited.

    A centre far out in such a direction would leave its rounding error in the sums for good.
    """
    if gram.vector.size == 1:
        return divide(gram.vector, gram.matrix[0])
    floor = negligible(gram.vector.dtype) * gram.energy
    pivots = leading_pivots(jnp.column_stack([gram.matrix, gram.vector]), 2 * floor)
    step = back_substituted(pivots, stacked(pivots).slopes[:, -1])
    # Steps that reduce the residual by no more than rounding would add up over a long run.
    return jnp.where((step * (gram.vector - 3 * floor * step)).sum() > 0, step, 0)

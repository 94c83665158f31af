"""Running sums taken about the present estimate.

The misfit is a small difference of large sums, and is lost to rounding once the signal is 10⁷
times the noise (10³ in float32). Sums of residuals are small to begin with.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, advance, divide
from ..core.regression import Estimate, Rows
from .givens import negligible
from .gram import Gram
from .triangle import Triangle


class Centred(NamedTuple):
    """The Gram sums of the regression w − ψᵀc = ψᵀ(θ − c). Any centre c gives the same θ̂."""

    gram: Gram
    centre: Float[Array, " q"]

    @classmethod
    def empty(cls, like: Rows, sampled: bool = False) -> "Centred":
        gram = Gram.empty(like, sampled)
        return cls(gram, gram.vector)

    def _residual(self, rows: Rows) -> Rows:
        return Rows(rows.regressor, rows.output - (rows.regressor * self.centre).sum(axis=1))

    def rate(self, rows: Rows) -> "Centred":
        return Centred(Gram.of(self._residual(rows)), jnp.zeros_like(self.centre))

    def added(self, rows: Rows, dt: Scalar) -> "Centred":
        return self._replace(gram=self.gram.added(self._residual(rows), dt))

    def less(self, amount: Scalar, part: Gram) -> "Centred":
        return self._replace(gram=advance(self.gram, -amount, part))

    def recentred(self) -> "Centred":
        gram = self.gram
        centre = jax.lax.stop_gradient(self.centre + _move(gram))
        shift = centre - self.centre
        vector = gram.vector - (gram.matrix * shift).sum(axis=1)
        power = gram.power - (shift * (gram.vector + vector)).sum()
        return Centred(Gram(gram.matrix, vector, power, gram.count, gram.sampled), centre)

    def factored(self) -> Triangle:
        return self.gram.factored().shifted(self.centre)

    def solve(self) -> Estimate:
        return self.gram.factored().solve(self.centre)


def _move(gram: Gram) -> Float[Array, " q"]:
    """Towards the estimate, but slowly in the directions that the data barely determine.

    A centre far out in one of those would leave its rounding in the sums for good.
    """
    if gram.vector.size == 1:
        return divide(gram.vector, gram.matrix[0])
    floor = negligible(gram.vector.dtype) * gram.energy
    move = _damped_solution(gram, floor)
    # Moves that the data cannot see would add up over a long run.
    seen = (move * (gram.vector - 3 * floor * move)).sum() > 0
    return jnp.where(seen, move, 0)


def _damped_solution(gram: Gram, floor: Float[Array, " q"]) -> Float[Array, " q"]:
    """With 2·floor added to the diagonal. That spares every step the rank test of `factored`."""
    rest, rows = jnp.column_stack([gram.matrix, gram.vector]), []
    for least in floor:
        pivot = jnp.maximum(rest[0, 0], 0) + 2 * least
        rows.append(rest[0, 1:] * divide(jnp.ones_like(pivot), pivot))
        rest = rest[1:, 1:] - rest[0, 1:-1, None] * rows[-1]
    solution = rows.pop()
    for row in reversed(rows):
        solution = jnp.concatenate([row[-1:] - (row[:-1] * solution).sum(), solution])
    return solution

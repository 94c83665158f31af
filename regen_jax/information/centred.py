"""Running sums taken about the present estimate.

The misfit is a small difference of large sums, and is lost to rounding once the signal is 10⁷
times the noise (10³ in float32). Sums of residuals are small to begin with.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics import Scalar, advance
from ..regression import Estimate, Rows
from .gram import Gram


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
        centre = jax.lax.stop_gradient(self.centre + gram.factored().solution())
        shift = centre - self.centre
        vector = gram.vector - (gram.matrix * shift).sum(axis=1)
        power = gram.power - (shift * (gram.vector + vector)).sum()
        return Centred(Gram(gram.matrix, vector, power, gram.count, gram.sampled), centre)

    def solve(self) -> Estimate:
        return self.gram.factored().solve(self.centre)

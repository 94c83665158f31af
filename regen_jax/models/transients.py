"""Removing the filter's unknown initial conditions from a regression.

They add an unknown mix of the n decaying modes m(t) = tᵏe^(−λt) to each equation. Every column z is
regressed on those modes over the past, and its prediction error z − mᵀ(Σmmᵀ)⁻¹Σmz is passed on.
Least squares on that equals least squares with n more unknowns (the Frisch–Waugh theorem), yet the
later stages see only the named parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide
from ..information import leading_pivots

Columns = Float[Array, " columns"]


class Transients(NamedTuple):
    """The modes, and their products with themselves and every column, summed over λt or rows.

    The modes are the free response of a chain of lags, and not a formula. So they bear the same
    error of integration as the filter does, and cancel exactly.
    """

    modes: Float[Array, "n 1"]
    sums: Float[Array, "n n+columns"]

    @classmethod
    def started(cls, order: int, columns: int, dtype: DTypeLike, unknown: bool) -> "Transients":
        modes = jnp.eye(order, 1, dtype=dtype) * unknown
        return cls(modes, jnp.zeros((order, order + columns), dtype))

    def _row(self, columns: Columns, weight: Scalar | float) -> Float[Array, " n+columns"]:
        return weight * jnp.concatenate([self.modes[:, 0], columns])

    def products(self, columns: Columns, weight: Scalar | float) -> Float[Array, "n n+columns"]:
        return weight * self.modes * self._row(columns, weight)

    def removed(self, columns: Columns, weight: Scalar | float, span: Scalar | float) -> Columns:
        """The columns' prediction errors, for a row that counts for `span` in the sums.

        They are divided by √(1 + span · mᵀ(Σmmᵀ)⁻¹m), so that early rows are no noisier than later.
        """
        row, leverage, known = self._row(columns, weight), 0.0, True
        for energy, slopes in leading_pivots(self.sums):
            leverage += row[0] * divide(row[0], energy)
            row, known = row[1:] - row[0] * slopes, known & (energy > 0)
        usable = known | (self.modes == 0).all()
        return jnp.where(usable, row * (1 / jnp.sqrt(1 + span * leverage)), 0)

"""The power of each column of [ψ | w], which gives a scale to changes of θ in any units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import MAX_COUNT, Scalar, divide
from ..core.regression import Rows

# Shares of a column's usual power: below the first it is at rest, above the second fully excited.
_AT_REST, _EXCITED = 0.01, 0.04
# What is left of a column's recent peak after each sample.
_RELEASE = 0.9


class ColumnPowers(NamedTuple):
    """Running statistics of the square of each column.

    Attributes:
        usual: the mean over the rows in which the column was not at rest, so silence leaves it be.
        rows: how many those were.
        recent: the peak over the last few rows.
    """

    usual: Float[Array, " q+1"]
    rows: Float[Array, " q+1"]
    recent: Float[Array, " q+1"]

    @classmethod
    def empty(cls, like: Rows) -> "ColumnPowers":
        zeros = jnp.zeros(like.parameters + 1, like.output.dtype)
        return cls(zeros, zeros, zeros)

    def with_row(self, row: Float[Array, " q+1"], outputs: int) -> "ColumnPowers":
        power = row**2
        counts = divide(power, jnp.maximum(power, _AT_REST * self.usual))
        rows = jnp.minimum(self.rows + counts, MAX_COUNT)
        usual = self.usual + divide(power - counts * self.usual, rows)
        recent = jnp.maximum(power, _RELEASE ** (1 / outputs) * self.recent)
        return ColumnPowers(usual, rows, recent)

    @property
    def regressor(self) -> Float[Array, " q"]:
        return self.usual[:-1]

    @property
    def output(self) -> Scalar:
        return self.usual[-1]

    def activity(self) -> Float[Array, " q"]:
        """Each regressor's recent power over its usual power, scaled so that the greatest is 1."""
        share = jnp.minimum(divide(self.recent, self.usual)[:-1], 1)
        return divide(share, share.max())

    def excited(self) -> Float[Array, " q"]:
        """How excited each regressor is: from 0, if it has died away beside the others, to 1."""
        return jnp.clip((self.activity() - _AT_REST) / (_EXCITED - _AT_REST), 0, 1)

    def any_at_rest(self) -> Bool[Array, ""]:
        return (self.recent < _AT_REST * self.usual)[:-1].any()

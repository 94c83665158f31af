"""Noticing that an output is quantised, and moves so slowly that it sticks on its steps.

Its error is then no noise: it stays the same for many rows, and would pass for a change of θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.regression import Rows

# An output sticks if it has repeated its value, or its move, in this share of the last few samples.
_OFTEN, _MEMORY = 0.2, 16


class Quantum(NamedTuple):
    """The size of an output's steps while it sticks, and otherwise 0.

    Attributes:
        suspected: it repeats its values, as an exact output also does while ψ stands still.
        proven: it does so while ψ moves.
    """

    suspected: Float[Array, "*m"]
    proven: Float[Array, "*m"]


class Quanta(NamedTuple):
    """For each output: its last row and move, its least move, and how often it has repeated."""

    last: Float[Array, "m q+1"]
    move: Float[Array, " m"]
    least: Float[Array, " m"]
    repeats: Float[Array, "2 m"]

    @classmethod
    def empty(cls, like: Rows) -> "Quanta":
        zeros = jnp.zeros_like(like.output)
        return cls(jnp.zeros_like(like.augmented), zeros, zeros, jnp.stack([zeros, zeros]))

    def after(self, rows: Rows) -> tuple["Quanta", Quantum]:
        compared = rows.filled & (self.last != 0).any(axis=1)
        move = jnp.where(compared, rows.output - self.last[:, -1], self.move)
        size = jnp.abs(move)
        least = jnp.where((size > 0) & ((size < self.least) | (self.least == 0)), size, self.least)
        # At just one step a sample, the error is as steady as at rest.
        even = jnp.abs(move - self.move) <= 4 * jnp.finfo(move.dtype).eps * jnp.abs(rows.output)
        moving = (rows.regressor != self.last[:, :-1]).any(axis=1)
        shown = jnp.stack([compared, compared & moving])
        repeats = self.repeats + shown * (((move == 0) | even) - self.repeats) / _MEMORY
        last = jnp.where(rows.filled[:, None], rows.augmented, self.last)
        return Quanta(last, move, least, repeats), Quantum(*jnp.where(repeats > _OFTEN, least, 0))

"""Detecting a quantised output that moves so slowly that it sticks on its steps.

Its rounding error is then not white: it stays the same for many rows, and would look like a change
of θ. The step is estimated as the smallest change seen in an output that often repeats itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar
from ..core.regression import Rows
from .noise import OUTLIER

# An output sticks if it has repeated its value, or its move, in this share of the last few samples.
_OFTEN, _MEMORY = 0.2, 16
# A residual of up to this many steps can be the rounding error, with a little noise.
_WITHIN_A_STEP = 1.25
# Once residuals have a deviation of this many steps, noise has made the rounding error white.
_DITHERED = 0.36


class QuantisationStep(NamedTuple):
    """The quantisation step of an output while it sticks, and otherwise 0.

    Attributes:
        suspected: set if it repeats its values, as an exact output also does while ψ stands still.
        proven: set if it does so while ψ moves.
    """

    suspected: Float[Array, "*m"]
    proven: Float[Array, "*m"]

    def reach(self, deviation: Scalar) -> Scalar:
        """The largest residual that rounding can cause, where residuals have this deviation."""
        return _WITHIN_A_STEP * self._step(deviation)

    def hides(self, deviation: Scalar) -> Scalar:
        """The size below which a residual is no evidence of a change. It is 0 under dither."""
        # Testing only the larger of the ordinary residuals would favour a fast drift.
        size = jnp.maximum(self.reach(deviation), OUTLIER * deviation)
        return jnp.where(deviation < _DITHERED * self._step(deviation), size, 0)

    def _step(self, deviation: Scalar) -> Scalar:
        return jnp.maximum(self.proven, jnp.minimum(self.suspected, OUTLIER * deviation))


class QuantisationDetector(NamedTuple):
    """For each output: its last row and change, its least change, and how often it repeats."""

    last: Float[Array, "m q+1"]
    move: Float[Array, " m"]
    least: Float[Array, " m"]
    repeats: Float[Array, "2 m"]

    @classmethod
    def empty(cls, like: Rows) -> "QuantisationDetector":
        zeros = jnp.zeros_like(like.output)
        undecided = jnp.stack([zeros, zeros]) + _OFTEN
        return cls(jnp.zeros_like(like.augmented), zeros, zeros, undecided)

    def after(self, rows: Rows) -> tuple["QuantisationDetector", QuantisationStep]:
        """Take in a sample, and give the step of each of its outputs."""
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
        quantum = QuantisationStep(*jnp.where(repeats > _OFTEN, least, 0))
        return QuantisationDetector(last, move, least, repeats), quantum

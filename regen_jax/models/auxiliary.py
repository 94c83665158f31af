"""The auxiliary model of instrumental variables: the linear plant as estimated so far.

Driven by the input alone, it gives a copy of the output that is free of noise. Early estimates can
be anything, so its polynomial A(s) is kept stable, and slow enough to integrate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, select
from .linear import LinearRows

Motion = Float[Array, "n channels"]
"""A signal through 1/A(s), and its derivatives below the highest."""

# The model's poles are slowed down to this many times the bandwidth of the equation's filter.
_FASTEST = 8.0
# The model follows the estimate with a lag of this share of the time so far.
_LAG = 0.1


class Auxiliary(NamedTuple):
    """A(s)ξ = gainsᵀ · driven, with A monic and stable.

    Attributes:
        lower: the other coefficients of A, from s⁰ up. They are 0 until there is an estimate.
        age: when it was last updated.
    """

    lower: Float[Array, " n"]
    gains: Float[Array, " q+1"]
    age: Scalar

    @classmethod
    def unknown(cls, rows: LinearRows) -> "Auxiliary":
        shapes = len(rows.mix) - 1, rows.parameters + 1, ()
        return cls(*(jnp.zeros(shape, rows.output.dtype) for shape in shapes))

    @staticmethod
    def of_filter(rows: LinearRows) -> Float[Array, " n+1"]:
        """The coefficients of (s + λ)ⁿ, from s⁰ up."""
        n = len(rows.mix) - 1
        return jnp.stack([math.comb(n, k) * rows.bandwidth ** (n - k) for k in range(n + 1)])

    def _lower(self, rows: LinearRows) -> Float[Array, " n"]:
        return jnp.where(self.lower == 0, self.of_filter(rows)[:-1], self.lower)

    def speed(self) -> Scalar:
        """The approximate size of the model's fastest pole, in rad/s."""
        powers = 1 / np.arange(self.lower.size, 0, -1, dtype=self.lower.dtype)
        return (jax.lax.stop_gradient(self.lower) ** powers).max(initial=0)

    def derivatives(
        self, motion: Motion, given: Float[Array, " channels"], rows: LinearRows
    ) -> Float[Array, "n+1 channels"]:
        """The output of 1/A(s) for the input `given`, and its n derivatives."""
        highest = given - (self._lower(rows)[:, None] * motion).sum(axis=0)
        return jnp.concatenate([motion, highest[None]])

    def midway(
        self, dt: Scalar, motion: Motion, given: Float[Array, " channels"], rows: LinearRows
    ) -> Float[Array, "n+1 channels"]:
        """`derivatives` halfway through a step of the implicit midpoint rule, which is stable."""
        free, forced = [jnp.zeros_like(given)], [jnp.ones_like(dt)]
        for value in motion[::-1]:
            free.insert(0, value + dt / 2 * free[0])
            forced.insert(0, dt / 2 * forced[0])
        without, each = jnp.stack(free), jnp.stack(forced)
        highest = self.derivatives(without[:-1], given, rows)[-1]
        return without + each[:, None] * highest / (1 + (self._lower(rows) * each[:-1]).sum())

    def towards(self, theta: Float[Array, " q"], rows: LinearRows, age: Scalar) -> "Auxiliary":
        """Move the model slowly towards θ̂. Following it closely would let the noise back in."""
        (lower, gains), old = _estimated(theta, rows), (self._lower(rows), self.gains)
        # A model that stayed put while the estimate is unstable could keep it so for ever.
        wanted = jnp.where(_is_stable(lower), lower, self.of_filter(rows)[:-1]), gains
        share = jnp.minimum(divide(age - self.age, _LAG * (age + 2 * len(rows.mix))), 1)
        moved = jax.tree.map(lambda a, b: a + share * (b - a), old, wanted)
        usable = _is_stable(moved[0]) & jnp.isfinite(moved[1]).all()
        lower, gains = select(usable, moved, old)
        return Auxiliary(lower, gains, age)


def _estimated(
    theta: Float[Array, " q"], rows: LinearRows
) -> tuple[Float[Array, " n"], Float[Array, " q+1"]]:
    """The plant for θ̂, with no coefficient negative and no pole too fast to integrate."""
    weights = jnp.append(theta, -1)
    polynomial = (np.array(rows.mix, theta.dtype) * weights).sum(axis=1)
    sizes, limit = jnp.abs(polynomial), _FASTEST * rows.bandwidth
    leading = jnp.stack([size / limit**power for power, size in enumerate(sizes[::-1])]).max()
    sign = jnp.where(polynomial[-1] < 0, -1, 1)
    return divide(sizes[:-1], leading), divide(-sign * weights, leading)


def _is_stable(lower: Float[Array, " n"]) -> Bool[Array, ""]:
    """Routh's test of the monic polynomial with these other coefficients."""
    falling = [jnp.ones((), lower.dtype), *jax.lax.stop_gradient(lower)[::-1]]
    above, below, stable = falling[::2], falling[1::2], jnp.ones((), bool)
    while below:
        stable &= below[0] > 0
        ratio = divide(above[0], below[0])
        row = [a - ratio * b for a, b in zip(above[1:], [*below[1:], 0], strict=False)]
        above, below = below, row
    return stable

"""The two-state system that the generator is made of.

    first' = −u₁ · second,    second' = u₂ · (drive − Δ · first) + u₃ · second

Driven by Δ from rest it gives (1 − Φ₁₁, Φ₂₁), and driven by y it gives (ξ₁, Y₂). As y = Δθ and the
system is linear, the second pair is θ times the first, after any linear step and to rounding.
Keeping 1 − Φ₁₁ in place of Φ₁₁ avoids cancellation on weak signals.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..core.numerics import Scalar


class FreeSignals(NamedTuple):
    u1: Any
    u2: Any
    u3: Any


class Pair(NamedTuple):
    first: Float[Array, "..."]
    second: Float[Array, "..."]

    def rate(self, u: FreeSignals, innovation: Float[Array, "..."]) -> "Pair":
        """The vector field, where `innovation` is drive − Δ · first."""
        return Pair(-u.u1 * self.second, u.u2 * innovation + u.u3 * self.second)

    def turned(
        self, u: FreeSignals, innovation: Float[Array, "..."], coupling: Array, dt: Scalar
    ) -> "Pair":
        """A Cayley step without u₃, where `coupling` is Δu₁. A rotation stays one at any angle."""
        mean = (self.second + dt / 2 * u.u2 * innovation) / (1 - dt**2 / 4 * u.u2 * coupling)
        return Pair(self.first - dt * u.u1 * mean, 2 * mean - self.second)

    def damped(self, factor: Float[Array, "..."]) -> "Pair":
        return Pair(self.first, factor * self.second)

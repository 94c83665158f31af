"""The values that a knob may take, and the unconstrained coordinates in which it is tuned."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A knob that starts on the edge of its range is tuned from this far inside.
_INSET = 1e-3
# A sigmoid of this is still below 1 in float32, so an open end is never reached.
_MAX_LOGIT = 15.0
_MAX_LOGARITHM = 80.0


@dataclasses.dataclass(frozen=True)
class Range:
    """The interval in which a knob must lie. `Range(0.0)` means above 0.

    Args:
        low: The lower end.
        high: The upper end.
        closed: Which ends belong to it: "low", "high", "both", or by default neither.

    Examples:
        >>> print(rj.Range(0.0, 1.0, closed="high"))
        above 0 and at most 1
    """

    low: float = -math.inf
    high: float = math.inf
    closed: str = ""

    def __str__(self) -> str:
        low = "at least" if self.closed in ("low", "both") else "above"
        high = "at most" if self.closed in ("high", "both") else "below"
        ends = [(low, self.low), (high, self.high)]
        words = [f"{word} {end:g}" for word, end in ends if math.isfinite(end)]
        return " and ".join(words) or ("a number" if self.closed else "a finite number")

    def contains(self, value: Float[np.ndarray, "..."]) -> bool:
        above = value >= self.low if self.closed in ("low", "both") else value > self.low
        below = value <= self.high if self.closed in ("high", "both") else value < self.high
        return bool(np.all(above & below))

    def moved(self, start: Float[Array, "..."], shift: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value in range that lies `shift` from `start`. A shift of 1 is about a factor e."""
        above, below = start - self.low, self.high - start
        if math.isfinite(self.low) and math.isfinite(self.high):
            logit = jnp.log(_inside(above) / _inside(below)) + shift
            share = jax.nn.sigmoid(jnp.clip(logit, -_MAX_LOGIT, _MAX_LOGIT))
            return self.low + (self.high - self.low) * share
        if math.isfinite(self.low):
            return self.low + _scaled(above, shift)
        if math.isfinite(self.high):
            return self.high - _scaled(below, -shift)
        # Multiplicative far from zero, yet free to change sign.
        scale = jnp.where(start == 0, 0.1, jnp.abs(start) / 2)
        return scale * jnp.sinh(jnp.arcsinh(start / scale) + shift)


@dataclasses.dataclass(frozen=True)
class Increasing(Range):
    """Times in order. Tuning stretches the gaps, and leaves the first time where it is."""

    def __str__(self) -> str:
        return "a list of finite, increasing times"

    def contains(self, value: Float[np.ndarray, "..."]) -> bool:
        return value.ndim == 1 and super().contains(value) and bool(np.all(np.diff(value) > 0))

    def moved(self, start: Float[Array, "..."], shift: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.cumsum(jnp.concatenate([start[:1], _scaled(jnp.diff(start), shift[1:])]))


def _inside(distance: Array) -> Array:
    return jnp.where(distance > 0, distance, _INSET)


def _scaled(distance: Array, shift: Array) -> Array:
    logarithm = jnp.log(_inside(distance)) + shift
    return jnp.exp(jnp.clip(logarithm, -_MAX_LOGARITHM, _MAX_LOGARITHM))


REAL = Range()
EXTENDED = Range(closed="both")
POSITIVE = Range(0.0)
NON_NEGATIVE = Range(0.0, closed="low")
FORGETTING = Range(0.0, 1.0, closed="high")
INCREASING = Increasing()

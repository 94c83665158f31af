"""Finding the levels of measurement noise and of process noise while a filter runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import MAX_COUNT, Scalar, divide, reciprocal, root

# The measurement noise is averaged over this share of the readings so far, up to so many.
_SHARE, _LONGEST = 0.25, 500.0
# A short average of this many readings shows a change, if it is beyond these limits.
_SHORT, _FALLEN, _RISEN = 10.0, 0.2, 3.0
# The Fisher information kept about the logarithm of a process noise. More would follow it slowly.
_EVIDENCE = 50.0


class Roughness(NamedTuple):
    """What an output's readings say of its noise, with no model.

    Attributes:
        count: The readings so far.
        latest: The last reading, and its first and second differences.
        power: The variance of white noise that would give the first, second and third differences.
            Each is too large by what the signal adds.
        grain: The least second difference but 0, which is one step of a quantiser. 0 means none.
        size: The largest reading.
    """

    count: Scalar
    latest: Float[Array, " 3"]
    power: Float[Array, " 3"]
    grain: Scalar
    size: Scalar

    @classmethod
    def empty(cls, zero: Scalar) -> "Roughness":
        return cls(zero, jnp.zeros(3, zero.dtype), jnp.zeros(3, zero.dtype), zero, zero)

    def added(self, reading: Scalar) -> "Roughness":
        differences = [reading]
        for before in self.latest:
            differences.append(differences[-1] - before)
        counts = self.count - jnp.arange(3, dtype=reading.dtype)
        squares = jnp.stack(differences[1:]) ** 2 / jnp.array([2, 6, 20], reading.dtype)
        power = jnp.where(counts > 0, self.power + divide(squares - self.power, counts), 0)
        size, bend = jnp.maximum(self.size, abs(reading)), abs(differences[2])
        bends = (self.count > 1) & (bend > 64 * jnp.finfo(size.dtype).eps * size)
        grain = jnp.where(bends & ((self.grain == 0) | (bend < self.grain)), bend, self.grain)
        count = jnp.minimum(self.count + 1, MAX_COUNT)
        return Roughness(count, jnp.stack(differences[:3]), power, grain, size)

    @property
    def variance(self) -> Scalar:
        """A first guess of the noise's variance, which errs on the high side."""
        enough = self.count > jnp.array([0, 5, 7], self.count.dtype)
        least = jnp.where(enough, self.power, jnp.inf).min()
        return jnp.where(self.count > 1, least * (1 + divide(8.0 + 0 * least, self.count - 1)), 0)

    @property
    def floor(self) -> Scalar:
        """The least variance that the noise can have: that of quantising, and of rounding."""
        return self.grain**2 / 12 + (jnp.finfo(self.size.dtype).eps ** 0.75 * self.size) ** 2


class MeasurementNoise(NamedTuple):
    """An output's noise, as a filter's prediction errors show it.

    Attributes:
        variance: Its present estimate.
        count: How many readings that stands for.
        recent: A short average of the squared prediction errors, each over its expected value.
    """

    variance: Scalar
    count: Scalar
    recent: Scalar

    def added(self, surprise: Scalar, share: Scalar) -> "MeasurementNoise":
        """Take a step towards the likeliest variance.

        `surprise` is a squared prediction error over its variance, of which the noise has `share`.
        """
        recent = self.recent + share * (surprise - self.recent) / _SHORT
        changed = (recent < _FALLEN) | (recent > _RISEN)
        count = jnp.minimum(self.count + _SHARE * share, _LONGEST)
        count = jnp.where(changed, jnp.minimum(count, _SHORT / 2), count)
        return MeasurementNoise(self.variance * (1 + share * (surprise - 1) / count), count, recent)


class ProcessNoise(NamedTuple):
    """Levels of process noise, and recursive maximum likelihood for them.

    Attributes:
        level: The one in use.
        likeliest: The estimate, which may be negative.
        information: Its inverse variance.
    """

    level: Float[Array, " levels"]
    likeliest: Float[Array, " levels"]
    information: Float[Array, " levels"]

    def added(self, score: Array, information: Array, below: Array, above: Array) -> "ProcessNoise":
        """Take a step of Fisher scoring. The level moves only if it is too far from the estimate.

        `below` and `above` say how far, in standard errors.
        """
        kept = self.information / jnp.maximum(self.information * self.level**2 / _EVIDENCE, 1)
        total = kept + information
        step = divide(score + information * (self.level - self.likeliest), total)
        likeliest, error = self.likeliest + step, root(reciprocal(total))
        level = jnp.clip(self.level, likeliest - below * error, likeliest + above * error)
        level = jnp.maximum(level, self.level / 2)
        return ProcessNoise(jnp.where(total > 0, level, self.level), likeliest, total)

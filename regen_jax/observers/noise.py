"""Finding the levels of measurement noise and of process noise while a filter runs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import MAX_COUNT, Scalar, divide, reciprocal, root, select
from ..information.givens import negligible

OUTLIER = 36.0
"""A squared error of this many variances is no longer taken for noise."""

_STUCK = 1e-3  # a reading that has never changed may be quantised to this share of its size
_GUESSED = 8  # for so many readings, the noise is guessed from their differences
# The measurement noise is averaged over this share of the readings so far, up to so many.
_SHARE, _LONGEST = 0.25, 500.0
# A short average of this many readings shows a change, if it is beyond these limits.
_SHORT, _FALLEN, _RISEN = 10.0, 0.15, 4.0
# The Fisher information kept about the logarithm of a process noise. More would follow it slowly.
_EVIDENCE = 50.0
_RAISED = 3.0  # the factor by which a state's wander rises with each reading that it lags behind
# How many standard errors a level may be below its estimate, and above it. A model is taken to be
# right until it plainly is not, and a slow noise is the likelier cause of a misfit.
MODEL, SENSOR, WANDER = (4, -1), (2, 0), (1, 1)


class Roughness(NamedTuple):
    """What an output's readings say of its noise, with no model.

    Attributes:
        readings: How many there have been.
        latest: The last reading, and its first and second differences.
        power: The variance of white noise that would give the first, second and third differences.
            Each is too large by what the signal adds.
        grain: The least second difference but 0, which is one step of a quantiser. 0 means none.
        size: The largest reading.
    """

    readings: Scalar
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
        counts = self.readings - jnp.arange(3, dtype=reading.dtype)
        squares = jnp.stack(differences[1:]) ** 2 / jnp.array([2, 6, 20], reading.dtype)
        power = jnp.where(counts > 0, self.power + divide(squares - self.power, counts), 0)
        size, bend = jnp.maximum(self.size, abs(reading)), abs(differences[2])
        bends = (self.readings > 1) & (bend > 64 * jnp.finfo(size.dtype).eps * size)
        grain = jnp.where(bends & ((self.grain == 0) | (bend < self.grain)), bend, self.grain)
        count = jnp.minimum(self.readings + 1, MAX_COUNT)
        return Roughness(count, jnp.stack(differences[:3]), power, grain, size)

    @property
    def guess(self) -> Scalar:
        """A high guess of the noise's variance during the first readings, and −1 after them."""
        enough = self.readings > jnp.array([0, 5, 7], self.readings.dtype)
        least = jnp.where(enough, self.power, jnp.inf).min()
        guess = least * (1 + _GUESSED / jnp.maximum(self.readings - 1, 1))
        return jnp.where(self.readings <= _GUESSED, guess, -1)

    @property
    def floor(self) -> Scalar:
        """The least variance that the noise can have: that of quantising, and of rounding."""
        digits = jnp.where(self.power[0] > 0, negligible(self.size.dtype), _STUCK)
        return self.grain**2 / 12 + (digits * self.size) ** 2


class MeasurementNoise(NamedTuple):
    """An output's noise, as a filter's prediction errors show it.

    It is found from the errors' changes between readings. Their size would also hold whatever the
    filter lags behind, and a filter that took that for noise would never catch up.

    Attributes:
        variance: Its present estimate.
        readings: How many that stands for.
        latest: The last error, in standard deviations.
        rough: A short average of the squared changes, which is 1 if the variance is right.
        large: That of the squared errors themselves.
    """

    variance: Scalar
    readings: Scalar
    latest: Scalar
    rough: Scalar
    large: Scalar

    @classmethod
    def empty(cls, zero: Array) -> "MeasurementNoise":
        return cls(zero, zero + 3, zero, zero + 1, zero + 1)

    def added(self, error: Scalar, share: Scalar) -> "MeasurementNoise":
        """Take in an error, in standard deviations. The noise has this share of its variance."""
        change = jnp.minimum((error - self.latest) ** 2 / 2, OUTLIER)
        rough = self.rough + share * (change - self.rough) / _SHORT
        large = self.large + (jnp.minimum(error**2, OUTLIER) - self.large) / _SHORT
        count = jnp.minimum(self.readings + _SHARE * share, _LONGEST)
        count = jnp.where(
            (rough < _FALLEN) | (rough > _RISEN), jnp.minimum(count, _SHORT / 2), count
        )
        variance = self.variance * (1 + share * (change - 1) / count)
        return MeasurementNoise(variance, count, error, rough, large)

    @property
    def lags(self) -> Bool[Array, ""]:
        """Whether the last errors are far larger than noise, and alike."""
        return jnp.minimum(self.large, self.latest**2) > _RISEN * jnp.maximum(self.rough, 1)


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

    def added(self, score: Array, information: Array, margins: np.ndarray) -> "ProcessNoise":
        """Take a step of Fisher scoring. A level moves only to stay within its `margins`."""
        kept = self.information / jnp.maximum(self.information * self.level**2 / _EVIDENCE, 1)
        total = kept + information
        step = divide(score + information * (self.level - self.likeliest), total)
        likeliest, error = self.likeliest + step, root(reciprocal(total))
        below, above = margins.astype(error.dtype) * error
        level = jnp.clip(self.level, likeliest - below, jnp.maximum(likeliest + above, above / 10))
        level = jnp.maximum(level, self.level / 2)
        return ProcessNoise(jnp.where(total > 0, level, self.level), likeliest, total)

    def raised(self, least: Float[Array, " levels"]) -> "ProcessNoise":
        """Raise the levels for which `least` is positive, as scoring is too slow after a jump."""
        level = jnp.maximum(_RAISED * self.level, least)
        return select(
            least > 0, ProcessNoise(level, level, _EVIDENCE / 5 * reciprocal(level**2)), self
        )

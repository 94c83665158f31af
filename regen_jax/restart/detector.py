"""A test for change that needs no units and no noise level.

While θ is constant, the recursive residuals of least squares are white and independent of the
regressor. After a change they correlate with it. The detector scores that correlation in every
direction, over windows from a few samples (a jump) to thousands (a drift).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, root, select
from ..core.regression import Rows
from ..information import Triangle

_WINDOWS = (8, 32, 128, 512, 2048, 8192)
# Samples over which the noise is averaged, so that its level may change slowly.
_NOISE_MEMORY = 2000
# In standard deviations. One sample beyond _GROSS is an outlier; two in a row are a change.
_CLIP, _GROSS = 4.0, 5.0
# Correlated residuals inflate the scores' variance. The allowance is capped, because a drift
# without noise looks like perfect correlation.
_MAX_CORRELATION = 0.9
# A row with less than this share of the usual leverage says too little about θ to raise an alarm.
_FAINT = 1e-4


class Noise(NamedTuple):
    """Running means of the squared residual and of the product of neighbouring scores."""

    variance: Scalar
    correlation: Scalar
    samples: Scalar
    previous: Scalar


class Detector(NamedTuple):
    """Least squares since the last restart, and the windowed sums of its residuals.

    Attributes:
        power: Σw², which sets the level of rounding.
        scores: Σ residual × direction, for each window and direction.
        spreads: the variance of each score while θ is constant.
    """

    fit: Triangle
    noise: Noise
    power: Scalar
    scores: Float[Array, "windows q"]
    spreads: Float[Array, "windows q"]

    @classmethod
    def empty(cls, like: Rows) -> "Detector":
        zero = jnp.zeros((), like.output.dtype)
        sums = jnp.zeros((len(_WINDOWS), like.parameters), zero.dtype)
        return cls(Triangle.empty(like), Noise(zero, zero, zero, zero), zero, sums, sums)

    def with_row(
        self, row: Float[Array, " q+1"], threshold: Scalar
    ) -> tuple["Detector", Bool[Array, ""]]:
        """Take in [ψ | w], and say whether some score is beyond `threshold` standard deviations."""
        fit, swept = self.fit.with_row(row)
        power = self.power + row[-1] ** 2
        residual = root(swept.weight) * swept.rest[0]
        rounding = jnp.finfo(row.dtype).eps * (divide(power, fit.count) + row[-1] ** 2)
        surprise = _standardised(residual, jnp.maximum(self.noise.variance, rounding), self.noise)
        clipped = jnp.clip(surprise, -_CLIP, _CLIP)

        memory = 1 - 1 / jnp.array(_WINDOWS, row.dtype)[:, None]
        directions = jnp.stack(swept.directions)
        scores = memory * self.scores + directions * clipped
        spreads = memory**2 * self.spreads + directions**2
        rho = jnp.clip(self.noise.correlation, 0, _MAX_CORRELATION)
        drifted = (scores**2 * (1 - rho) > threshold**2 * spreads * (1 + rho)).any()
        jumped = jnp.minimum(jnp.abs(surprise), jnp.abs(self.noise.previous)) > _GROSS
        informative = (1 - swept.weight) * fit.count > _FAINT

        updated = Detector(fit, _updated(self.noise, residual, surprise), power, scores, spreads)
        # A row in a new direction has no residual, and a row of zeros is a gap.
        tested = (swept.weight > 0) & (row != 0).any()
        alarm = tested & informative & (drifted | jumped)
        return select(tested, updated, self._replace(fit=fit, power=power)), alarm


def _standardised(residual: Scalar, variance: Scalar, noise: Noise) -> Scalar:
    """Student's t as a normal deviate (Wallace's bound), so that a short history is allowed for."""
    t_squared = divide(residual**2, noise.samples * variance)
    return jnp.sign(residual) * root(noise.samples * jnp.log1p(t_squared))


def _updated(noise: Noise, residual: Scalar, surprise: Scalar) -> Noise:
    samples = jnp.minimum(noise.samples + 1, _NOISE_MEMORY)
    product = jnp.clip(surprise, -_CLIP, _CLIP) * jnp.clip(noise.previous, -_CLIP, _CLIP)
    learned = Noise(
        noise.variance + (residual**2 - noise.variance) / samples,
        noise.correlation + (product - noise.correlation) / samples,
        samples,
        surprise,
    )
    return select(jnp.abs(surprise) > _GROSS, noise._replace(previous=surprise), learned)

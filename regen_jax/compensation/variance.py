"""The variance of a compensated estimate, and whether the excitation is more than noise.

To first order θ̂ − θ = (M − σ²C)⁻¹Σζe, where e = w − ψᵀθ, and ζ is ψ less the part of its noise that
is correlated with e. So each parameter's error is a sum Σae, whose variance `Residual` gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, diagonal_of, divide, matrix_product, root
from ..information import Triangle
from .noise import Spectrum
from .residual import Mix, Residual
from .transfer import Transfer

PerParameter = Float[Array, " q"]

# Excitation must pass the noise's own by this many standard deviations.
_BEYOND_NOISE = 4.0
# Below this share of the noise, it is within the error of the eigenvalue in `solution`.
_FAINTEST = 0.12
# A parameter is swamped too if it has this squared correlation with one that is.
_TIED = 0.3
# If the equation's scale has this relative error, θ̂ is a ratio and far from normal, unless its own
# relative error is below the second.
_LOOSE, _TIGHT = 0.25, 0.05


class ErrorModel(NamedTuple):
    """The error of one estimate, linearised in the noise.

    Attributes:
        all_noise: σ² times the samples.
        samples: how many values of the noise the residuals show.
        disturbance: the spectrum of what the residuals hold beside that noise.
        input_noise: the variance of the noise on each signal that is an input.
        inverse: (M − σ²C)⁻¹.
        along: the regression coefficient of each column's noise on the noise in e.
        slopes: for each parameter, the weights on those columns that turn Σze into its error.
    """

    residual: Residual
    transfer: Transfer
    sampled: bool
    all_noise: Scalar
    samples: Scalar
    disturbance: Spectrum
    input_noise: Float[Array, " signals"]
    inverse: Float[Array, "q q"]
    along: Float[Array, " q+1"]
    slopes: Float[Array, "q q+1"]

    @classmethod
    def of(
        cls,
        residual: Residual,
        factor: Triangle,
        all_noise: Scalar,
        transfer: Transfer,
        samples: Scalar,
    ) -> "ErrorModel":
        weights, inverse = residual.weights, factor.inverse()
        along = (residual.colour.gram() * weights).sum(axis=1)
        along = divide(along, (along * weights).sum())
        instruments = jnp.eye(weights.size, dtype=weights.dtype) - along[:, None] * weights
        slopes = matrix_product(inverse, instruments[:-1])
        noises = all_noise, samples, *residual.disturbance()
        return cls(residual, transfer, factor.sampled, *noises, inverse, along, slopes)

    @property
    def spread(self) -> PerParameter:
        """The diagonal of `inverse`."""
        return diagonal_of(self.inverse)

    def of_sum(self, mix: Mix) -> Float[Array, " 2"]:
        """The variance of Σae for a mix a: from the noise, and from the disturbance."""
        each = self.residual.variance(mix, self.disturbance) * self.residual.colour.hold
        # The correlation between equations is not kept, so the worst case counts.
        return root(each).sum(axis=1) ** 2 if self.transfer.coupled else each.sum(axis=1)

    def of_parameters(self) -> tuple[Float[Array, "2 q"], Bool[Array, " q"]]:
        """θ̂'s variance from noise and from disturbances, and which parameters are excited."""
        residual = self.residual
        scale = (self.along[:-1, None] * self.slopes).sum(axis=0)
        mixes = jax.vmap(residual.mix_of)(jnp.vstack([self.slopes, scale]))
        # As Student's t does, this allows for a noise level that few samples have shown.
        both = jax.vmap(self.of_sum)(mixes) * divide(self.samples + 4, self.samples)
        (noisy, slow), loose = both[:-1].T, both[-1].sum() > _LOOSE**2
        tight = noisy + slow < (_TIGHT * residual.weights[:-1]) ** 2
        slow = jnp.maximum(slow, noisy * (residual.smoothness() - 1))
        return jnp.stack([noisy, slow]), ~self._swamped() & (tight | ~loose)

    def _swamped(self) -> Bool[Array, " q"]:
        """Which parameters' excitation could be a chance excess of the noise over σ²C."""
        colour, spread = self.residual.colour, self.spread
        # Where nothing moves, the fit finds a direction in which the noise happens to be faint.
        seen = colour.roughness * self.samples * colour.hold / len(self.transfer.highest)
        of_noise = (matrix_product(self.slopes, colour.gram()) * self.slopes).sum(axis=1)
        of_noise *= jnp.maximum(self.all_noise, seen)
        chance = _BEYOND_NOISE * self.residual.scatter_of_power(1)
        swamped = spread < of_noise * jnp.maximum(chance + chance**2 / 2, _FAINTEST)
        return (swamped & (self.inverse**2 > _TIED * spread * spread[:, None])).any(axis=1)

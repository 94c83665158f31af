"""The residual e = w − ψᵀθ̂ as filtered white noise, and the variance of sums that weigh it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, root
from .noise import Colour, Spectrum
from .paths import FREQUENCIES, partial_fractions, spectra
from .sums import Sums

Mix = Float[Array, "m width"]
"""Weights on each equation's columns z, and the signal that they make."""
PerEquation = Float[Array, " m"]

# Slow residuals are a disturbance once they pass what noise gives by this many standard deviations.
_DISTURBED = 4.0
# Noise counts as correlated once it seems to last for this many rows.
_SMOOTH = 1.5
# The share of a cancellation between two sums that is not counted on.
_UNCANCELLED = 0.05


class Residual(NamedTuple):
    """The residual of one estimate.

    Attributes:
        mixes: `Sums.without_modes`.
        weights: (θ̂, −1).
        noise: σ², the variance of the noise on a measurement.
        time_constants: how many of the filter's the sums cover.
    """

    sums: Sums
    colour: Colour
    mixes: Float[Array, "m later width"]
    weights: Float[Array, " q+1"]
    noise: Scalar
    time_constants: Scalar

    @property
    def mix(self) -> Mix:
        return self.mix_of(self.weights)

    @property
    def spectrum(self) -> Spectrum:
        """For σ² = 1."""
        return self.colour.spectrum(self.weights, self.weights)

    def mix_of(self, weights: Float[Array, "*#m q+1"]) -> Mix:
        """These weights on [ψᵀ | w], with the unknown initial conditions regressed out."""
        return (weights[..., None] * self.mixes[:, -self.weights.size :]).sum(axis=1)

    def energy(self, left: Mix, right: Mix) -> PerEquation:
        """Σab, for two mixes a and b."""
        return ((self.sums.columns.products[0] * right[:, None]).sum(axis=2) * left).sum(axis=1)

    def variance(self, mix: Mix, disturbance: PerEquation) -> Float[Array, "2 m"]:
        """The variance of Σae for a mix a: from the noise, and from a disturbance of this size."""
        colour, spectrum = self.colour, self.spectrum
        # The noise in a meets that in e. For a derivative and the next, their sum all but cancels.
        cross = colour.spectrum(self.weights, mix[:, -self.weights.size :])
        shared = self._product(mix, cross, self.mix)
        noise = jnp.maximum(self._product(mix, spectrum, mix) + shared, 0)
        noise += _UNCANCELLED * jnp.abs(shared)
        noise += self._white() * self.energy(mix, mix)
        noise += jnp.abs(spectrum).sum(axis=(1, 2)) * self._rounding(mix)
        return jnp.stack([self.noise * noise, disturbance * self._slow_energy(mix)])

    def disturbance(self) -> PerEquation:
        """The variance of a white disturbance that explains what is clearly too slow for noise."""
        n, span = len(self.sums.columns.states), self.sums.length * self.colour.step
        low_pass = (1 + FREQUENCIES[:, None, None] ** 2) ** -n
        passed = (low_pass * spectra(n)).sum(axis=0).astype(span.dtype)
        expected = (self.spectrum * passed).sum(axis=(1, 2))
        expected += self._white() * spectra(n)[:, 0, 0].sum().item()
        expected *= self.noise * span
        found = self._slow_energy(self.mix) - self._rounding(self.mix)
        scatter = root(divide(2 * n * jnp.ones_like(span), self.time_constants))
        clear = found > expected * (1 + _DISTURBED * scatter + scatter**2)
        absorbed = 1 + self.weights.size * scatter**2  # each parameter has fitted some of it
        return jnp.where(clear, divide(found - expected, span * passed[0, 0]) * absorbed, 0)

    def smoothness(self) -> Scalar:
        """How much louder than white noise the residual's is at low frequencies.

        Noise that is correlated over k rows has third differences with about 1/k of its variance.
        """
        roughness, longest = (
            self.colour.roughness,
            1 + divide(2 * jnp.ones_like(self.noise), self.colour.step),
        )
        rows = jnp.where(self.noise < longest * roughness, divide(self.noise, roughness), longest)
        return jnp.where(rows > _SMOOTH, rows, 1)

    def _product(self, left: Mix, spectrum: Spectrum, right: Mix) -> PerEquation:
        """Σₖₗ aₖR(k − l)bₗ for two mixes a and b, where R is the covariance with this spectrum."""
        states, products = self.sums.columns
        table = partial_fractions(len(states)).astype(left.dtype)

        def half(one: Mix, shares: Spectrum, other: Mix) -> PerEquation:
            lagged = ((products * other[:, None]).sum(axis=3) * one).sum(axis=2)
            return ((shares[..., None] * table).sum(axis=(1, 2)).T * lagged).sum(axis=0)

        return half(left, spectrum, right) + half(right, spectrum.mT, left)

    def _slow_energy(self, mix: Mix) -> PerEquation:
        """Σ(Lⁿa)², the energy of a mix once it has been through the filter again."""
        first = np.eye(len(self.colour.filters), 1, dtype=mix.dtype)
        return jnp.maximum(self._product(mix, jnp.asarray(first * first.T)[None], mix), 0)

    def _white(self) -> PerEquation:
        """On an uneven clock, this much of each sample's noise is not cancelled by its own wake."""
        return self.spectrum[:, -1, -1] * self.colour.jitter

    def _rounding(self, mix: Mix) -> PerEquation:
        """What a product of this mix with itself may have lost, as its columns cancel."""
        energies = (self.sums.columns.products[0] * np.eye(mix.shape[1], dtype=mix.dtype)).sum(2)
        return jnp.finfo(mix.dtype).eps * (jnp.abs(mix) * root(energies)).sum(axis=1) ** 2

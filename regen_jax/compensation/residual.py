"""The residual e = w − ψᵀθ̂ as filtered white noise, and the variance of weighted sums Σae.

The weight a is a linear combination of the columns z, a *mix*. The variance is Σₖₗ aₖR(k − l)aₗ,
where R is e's autocorrelation. Partial fractions turn that into the lagged sums of `sums`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, diagonal_of, divide, root
from .noise import NoiseModel, Spectrum
from .sums import Sums
from .transfer import FREQUENCIES, partial_fractions, spectra

Mix = Float[Array, "m width"]
"""Weights on each equation's columns z, which stand for the signal that they add up to."""
PerEquation = Float[Array, " m"]

# Slow residuals are a disturbance once they pass what noise gives by this many standard deviations.
_DISTURBED = 4.0
# Noise counts as correlated once it seems to last for this many rows.
_SMOOTH = 1.5
# The share of a cancellation between two sums that is not counted on.
_NOT_CANCELLED = 0.05


class Residual(NamedTuple):
    """The residual of one estimate.

    Attributes:
        colour: the model of the noise in the columns.
        mixes: the columns with the unknown initial conditions regressed out.
        weights: (θ̂, −1).
        noise: σ², the variance of the noise on a measurement.
    """

    sums: Sums
    colour: NoiseModel
    mixes: Float[Array, "m later width"]
    weights: Float[Array, " q+1"]
    noise: Scalar

    @property
    def mix(self) -> Mix:
        return self.mix_of(self.weights)

    @property
    def spectrum(self) -> Spectrum:
        """The spectrum of the noise in e, for σ² = 1."""
        return self.colour.spectrum(self.weights, self.weights)

    def mix_of(self, weights: Float[Array, "*#m q+1"]) -> Mix:
        """These weights on [ψᵀ | w], with the unknown initial conditions regressed out."""
        return (weights[..., None] * self.mixes[:, -self.weights.size :]).sum(axis=1)

    def energy(self, left: Mix, right: Mix) -> PerEquation:
        """Σab, for two mixes a and b."""
        return ((self.sums.columns.products[0] * right[:, None]).sum(axis=2) * left).sum(axis=1)

    def variance(self, mix: Mix, disturbance: Spectrum) -> Float[Array, "2 m"]:
        """The variance of Σae for a mix a: from the noise, and from this disturbance."""
        colour, spectrum = self.colour, self.spectrum
        # a has noise too, which adds a cross term. That can all but cancel the main one.
        cross = colour.spectrum(self.weights, mix[:, -self.weights.size :])
        shared = self._product(mix, cross, self.mix)
        noise = jnp.maximum(self._product(mix, spectrum, mix) + shared, 0)
        noise += _NOT_CANCELLED * jnp.abs(shared)
        noise += self._white() * self.energy(mix, mix)
        noise += jnp.abs(spectrum).sum(axis=(1, 2)) * self._rounding(mix)
        return jnp.stack([self.noise * noise, jnp.maximum(self._product(mix, disturbance, mix), 0)])

    def of_signals(self) -> Float[Array, "signals m n+1"]:
        """The coefficients of the filters Dⱼ through which each signal's noise would reach e."""
        return (self.colour.signals * self.weights[:, None]).sum(axis=2)

    def scatter_of_power(self, order: int) -> Scalar:
        """The relative deviation of the measured power of noise that has passed `order` lags."""
        time_constants = self.sums.length * self.colour.step / self.colour.hold
        return root(divide(jnp.full_like(time_constants, 2 * order), time_constants))

    def disturbance(self) -> tuple[Spectrum, Float[Array, " signals"]]:
        """The spectrum of what e holds beside the outputs' noise, and each input's noise variance.

        The power of e at low frequencies is compared with what that noise would give.
        A rough input may be noisy, or may truly have acted so. It is taken to be noisy unless the
        residual is too quiet for that. What is clearly left over is a white disturbance.
        """
        n, span = len(self.sums.columns.states), self.sums.length * self.colour.step
        low_pass = (1 + FREQUENCIES[:, None, None] ** 2) ** -n
        passed = (low_pass * spectra(n)).sum(axis=0).astype(span.dtype)
        expected = (self.spectrum * passed).sum(axis=(1, 2))
        expected += self._white() * spectra(n)[:, 0, 0].sum().item()
        expected *= self.noise * span
        first = jnp.zeros_like(self.spectrum).at[:, 0, 0].set(1)
        found = self._product(self.mix, first, self.mix) - self._rounding(self.mix)
        scatter = self.scatter_of_power(n)
        margin = 1 + _DISTURBED * scatter + scatter**2

        own, levels = self.of_signals(), self.colour.inputs
        of_inputs = (levels[:, None, None, None] * own[..., None] * own[..., None, :]).sum(axis=0)
        with_inputs = expected + span * (of_inputs * passed).sum(axis=(1, 2))
        noisy = (with_inputs <= jnp.maximum(found, expected) * (1 + _DISTURBED * scatter)).all()
        expected = jnp.where(noisy, with_inputs, expected)
        absorbed = 1 + self.weights.size * scatter**2  # each parameter has fitted some of it
        left = divide(found - expected, span * passed[0, 0]) * absorbed
        left = jnp.where(found > margin * expected, left, 0)
        return left[:, None, None] * first + jnp.where(noisy, of_inputs, 0), noisy * levels

    def smoothness(self) -> Scalar:
        """How many times stronger the noise is at low frequencies than white noise would be.

        Noise that is correlated over k rows has third differences with about 1/k of its variance.
        """
        roughness, step = self.colour.roughness, self.colour.step
        longest = divide(step + 2, step)
        rows = jnp.where(self.noise < longest * roughness, divide(self.noise, roughness), longest)
        return jnp.where(rows > _SMOOTH, rows, 1)

    def _product(self, left: Mix, spectrum: Spectrum, right: Mix) -> PerEquation:
        """Σₖₗ aₖR(k − l)bₗ for two mixes a and b, where R is the covariance with this spectrum."""
        states, products = self.sums.columns
        table = partial_fractions(len(states)).astype(left.dtype)

        def half(one: Mix, coefficients: Spectrum, other: Mix) -> PerEquation:
            lagged = ((products * other[:, None]).sum(axis=3) * one).sum(axis=2)
            return ((coefficients[..., None] * table).sum(axis=(1, 2)).T * lagged).sum(axis=0)

        return half(left, spectrum, right) + half(right, spectrum.mT, left)

    def _white(self) -> PerEquation:
        """The white part that an uneven clock adds to e, as differences no longer quite cancel."""
        return self.spectrum[:, -1, -1] * self.colour.jitter

    def _rounding(self, mix: Mix) -> PerEquation:
        """The rounding error of this mix's energy, which is large where its columns cancel."""
        energies = diagonal_of(self.sums.columns.products[0])
        return jnp.finfo(mix.dtype).eps * (jnp.abs(mix) * root(energies)).sum(axis=1) ** 2

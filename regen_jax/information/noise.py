"""A robust running estimate of the noise's variance, and the likelihood of the next residual.

Over its estimated deviation, a residual follows Student's t with one degree of freedom for each
sample. Outliers have a broad density of their own, and a run of them is a glitch.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.numerics import Scalar, root, select

OUTLIER = 4.0
"""In standard deviations."""
# Rows over which the variance is averaged: for use, and to notice that it has fallen.
_MEMORY, _SHORT_MEMORY = 2000, 16
# It has fallen if the short average is under this share of the long one.
_FALLEN = 0.25
# A new level starts with the weight of the first number of rows, and has settled after the second.
_FIRST_GUESS, _SETTLED = 2.0, 64
# The chance of an outlier: at any row, within a glitch, and once a glitch has lasted its longest.
# The last number is an outlier's density per unit of the logarithm of its size.
_RARE, _IN_A_GLITCH, _TOO_LONG, _PER_LOG_SIZE = 0.01, 0.3, 1e-4, 0.1


class Noise(NamedTuple):
    """Running means of the squared residual.

    Attributes:
        samples: the number of rows in the long mean, `variance`. `recent` is the short one.
        settling: rows until a new level is known well.
        glitch: how many of the latest rows were outliers.
    """

    variance: Scalar
    samples: Scalar
    recent: Scalar
    settling: Scalar
    glitch: Scalar

    @classmethod
    def changed_to(cls, variance: Scalar, keeps_past: Bool[Array, ""]) -> "Noise":
        zero = jnp.zeros_like(variance)
        return cls(variance, zero + _FIRST_GUESS, variance, zero + keeps_past * _SETTLED, zero)

    @property
    def is_known(self) -> Bool[Array, ""]:
        """Whether the variance is known well enough that a different one would be a change."""
        return (self.samples >= _SETTLED / 2) | (self.settling > 0)

    @property
    def has_fallen(self) -> Bool[Array, ""]:
        return self.recent < _FALLEN * self.variance

    def surprise(self, residual: Scalar, floor: Scalar) -> Scalar:
        """The residual as a normal deviate, converted from Student's t by Wallace's bound."""
        return jnp.sign(residual) * root(self.samples * self._log_tail(residual, floor))

    def log_density(self, residual: Scalar, floor: Scalar, longest_glitch: int) -> Scalar:
        """The residual's log-density under Student's t or as an outlier, whichever is greater."""
        samples, variance = jnp.maximum(self.samples, 1), jnp.maximum(self.variance, floor)
        constant = math.log(2 * math.pi) + 0.5 / samples + jnp.log(variance)
        usual = -(constant + (samples + 1) * self._log_tail(residual, floor)) / 2
        going_on = jnp.where(self.glitch < longest_glitch, _IN_A_GLITCH, _TOO_LONG)
        chance = jnp.where(self.glitch > 0, going_on, _RARE).astype(usual.dtype) * _PER_LOG_SIZE
        return jnp.maximum(usual, jnp.log(chance) - jnp.log(residual**2 + variance) / 2)

    def after(
        self, residual: Scalar, outlier: Bool[Array, ""], may_fall: Bool[Array, ""]
    ) -> "Noise":
        """Take in a residual. Unless the noise `may_fall`, a quiet spell leaves its variance."""
        samples = jnp.minimum(self.samples + 1, _MEMORY)
        recent = self.recent + (residual**2 - self.recent) / jnp.minimum(samples, _SHORT_MEMORY)
        variance = self.variance + (residual**2 - self.variance) / samples
        calm = self._replace(recent=recent, glitch=jnp.zeros_like(recent))
        learnt = calm._replace(
            variance=variance, samples=samples, settling=jnp.maximum(self.settling - 1, 0)
        )
        usual = select(calm.has_fallen & ~may_fall, calm, learnt)
        return select(outlier, self._replace(glitch=self.glitch + 1), usual)

    def _log_tail(self, residual: Scalar, floor: Scalar) -> Scalar:
        """log(1 + t²/ν), for Student's t with ν degrees of freedom."""
        size = root(jnp.maximum(self.samples, 1) * jnp.maximum(self.variance, floor))
        return 2 * jnp.log(jnp.hypot(residual / size, 1))

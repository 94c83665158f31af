"""Noticing residuals that are plainly correlated, or louder in some rows than in others.

An effect must be large enough to matter, and beyond chance. It must show in the residuals, and also
in their signs or logarithms: a few outliers can sway the former, and the error that outliers leave
in θ̂ can sway the latter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import divide, root
from ...core.regression import Rows

# A residual is compared with the last, and with an average of about this many before it.
_MEMORY = 16.0
# The correlations with those two that about double a variance: first of residuals, then of signs.
_MATTERS = ((0.25, 0.03), (0.15, 0.02))
# The noise where a column is large, over the noise of all rows, as a ratio of variances.
_UNEVEN = 1.8
# In standard deviations. The average's statistic has the longer tail.
_BEYOND_CHANCE, _BEYOND_CHANCE_IF_SLOW = 4.5, 6.0
# Σψ²e² must come from at least this many rows, in effect.
_FEWEST_LOUD_ROWS = 12.0
# No noise is taken to be so slow that the record holds fewer of its memories than this.
_FEWEST_MEMORIES = 8.0
_VARIANCE_OF_LOG_SQUARE = np.pi**2 / 2  # of Gaussian noise


class Whiteness(NamedTuple):
    """Sums over the residuals e. A first axis of 2 is for e, and for its sign less the mean sign.

    Attributes:
        counts: Each output's number of residuals.
        mean_sign: The mean of each output's signs.
        past: The last value, and the average of recent ones.
        products: The sums of each value's products with itself, and with those two.
        energy: Σψ² for each column, and last for a column of ones.
        means: The means of e², log e² and (log e²)², weighted by those ψ².
        concentration: The sum of the rows' squared shares in Σψ², and in Σψ²e². It is 1/n for n
            equal shares.
    """

    counts: Float[Array, " m"]
    mean_sign: Float[Array, " m"]
    past: Float[Array, "2 2 m"]
    products: Float[Array, "2 3"]
    energy: Float[Array, " q+1"]
    means: Float[Array, "3 q+1"]
    concentration: Float[Array, "2 q+1"]

    @classmethod
    def empty(cls, like: Rows) -> "Whiteness":
        m, q = like.regressor.shape
        shapes = m, m, (2, 2, m), (2, 3), q + 1, (3, q + 1), (2, q + 1)
        return cls(*(jnp.zeros(shape, like.output.dtype) for shape in shapes))

    def added(
        self, psi: Float[Array, "m q"], residual: Float[Array, " m"], counted: Bool[Array, " m"]
    ) -> "Whiteness":
        """Add a row's residuals, for the outputs that are `counted`."""
        counts = self.counts + counted
        values = jnp.where(counted, jnp.stack([residual, jnp.sign(residual) - self.mean_sign]), 0)
        now, average = values[:, None], self.past[:, 1:]
        past = jnp.concatenate([now, average + (now - average) / _MEMORY], axis=1)

        columns = jnp.pad(psi, ((0, 0), (0, 1)), constant_values=1)
        squares = jnp.where(counted[:, None], columns**2, 0)
        energy = self.energy + squares.sum(axis=0)
        weights = squares / jnp.where(energy > 0, energy, 1)
        logarithm = 2 * jnp.log(jnp.where(counted, jnp.abs(residual), 1))
        sizes = jnp.stack([values[0] ** 2, logarithm, logarithm**2])
        means = self.means + (weights * (sizes[:, :, None] - self.means[:, None])).sum(axis=1)
        loudness = weights * sizes[0, :, None] / jnp.where(means[0] > 0, means[0], 1)
        shares = jnp.stack([weights, loudness])
        return Whiteness(
            counts,
            self.mean_sign + values[1] / jnp.maximum(counts, 1),
            jnp.where(counted, past, self.past),
            self.products + (now * jnp.concatenate([now, self.past], axis=1)).sum(axis=2),
            energy,
            means,
            (1 - shares.sum(axis=1)) ** 2 * self.concentration + (shares**2).sum(axis=1),
        )

    def correlated(self, either_way: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the residuals are correlated: negative correlation counts only `either_way`."""
        correlations = divide(self.products[:, 1:], self.products[:, :1])
        turned = jnp.where(either_way & (correlations[0, 0] < 0), -1, 1)
        correlations = correlations.at[:, 0].multiply(turned)
        chance = np.array([_BEYOND_CHANCE, _BEYOND_CHANCE_IF_SLOW / (2 * _MEMORY - 1) ** 0.5])
        significant = correlations * root(self.counts.sum()) > chance
        return ((correlations > np.array(_MATTERS)) & significant).all(axis=0).any()

    def inflation(self, persistence: Float[Array, " q"]) -> Float[Array, " q"]:
        """The factor by which correlated noise multiplies each parameter's variance.

        `persistence` is each column's own correlation from row to row. The noise is taken to be
        white plus one slow pole, which the residuals' two correlations give.
        """
        near, far = divide(self.products[0, 1:], self.products[0, 0])
        rows = jnp.maximum(self.counts.sum(), 1)
        pole = (1 - divide(near, _MEMORY * far)) / (1 - 1 / _MEMORY)
        slowest = 1 - 1 / (1 + rows / _FEWEST_MEMORIES)
        pole = jnp.clip(jnp.where(near * far > 0, pole, 0), jnp.abs(near), slowest)
        alike = jnp.maximum(jnp.sign(near) * persistence, 0)
        # Each parameter has fitted a part of the slow noise, which the residuals no longer show.
        absorbed = 1 + 2 * persistence.size / (rows * (1 - pole))
        return 1 + 2 * absorbed * jnp.abs(near) * alike / (1 - pole * jnp.minimum(alike, 1))

    def loudness(self) -> Float[Array, " q"]:
        """The noise's variance where each column is large, over that of all rows; at least 1."""
        return jnp.maximum(divide(self.means[0, :-1], self.means[0, -1]), 1)

    def uneven(self) -> Bool[Array, ""]:
        """Whether the noise is louder in the rows where some column is large."""
        square, logarithm, log_square = self.means
        variance = jnp.maximum(log_square[-1] - logarithm[-1] ** 2, _VARIANCE_OF_LOG_SQUARE)
        chance = _BEYOND_CHANCE * root(variance * self.concentration[0])
        louder = (square > _UNEVEN * square[-1]) & (logarithm - logarithm[-1] > chance)
        return (louder & (self.concentration[1] < 1 / _FEWEST_LOUD_ROWS)).any()

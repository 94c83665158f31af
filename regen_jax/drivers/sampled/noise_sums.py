"""The variance of Σψe for noise e that is correlated and uneven, from sums of a fixed size.

There are two estimates, and the larger counts. One is a kernel of short memory on the scores ψe,
which assumes nothing. The other reaches further, as it fits a model to the residuals:

    E[eₖeₗ] = a sₖsₗ ρ^|k − l|    for k ≠ l

The local scale s is the change in the residual from the row before. Unlike the residual itself,
that is hardly reduced where the fit has absorbed slow noise. The sums are kept for several ρ, so
that one can be chosen in hindsight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, divide, matrix_product, root
from ...core.regression import Rows

_MEMORIES = 2.0 ** np.arange(9)  # in rows
_POLES = np.exp(-1 / _MEMORIES)
_KERNEL_POLE = 0.7
# The model is used if its best pole is this many standard deviations from white noise.
_SIGNIFICANT = 3.0
# In a short record the fit absorbs a share of the slow noise, and a few memories show the rest only
# roughly. These multiples of that share, and of memory/rows, were set by measuring the coverage.
_FOR_ABSORBED, _FOR_FEW_MEMORIES = 5.0, 15.0
_MOST_ABSORBED = 3.0  # of what is left; this bounds the harm of rounding
_ROUNDING = 4.0


class NoiseSums(NamedTuple):
    """Sums over rows k and earlier rows l. ψ and e are in units of their peaks, lest they overflow.

    Attributes:
        last: Each output's last residual.
        recent: For each pole ρ, the filtered e, e² and s.
        recent_scaled: For each pole, the filtered sψ.
        recent_score: ψe, filtered by the kernel.
        lagged: Σρᵏ⁻ˡeₖeₗ, its variance in white noise, and what it would be for a = 1.
        modelled: Σρ^|k − l| sₖsₗψₖψₗᵀ.
        kernel: The kernel's estimate of the variance.
        pointwise: Σe²ψψᵀ, with the products of different outputs at one time.
        separate: The same without those products.
        unseen: Σψψᵀ over rows that the fit passes through, whose noise cannot be seen.
        misfit: Σe².
        samples: The number of residuals.
    """

    column_peaks: Float[Array, " q"]
    residual_peak: Scalar
    last: Float[Array, " m"]
    recent: Float[Array, "3 poles m"]
    recent_scaled: Float[Array, "poles m q"]
    recent_score: Float[Array, " q"]
    lagged: Float[Array, "3 poles"]
    modelled: Float[Array, "poles q q"]
    kernel: Float[Array, "q q"]
    pointwise: Float[Array, "q q"]
    separate: Float[Array, "q q"]
    unseen: Float[Array, "q q"]
    misfit: Scalar
    samples: Scalar

    @classmethod
    def empty(cls, like: Rows) -> "NoiseSums":
        (m, q), poles = like.regressor.shape, len(_POLES)
        shapes = q, (), m, (3, poles, m), (poles, m, q), q, (3, poles), (poles, q, q)
        shapes += ((q, q),) * 4 + ((), ())
        return cls(*(jnp.zeros(shape, like.output.dtype) for shape in shapes))

    def added(
        self, rows: Rows, residual: Float[Array, " m"], weight: Float[Array, " m"], kept: Scalar
    ) -> "NoiseSums":
        """Add a row. `weight` is 1/(1 + leverage), and `kept` is the share of the past to keep."""
        seen: Bool[Array, " m"] = rows.filled & (weight > 0)
        residual = jnp.where(seen, residual, 0)
        past = self._rescaled(
            jnp.maximum(self.column_peaks, jnp.abs(rows.regressor).max(axis=0)),
            jnp.maximum(self.residual_peak, jnp.abs(residual).max()),
            kept,
        )
        psi, e = divide(rows.regressor, past.column_peaks), divide(residual, past.residual_peak)
        scale = jnp.where(seen, jnp.abs(e - past.last), 0)
        values, scaled = jnp.stack([e, e**2, scale])[:, None], scale[:, None] * psi
        scores = e[:, None] * psi
        score, poles = scores.sum(axis=0), _POLES.astype(e.dtype)[:, None]
        cross = _outer(scaled, past.recent_scaled).sum(axis=1)
        near, own = _outer(score, past.recent_score), _outer(score, score)
        return past._replace(
            last=jnp.where(seen, e, past.last),
            recent=np.stack([poles, poles**2, poles**2]) * (past.recent + values),
            recent_scaled=poles[:, None] * (past.recent_scaled + scaled),
            recent_score=_KERNEL_POLE * (past.recent_score + score),
            lagged=past.lagged + (values * past.recent).sum(axis=2),
            modelled=past.modelled + cross + cross.mT,
            kernel=past.kernel + own + near + near.T,
            pointwise=past.pointwise + own,
            separate=past.separate + _outer(scores, scores).sum(axis=0),
            unseen=past.unseen + _outer((1 - weight[:, None]) ** 4 * psi, psi).sum(axis=0),
            misfit=past.misfit + (e**2).sum(),
            samples=past.samples + seen.sum(dtype=e.dtype),
        )

    def variances(
        self, bread: Float[Array, "q n"], inverse: Float[Array, "q q"], filtered: bool
    ) -> tuple[Float[Array, " n"], Scalar]:
        """The variance of Σψe along each column of `bread`, and the variance of e.

        `inverse` is that of the Gram matrix. All are in units of the peaks.
        """

        def along(meat: Float[Array, "q q"]) -> Float[Array, " n"]:
            return (bread * matrix_product(meat, bread)).sum(axis=0)

        noise, (best, amount) = divide(self.misfit, self.samples), self._model(filtered)
        pointwise, modelled = along(self.pointwise), amount * along(self.modelled[best])
        if len(self.last) > 1:
            # Outputs are taken to share as much of their slow noise as they do of all their noise.
            modelled *= jnp.maximum(divide(pointwise, along(self.separate)), 1)
        absorbed = divide(amount * (inverse * self.modelled[best]).sum(), self.misfit)
        allowance = 1 + _FOR_ABSORBED * jnp.clip(absorbed, 0, _MOST_ABSORBED)
        memory = jnp.asarray(_MEMORIES, noise.dtype)[best] * (amount > 0)
        allowance += _FOR_FEW_MEMORIES * divide(memory * len(self.last), self.samples)
        variance = jnp.maximum(along(self.kernel), pointwise + allowance * modelled)
        # Nearly dependent columns cancel in these sums, and what is lost must not narrow the error.
        largest = self.kernel + self.pointwise + allowance * jnp.abs(amount * self.modelled[best])
        terms = (jnp.abs(bread) * root(jnp.diagonal(largest))[:, None]).sum(axis=0)
        rounding = _ROUNDING * jnp.finfo(noise.dtype).eps * terms**2
        return jnp.maximum(variance, 0) + jnp.abs(noise * along(self.unseen)) + rounding, noise

    def _model(self, filtered: bool) -> tuple[Array, Scalar]:
        """The index of the best pole, and the model's factor a, which is 0 for white noise."""
        products, chance, expected = self.lagged
        evidence = divide(products, root(chance))
        slow, alternating = evidence.max() > _SIGNIFICANT, evidence[0] < -_SIGNIFICANT
        # The closest fit. The strongest evidence would lean towards too long a memory.
        best = jnp.argmax(divide(products, root(expected)))
        # An equation's filter takes a band out of the noise, so it seems quicker than it is.
        best = jnp.where(slow, jnp.minimum(best + filtered, len(_POLES) - 1), 0)
        return best, jnp.where(slow | alternating, divide(products, expected)[best], 0)

    def _rescaled(
        self, column_peaks: Float[Array, " q"], residual_peak: Scalar, kept: Scalar
    ) -> "NoiseSums":
        """Convert the sums to the units of new peaks, and weight the past by `kept`."""
        columns = divide(self.column_peaks, column_peaks)
        e = divide(self.residual_peak, residual_peak)
        pairs = kept * _outer(columns, columns)
        scores, powers = pairs * e**2, jnp.stack([e, e**2, e])[:, None]
        return NoiseSums(
            column_peaks,
            residual_peak,
            e * self.last,
            powers[:, None] * self.recent,
            e * columns * self.recent_scaled,
            e * columns * self.recent_score,
            jnp.stack([kept, kept**2, kept])[:, None] * powers**2 * self.lagged,
            scores * self.modelled,
            scores * self.kernel,
            scores * self.pointwise,
            scores * self.separate,
            pairs * self.unseen,
            kept * e**2 * self.misfit,
            kept * self.samples,
        )


def _outer(a: Float[Array, "*a q"], b: Float[Array, "*b q"]) -> Float[Array, "*ab q q"]:
    return a[..., :, None] * b[..., None, :]

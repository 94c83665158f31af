"""Standard errors for correlated and uneven noise, as a multiple of an estimator's own.

The multiple is that of least squares on the same rows, whose covariance is the sandwich
(Σψψᵀ)⁻¹ Var(Σψe) (Σψψᵀ)⁻¹. The outer factors are its bread, and `noise_sums` has the middle one.
All is kept in constant memory. For a whole record, `fitting.uncertainty` estimates the same matrix.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.numerics import Scalar, divide, matrix_product, root
from ...core.regression import Estimate, Rows
from ...information import Triangle
from .monitor import predictable, residuals
from .noise_sums import NoiseSums

CovType = Literal["nonrobust", "HAC"] | None

# With fewer residuals than this, the errors are never made smaller than those for white noise.
_FEWEST_TO_NARROW = 50
_CLIPPED = 3.0  # times the RMS residual, for an estimator that follows changes


def is_hac(cov_type: Any) -> bool:
    """Whether `cov_type` is "HAC". An unknown one is refused."""
    if not isinstance(cov_type, str | None) or cov_type not in (None, "nonrobust", "HAC"):
        raise InputError(f'cov_type must be None, "nonrobust" or "HAC", not {cov_type!r}')
    return cov_type == "HAC"


class Sandwich(NamedTuple):
    """What `cov_type="HAC"` keeps.

    Attributes:
        companion: Least squares on the same rows. A restart does not empty it.
        sums: The sums for Var(Σψe).
        theta: The estimator's latest estimate, from which the next residual is taken.
        known: 1 for each parameter of `theta` that has a finite standard error.
    """

    companion: Triangle
    sums: NoiseSums
    theta: Float[Array, " q"]
    known: Float[Array, " q"]

    @classmethod
    def empty(cls, like: Rows) -> "Sandwich":
        zeros = jnp.zeros(like.parameters, like.output.dtype)
        return cls(Triangle.empty(like), NoiseSums.empty(like), zeros, zeros)

    def added(
        self, estimator: AbstractEstimator, rows: Rows, dt: Scalar, after: Estimate
    ) -> "Sandwich":
        """Add a row, which has brought the estimate to `after`."""
        weight = estimator.past_weight()
        kept = jnp.ones_like(dt) if weight is None else weight**dt
        rows, after, kept = jax.lax.stop_gradient((rows, after, kept))
        past = self.companion.faded(kept)
        companion, swept = jax.lax.scan(Triangle.with_row, past, rows.augmented)
        # To the companion, a change of θ that the estimator has followed would be slow noise.
        own = predictable(rows, self.known > 0)
        residual = jnp.where(own, residuals(rows, self.theta), swept.rest[:, 0])
        residual *= root(swept.weight)
        if estimator.follows_changes:
            # Clip outliers, as the rows between a jump and its detection would count for good.
            sums = self.sums
            limit = _CLIPPED * root(divide(sums.misfit, sums.samples)) * sums.residual_peak
            settled = (sums.samples >= _FEWEST_TO_NARROW) & (limit > 0)
            residual = jnp.where(settled, jnp.clip(residual, -limit, limit), residual)
        sums = self.sums.added(rows, residual, swept.weight, kept)
        # w − ψᵀθ̂ is not the noise if θ̂ has no error of its own, and so may be far from converged,
        # or if it is not least squares on these rows.
        compensated = estimator.is_filtered and not estimator.follows_changes
        if after.stderr is None or estimator.nonlinearity is not None or compensated:
            return self._replace(companion=companion, sums=sums)
        known = jnp.isfinite(after.stderr)
        return Sandwich(companion, sums, after.theta, known.astype(self.known.dtype))

    def widening(self, estimator: AbstractEstimator, estimate: Estimate) -> Float[Array, " n"]:
        """The factor on each standard error for white noise. To `grad` it is a constant."""
        theta, held = estimate.theta, False
        if (bounds := estimator.bounds(theta)) is not None:
            held = (theta == bounds.lower) | (theta == bounds.upper)
        if bounds is None and estimator.nonlinearity is None:
            inverse = bread = self.companion.inverse()
            spread = jnp.diagonal(inverse)
        else:
            inverse, bread, spread = self._bread(estimator.nonlinearity, theta, held)
        # Each parameter is taken in the unit that makes its variance 1 in white noise of size 1.
        peaks = self.sums.column_peaks[:, None]
        bread = divide(bread, root(spread)) * peaks
        inverse = peaks * inverse * peaks.T
        variance, noise = self.sums.variances(bread, inverse, estimator.is_filtered)
        ratio = root(divide(variance, noise))
        if estimator.is_filtered:  # its own errors are not those for white residuals
            stderr = root(variance) * root(spread) * self.sums.residual_peak
            ratio = divide(stderr, jnp.asarray(estimate.stderr))
        wide_only = estimator.is_filtered or estimator.follows_changes
        least = wide_only | (self.sums.samples < _FEWEST_TO_NARROW)
        unknown = held | (spread == 0) | (noise == 0) | ~jnp.isfinite(ratio)
        return jax.lax.stop_gradient(jnp.where(unknown, 1, jnp.maximum(ratio, least)))

    def _bread(
        self, nonlinearity: Any, theta: Float[Array, " n"], held: Bool[ArrayLike, "*#n"]
    ) -> tuple[Float[Array, "q q"], Float[Array, "q n"], Float[Array, " n"]]:
        """The matrices that turn Σψe into the errors of ψ's coefficients and into those of θ̂.

        They differ by a nonlinearity, and by the parameters that are `held` on a bound. Last is
        θ̂'s variance in white noise of size 1.
        """
        slopes = jax.jacfwd(nonlinearity or (lambda theta: theta))(theta)
        slopes, rows = jax.lax.stop_gradient(jnp.where(held, 0, slopes)), self.companion.as_rows()
        free = Rows(matrix_product(rows.regressor, slopes), rows.output)
        inverse = Triangle.empty(free).added(free).inverse()
        bread = matrix_product(slopes, inverse)
        return (bread[:, None] * slopes).sum(axis=2), bread, jnp.diagonal(inverse)

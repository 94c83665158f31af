"""The covariance of least-squares estimates when the residuals are correlated.

With an autoregressive model of the residuals as Σ, it is (XᵀX)⁻¹ XᵀΣX (XᵀX)⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg

from .least_squares import COLLINEAR, column_sizes
from .sequences import filtered

EVIDENCE = 16.0
"""χ² for four standard deviations."""

_BEYOND_DOUBT = 0.3  # of the squared misfit; slow noise hardly ever gives up so much
_LONGEST_MEMORY = 30  # the autoregression's order
_ROWS_A_COEFFICIENT = 10
_NOT_WHITE = 10.83  # χ² that white noise passes once in a thousand records
_CORRECTIONS = 3
_DIFFERENCES, _THEIR_GAIN = 4, 70**0.5
# The RMS of the smaller 90% of normal values, which leaves out the corners of a signal.
_KEPT, _KEPT_RMS = 0.9, 0.7893
_AMPLE_ROWS = 100_000  # in a longer record the fit absorbs too little noise to matter


@dataclass(frozen=True, eq=False)
class Spread:
    """Square roots R of covariances RRᵀ. Errors of derived values stay accurate in this form."""

    white: Float[np.ndarray, "q directions"]
    actual: Float[np.ndarray, "q directions"]
    correlated: bool


def accumulate(
    factor: Float[np.ndarray, "earlier q+1"], rows: Float[np.ndarray, "rows q+1"]
) -> Float[np.ndarray, "kept q+1"]:
    """The triangular factor of [regressor, target], which is all that white noise calls for."""
    return np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))


def white_spread(
    factor: Float[np.ndarray, "kept q+1"], count: int
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " q"], float]:
    """The covariance's root for white noise, that for noise of size 1, θ and the misfit."""
    sizes = column_sizes(factor[:, :-1])
    left, singular, right = np.linalg.svd(factor[:, :-1] / sizes, full_matrices=False)
    seen = singular > COLLINEAR * singular.max(initial=0.0)
    inverse = right[seen].T / singular[seen] / sizes[:, None]
    theta = inverse @ (left[:, seen].T @ factor[:, -1])
    misfit = float(np.linalg.norm(factor[:, -1] - factor[:, :-1] @ theta))
    spare = count - seen.sum()
    return inverse * (misfit / np.sqrt(spare) if spare > 0 else np.nan), inverse, theta, misfit


def spread(
    factor: Float[np.ndarray, "kept q+1"],
    count: int,
    regressor: Float[np.ndarray, "rows q"],
    target: Float[np.ndarray, " rows"],
    *,
    shared_error: bool,
) -> Spread:
    """The spread from `count` rows with this factor. The rows at hand show the correlation.

    `shared_error` says that the noise of one sample has been subtracted from every target.
    """
    white, inverse, theta, misfit = white_spread(factor, count)
    residual = target - regressor @ theta
    exact = misfit <= COLLINEAR * np.linalg.norm(factor[:, -1])
    order = 0 if exact else _order(_lagged_products(residual), len(residual))
    actual, basis = white, regressor @ inverse
    if order:
        noise = _projected_noise(basis * np.sqrt(count / len(target)), residual, order)
        values, vectors = np.linalg.eigh(noise)
        actual = inverse @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    if shared_error:
        actual = np.column_stack([actual, white @ basis.sum(axis=0)])
    return Spread(white, actual, correlated=order > 0)


def noise_level(signal: Float[np.ndarray, " rows"]) -> float:
    """The standard deviation of its white part."""
    rough = np.abs(np.diff(signal[np.isfinite(signal)], _DIFFERENCES))
    if not rough.size:
        return 0.0
    kept = rough[rough <= np.quantile(rough, _KEPT)]
    return float(np.sqrt(np.mean(kept**2)) / _KEPT_RMS / _THEIR_GAIN)


def is_evident(residual: Float[np.ndarray, " rows"], share: float, most: float) -> bool:
    """Whether a richer model, which leaves this share of the squared misfit, is truly better."""
    if not share < most:
        return False
    return share < _BEYOND_DOUBT or -independent_rows(residual) * np.log(share) > EVIDENCE


def is_correlated(residual: Float[np.ndarray, " rows"]) -> bool:
    return _order(_lagged_products(residual), len(residual)) > 0


def independent_rows(residual: Float[np.ndarray, " rows"]) -> float:
    """How many rows of white noise would tell as much of a slow signal as these do."""
    sums = _lagged_products(residual)
    if not (order := _order(sums, len(residual))):
        return len(residual)
    polynomial, innovation = _autoregression(sums[: order + 1])
    return len(residual) * min(sums[0] * polynomial.sum() ** 2 / innovation, 1.0)


def _lagged_products(residual: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " lags"]:
    rows = len(residual)
    lags = range(min(_LONGEST_MEMORY, rows // _ROWS_A_COEFFICIENT) + 1)
    return np.array([residual[k:] @ residual[: rows - k] for k in lags])


def _autoregression(sums: Float[np.ndarray, " lags"]) -> tuple[Float[np.ndarray, " lags"], float]:
    """Yule and Walker's polynomial, and its innovation in the units of `sums`."""
    polynomial = np.append(1.0, -linalg.solve_toeplitz(sums[:-1], sums[1:]))
    return polynomial, float(polynomial @ sums)


def _order(sums: Float[np.ndarray, " lags"], rows: int) -> int:
    """Akaike's order, or 0 unless there is firm evidence against white noise."""
    if len(sums) < 2 or not sums[0] > 0:
        return 0
    orders = np.arange(1, len(sums))
    innovations = np.array([_autoregression(sums[: order + 1])[1] for order in orders])
    evidence = rows * np.log(sums[0] / np.maximum(innovations, np.finfo(float).eps * sums[0]))
    if np.max(evidence - (orders - 1) * np.log(rows)) < _NOT_WHITE:
        return 0
    return int(orders[np.argmax(evidence - 2 * orders)])


def _projected_noise(
    basis: Float[np.ndarray, "rows k"], residual: Float[np.ndarray, " rows"], order: int
) -> Float[np.ndarray, "k k"]:
    """QᵀΣQ for an orthonormal Q.

    The fit has absorbed the very noise that matters, the part along Q, so the residual understates
    it. What a first Σ says was absorbed is added back, and Σ is fitted again.
    """
    rows = len(residual)
    observed = _lagged_products(residual)[: order + 1]
    coloured = _colour(basis, observed / rows)
    for _ in range(_CORRECTIONS if rows < _AMPLE_ROWS else 0):
        # With H = QQᵀ, the absorbed part is HΣ + ΣH − HΣH = QSᵀ + SQᵀ.
        half = coloured - basis @ (basis.T @ coloured) / 2
        absorbed = [
            np.vdot(basis[k:], half[: rows - k]) + np.vdot(half[k:], basis[: rows - k])
            for k in range(order + 1)
        ]
        corrected = observed + absorbed
        if np.linalg.eigvalsh(linalg.toeplitz(corrected))[0] <= 0:
            break
        coloured = _colour(basis, corrected / rows)
    return basis.T @ coloured


def _colour(
    columns: Float[np.ndarray, "rows k"], covariances: Float[np.ndarray, " lags"]
) -> Float[np.ndarray, "rows k"]:
    """Σ × columns, where Σ continues these autocovariances as their autoregression does."""
    polynomial, _ = _autoregression(covariances)
    # The covariances from lag 0 on are the impulse response of this filter.
    numerator = np.convolve(polynomial, covariances)[: len(covariances)]
    forwards = filtered(numerator, polynomial, columns)
    backwards = filtered(numerator, polynomial, columns[::-1])[::-1]
    return forwards + backwards - covariances[0] * columns

"""The covariance of least-squares estimates when the residuals are correlated or uneven.

With an autoregressive model of the residuals as Σ, it is (XᵀX)⁻¹ XᵀΣX (XᵀX)⁻¹. For rows that
arrive one at a time, `drivers.sampled.sandwich` estimates the same covariance in constant memory.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ..core.blocks import blocks, gathered
from .arrays import Column, Columns, Polynomial
from .difference import filtered
from .least_squares import COLLINEAR, condensed, inverse_root, solve, unexplained
from .significance import BEYOND_DOUBT, CERTAIN, EVIDENCE

LONGEST_MEMORY = 30
"""The highest order of a noise model, whose cost grows with the square of that."""
_ROWS_A_COEFFICIENT = 10  # with fewer, an autoregression follows the noise
_NOT_WHITE = 10.83  # the χ² that white noise passes once in a thousand records
_AMPLE_ROWS = 100_000  # in a longer record the fit absorbs too little noise to matter

Root = Float[np.ndarray, "q directions"]
"""A square root R of a covariance RRᵀ. Errors of derived values stay accurate in this form."""
Factor = Float[np.ndarray, "kept q+1"]
"""[regressor, target], or the triangle of its QR factorisation, which has the same products."""


class Covariance(NamedTuple):
    root: Root
    correlated: bool


def accumulate(factor: Factor, rows: Columns) -> Factor:
    """Add rows of [regressor, target] to a triangular factor."""
    return condensed([rows], factor)


def white_root(factor: Factor, count: int) -> Root:
    """The covariance of least squares on `count` rows, if their residuals are white."""
    root, misfit = inverse_root(factor[:, :-1]), unexplained(factor[:, :-1], factor[:, -1])
    spare = count - root.shape[1]
    return root * (np.linalg.norm(misfit) / np.sqrt(spare) if spare > 0 else np.nan)


def covariance(
    factor: Factor, count: int, regressor: Columns, target: Column, *, shared_error: bool
) -> Covariance:
    """The covariance of least squares on `count` rows. Those at hand show the correlation.

    `shared_error` says that the noise of one sample has been subtracted from every target.
    """
    white, inverse = white_root(factor, count), inverse_root(factor[:, :-1])
    theta = solve(factor[:, :-1], factor[:, -1])
    residual, misfit = target - regressor @ theta, factor[:, -1] - factor[:, :-1] @ theta
    exact = np.linalg.norm(misfit) <= COLLINEAR * np.linalg.norm(factor[:, -1])
    order = 0 if exact else _order(residual)
    actual, to_basis = white, inverse
    if not exact and (loudness := _loudness(regressor, to_basis, residual, order)) is not None:
        inverse = inverse @ loudness
        actual = inverse * np.linalg.norm(misfit) / np.sqrt(count - inverse.shape[1])
    if order:
        noise = _projected_noise(
            regressor, to_basis * np.sqrt(count / len(target)), residual, order
        )
        values, vectors = np.linalg.eigh(noise)
        actual = inverse @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    if shared_error:
        actual = np.column_stack([actual, white @ (regressor.sum(axis=0) @ to_basis)])
    return Covariance(actual, correlated=order > 0)


def noise_along(basis: Columns, residual: Column, variance: float) -> tuple[Columns, bool]:
    """One signal's part of QᵀΣQ, and whether its noise is correlated.

    `basis` has its rows of an orthonormal Q. `variance` serves if the noise is white.
    """
    order, same = _order(residual), np.eye(basis.shape[1])
    noise = _projected_noise(basis, same, residual, order) if order else variance * basis.T @ basis
    loudness = _loudness(basis, same, residual, order)
    return noise if loudness is None else loudness @ noise @ loudness, order > 0


def noise_level(signal: Column) -> float:
    """The standard deviation of a signal's white part, from its fourth differences."""
    rough = np.abs(np.diff(signal[np.isfinite(signal)], 4))
    if not rough.size:
        return 0.0
    # The largest tenth may be the signal's corners. The rest of normal values have an RMS of
    # 0.7893, and fourth differences multiply a variance by 70.
    kept = rough[rough <= np.quantile(rough, 0.9)]
    return float(np.sqrt(np.mean(kept**2) / 70) / 0.7893)


def is_evident(residual: Column, share: float, most: float) -> bool:
    """Whether a richer model's share of the squared misfit is under `most`, and not by chance."""
    if not share < most:
        return False
    return share < BEYOND_DOUBT or -independent_rows(residual) * np.log(share) > EVIDENCE


def is_correlated(residual: Column) -> bool:
    return _order(residual) > 0


def independent_rows(residual: Column) -> float:
    """How many rows of white noise would tell as much of a slow signal as these do."""
    if not (order := _order(residual)):
        return len(residual)
    sums = _lagged_products(residual, order)
    polynomial, innovation = _autoregression(sums)
    return len(residual) * min(sums[0] * polynomial.sum() ** 2 / innovation, 1.0)


def _lagged_products(residual: Column, most: int) -> Float[np.ndarray, " lags"]:
    return np.array([residual[k:] @ residual[: len(residual) - k] for k in range(most + 1)])


def _autoregression(sums: Float[np.ndarray, " lags"]) -> tuple[Polynomial, float]:
    """Yule and Walker's polynomial for these autocovariances, and its innovation's variance."""
    polynomial = np.append(1.0, -scipy.linalg.solve_toeplitz(sums[:-1], sums[1:]))
    return polynomial, float(polynomial @ sums)


def _order(residual: Column) -> int:
    """Akaike's order for an autoregression, or 0 with no firm evidence against white noise."""
    rows = len(residual)
    sums = _lagged_products(residual, min(LONGEST_MEMORY, rows // _ROWS_A_COEFFICIENT))
    if len(sums) < 2 or not sums[0] > 0:
        return 0
    orders = np.arange(1, len(sums))
    innovations = np.array([_autoregression(sums[: order + 1])[1] for order in orders])
    evidence = rows * np.log(sums[0] / np.maximum(innovations, np.finfo(float).eps * sums[0]))
    if np.max(evidence - (orders - 1) * np.log(rows)) < _NOT_WHITE:
        return 0
    return int(orders[np.argmax(evidence - 2 * orders)])


def _loudness(
    regressor: Columns, to_basis: Root, residual: Column, order: int
) -> Float[np.ndarray, "k k"] | None:
    """White's widening along an orthonormal basis, if the noise is louder in the telling rows.

    Koenker's test decides that, from the correlation of the squared innovations with the leverage.
    """
    if len(residual) <= max(to_basis.shape[1], CERTAIN**2):  # too few rows to pass the test
        return None
    polynomial = _autoregression(_lagged_products(residual, order))[0] if order else np.ones(1)
    power = np.convolve(residual, polynomial, "valid") ** 2
    regressor, parts = regressor[order:], blocks(len(power))
    squares = ((regressor[rows] @ to_basis) ** 2 for rows in parts)
    leverage = gathered((one.sum(axis=1) for one in squares), len(power))
    scatter = power.std() * leverage.std() * np.sqrt(len(power))
    if not (power - power.mean()) @ (leverage - leverage.mean()) > CERTAIN * scatter:
        return None
    grams = np.zeros((2, to_basis.shape[1], to_basis.shape[1]))
    for rows in parts:
        basis = regressor[rows] @ to_basis
        grams += basis.T @ basis, basis.T @ (basis * power[rows, None])
    weighted, vectors = np.linalg.eigh(grams[1] / power.mean())
    plain = np.diag(vectors.T @ grams[0] @ vectors)
    ratios = np.divide(weighted, plain, out=np.ones_like(plain), where=plain > COLLINEAR)
    return (vectors * np.sqrt(np.maximum(ratios, 1.0))) @ vectors.T


def _projected_noise(
    regressor: Columns, to_basis: Root, residual: Column, order: int
) -> Float[np.ndarray, "k k"]:
    """The noise's covariance along the orthonormal basis Q = regressor @ to_basis, which is QᵀΣQ.

    The fit has absorbed the very noise that matters, the part along Q, so the residual understates
    it. What a first Σ says was absorbed is added back, and Σ is fitted again, three times over.
    """
    rows = len(residual)
    observed = _lagged_products(residual, order)
    if rows >= _AMPLE_ROWS:
        sums = np.zeros(to_basis.shape)
        for index, one in enumerate(to_basis.T):  # a column at a time, to save memory
            sums[:, [index]] = regressor.T @ _colour(regressor @ one[:, None], observed / rows)
        return to_basis.T @ sums
    basis = regressor @ to_basis
    coloured = _colour(basis, observed / rows)
    for _ in range(3):
        # With H = QQᵀ, the absorbed part is HΣ + ΣH − HΣH = QSᵀ + SQᵀ.
        half = coloured - basis @ (basis.T @ coloured) / 2
        absorbed = [
            np.vdot(basis[k:], half[: rows - k]) + np.vdot(half[k:], basis[: rows - k])
            for k in range(order + 1)
        ]
        corrected = observed + absorbed
        if np.linalg.eigvalsh(scipy.linalg.toeplitz(corrected))[0] <= 0:
            break
        coloured = _colour(basis, corrected / rows)
    return basis.T @ coloured


def _colour(columns: Columns, covariances: Float[np.ndarray, " lags"]) -> Columns:
    """Σ × columns, where Σ continues these autocovariances as their autoregression does."""
    polynomial, _ = _autoregression(covariances)
    # The covariances from lag 0 on are the impulse response of this filter.
    numerator = np.convolve(polynomial, covariances)[: len(covariances)]
    coloured = filtered(numerator, polynomial, columns)
    coloured += filtered(numerator, polynomial, columns[::-1])[::-1]
    coloured -= covariances[0] * columns
    return coloured

"""The errors of least squares on a filtered equation, whose residuals are far from white.

Two measures are taken. One adds noise like the record's own and sees how far the estimates move,
which shows their bias too. The other reads the residuals, and so sees a disturbance or a misfit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....fitting.least_squares import COLLINEAR, column_sizes
from ....fitting.uncertainty import noise_level
from ....models import Equation
from .filtering import Filtered, filtered

Values = Float[np.ndarray, " q"]

_COSINES, _CLEARLY = 16, 2.0
# The residuals hold more than noise if they say of a parameter this many times what noise would.
_DISTURBED = 9.0
# Noise swamps a parameter if, without the noise in ψ, its variance would be this many times more.
_SWAMPED, _ALL_NOISE = 2.0, 0.999


class Solved(NamedTuple):
    """Least squares on all the usable rows.

    Attributes:
        influence: what each row's residual has added to the error of θ.
        white: the standard errors if the residuals were white.
    """

    theta: Values
    residuals: Float[np.ndarray, "rows equations"]
    influence: Float[np.ndarray, "rows q"]
    white: Values


class Errors(NamedTuple):
    """Those of plain least squares: its `scatter`, and its `bias` from noise on the outputs.

    Attributes:
        noise_share: how much of the residuals' power that noise accounts for.
        disturbed: whether the residuals plainly hold something slower than that noise.
        swamped: the parameters for which noise passes for most of the excitation.
    """

    theta: Values
    scatter: Values
    bias: Values
    white: Values
    noise_share: float
    disturbed: bool
    swamped: Bool[np.ndarray, " q"]

    @property
    def unbiased(self) -> bool:
        """Whether least squares is near enough to θ for its residuals to say anything."""
        return not (self.swamped | (np.abs(self.bias) > self.scatter)).any()

    @property
    def total(self) -> Values:
        return np.hypot(self.scatter, self.bias)


def solved(rows: Filtered) -> Solved:
    rows = rows[np.isfinite(rows).all(axis=(1, 2))]
    regressor, target = rows[..., :-1].reshape(-1, rows.shape[2] - 1), rows[..., -1]
    sizes = column_sizes(regressor)
    inverse = np.linalg.pinv(regressor / sizes, rcond=COLLINEAR) / sizes[:, None]
    theta = inverse @ target.ravel()
    residuals = target - rows[..., :-1] @ theta
    influence = (inverse.reshape(len(theta), *target.shape) * residuals).sum(axis=2).T
    spare = max(residuals.size - len(theta), 1)
    white = np.linalg.norm(inverse, axis=1) * np.linalg.norm(residuals) / spare**0.5
    return Solved(theta, residuals, influence, white)


def errors_of(
    equation: Equation,
    table: Float[np.ndarray, "rows 1+signals"],
    rows: Filtered,
    pairs: int,
) -> Errors:
    """`rows` is the equation on this table. The noise is tried in `pairs` of opposite sign."""
    fit, random = solved(rows), np.random.default_rng(0)
    outputs = [1 + equation.signals.index(name) for name in equation.form.outputs]
    levels = np.zeros(table.shape[1])
    levels[outputs] = [noise_level(table[:, column]) for column in outputs]
    # After a resumption `rows` knows more of the past, so the trials need a like start.
    clean = filtered(equation, table, {})[0]
    base, shifts, powers, readings, grams = solved(clean), [], [], [], []
    for _ in range(pairs if levels.any() else 0):
        noise = levels * random.standard_normal(table.shape)
        noisy = [filtered(equation, table + sign * noise, {})[0] for sign in (1, -1)]
        shifts += [solved(one).theta - base.theta for one in noisy]
        added = (noisy[0] - clean) @ np.append(base.theta, -1)
        alone = solved(np.concatenate([clean[..., :-1], added[..., None]], axis=2))
        powers.append(np.sum(alone.residuals**2))
        readings.append(_from_residuals(alone.influence))
        grams.append(_gram((noisy[0] - noisy[1]) / 2))
    scatter, bias = _from_residuals(fit.influence), np.zeros_like(fit.theta)
    noise_power, power = np.mean(powers or [0.0]), np.sum(base.residuals**2)
    disturbed, swamped = False, np.zeros(len(bias), bool)
    if noise_power > 0:
        # A fast signal can pass for noise, but there cannot be more than the residuals hold.
        share = min(power / noise_power, 1.0)
        bias, variance = share * np.mean(shifts, axis=0), share * np.var(shifts, axis=0)
        # The residuals overstate what white noise does, so only their clear excess counts.
        expected = share * np.mean(np.square(readings), axis=0)
        slow = (scatter**2 > _DISTURBED * expected).any()
        scatter = np.sqrt(variance + np.maximum(scatter**2 - _CLEARLY * expected, 0))
        # A slow filter lets through few independent values of the noise, so take the worst trial.
        swamped = _inflation(_gram(rows), share * np.array(grams)).max(axis=0) > _SWAMPED
        disturbed = bool(slow and not swamped.any())
    noise_share = noise_power / power if power else 1.0
    return Errors(fit.theta, scatter, bias, fit.white, noise_share, disturbed, swamped)


def _gram(rows: Filtered) -> Float[np.ndarray, "q q"]:
    regressor = rows[np.isfinite(rows).all(axis=(1, 2)), :, :-1].reshape(-1, rows.shape[2] - 1)
    return regressor.T @ regressor


def _inflation(
    gram: Float[np.ndarray, "q q"], noise: Float[np.ndarray, "trials q q"]
) -> Float[np.ndarray, "trials q"]:
    """By what factor each parameter's variance grows if noise does not count as excitation."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    energies, axes = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = energies > len(gram) * np.finfo(float).eps * energies.max()
    whitening = axes[:, kept] / np.sqrt(energies[kept]) / sizes[:, None]
    shares, mixes = np.linalg.eigh(whitening.T @ noise @ whitening)
    parts = (whitening @ mixes) ** 2
    grown = parts / (1 - np.minimum(shares, _ALL_NOISE))[:, None]
    return grown.sum(axis=2) / np.maximum(parts.sum(axis=2), 1e-300)


def _from_residuals(influence: Float[np.ndarray, "rows q"]) -> Values:
    """The power of the influence at low frequencies, which is the variance of its sum.

    Cosines have no edges, at which the noise of a derivative would count in full. Time runs at the
    pace at which the influence comes, so that a short excitation gets its share of them.
    """
    energy = np.cumsum(influence**2, axis=0)
    if not len(energy):
        return np.zeros(influence.shape[1])
    window = max(len(energy) // (8 * _COSINES), 1)
    knots = np.unique(np.append(np.arange(0, len(energy), window), len(energy) - 1))
    variances = []
    for column, spent in zip(influence.T, energy.T, strict=True):
        pace = np.interp(np.arange(len(spent)), knots, spent[knots] / (spent[-1] or 1))
        sums = [np.cos(np.pi * number * pace) @ column for number in range(1, _COSINES + 1)]
        variances.append(2 * np.mean(np.square(sums)))
    return np.sqrt(variances)

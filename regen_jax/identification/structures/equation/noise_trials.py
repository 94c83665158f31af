"""What noise does to least squares on a filtered equation, found by adding more of it.

The estimator's own errors allow for noise on the outputs, but for too little of a slow disturbance
or a wrong term. Those show in a whole record, as more power at low frequencies than the added noise
leaves there. The same trials give the errors by which a bandwidth is chosen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....fitting.arrays import Values
from ....fitting.least_squares import inverse_root, solve
from ....fitting.significance import SIGNIFICANT
from ....fitting.uncertainty import accumulate, noise_level, white_root
from ....models import Equation
from .filtering import Filtered, Table, filtered, least_squares, usable

_COSINES = 16  # the degrees of freedom of a variance; more would reach beyond low frequencies
_BY_CHANCE = 2.0  # times its mean, which such a variance passes once in a hundred
_SWAMPED = 2.0  # the growth of a variance if noise is half of what seems to be excitation


class Errors(NamedTuple):
    """The estimate `theta` of plain least squares, and its errors.

    Attributes:
        scatter: The standard errors, from the noise and from what else the residuals hold.
        bias: How far the noise on the outputs has moved the estimate.
        white: The standard errors if the residuals were white.
        noise_share: How much of the residuals' power that noise accounts for.
        disturbed: Whether the residuals plainly hold something slower than that noise.
        swamped: The parameters for which noise passes for most of the excitation.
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


def errors_of(equation: Equation, table: Table, rows: Filtered, pairs: int) -> Errors:
    """The errors for these `rows` of the table, from so many `pairs` of noises of opposite sign."""
    theta, white, slow, _ = _examined(rows)
    outputs = [1 + equation.signals.index(name) for name in equation.form.outputs]
    levels, random = np.zeros(table.shape[1]), np.random.default_rng(0)
    levels[outputs] = [noise_level(table[:, column]) for column in outputs]
    # After a resumption `rows` knows more of the past, so the trials need a like start.
    clean = filtered(equation, table, {})[0]
    base, _, _, power = _examined(clean)

    shifts, of_noise, grams = [], [], []
    for _ in range(pairs if levels.any() else 0):
        noise = levels * random.standard_normal(table.shape)
        plus, minus = (filtered(equation, table + sign * noise, {})[0] for sign in (1, -1))
        shifts += [least_squares(plus) - base, least_squares(minus) - base]
        residuals = (plus - clean) @ np.append(base, -1)
        of_noise.append(_examined(np.concatenate([clean[..., :-1], residuals[..., None]], axis=2)))
        grams.append(_gram((plus - minus) / 2))
    noise_power = float(np.mean([one.power for one in of_noise] or [0.0]))
    noise_share = noise_power / power if power else 1.0
    if not noise_power > 0:
        never = np.zeros(len(theta), bool)
        return Errors(theta, np.sqrt(slow), 0 * theta, white, noise_share, False, never)

    # A fast signal can pass for noise, but there cannot be more than the residuals hold.
    share = min(power / noise_power, 1.0)
    # The cosines overstate what filtered white noise does, so only their clear excess counts.
    expected = share * np.mean([one.variance for one in of_noise], axis=0)
    variance = share * np.var(shifts, axis=0) + np.maximum(slow - _BY_CHANCE * expected, 0)
    # A slow filter lets through few independent values of the noise, so take the worst trial.
    swamped = _inflation(_gram(rows), share * np.array(grams)).max(axis=0) > _SWAMPED
    disturbed = bool((slow > SIGNIFICANT**2 * expected).any() and not swamped.any())
    bias = share * np.mean(shifts, axis=0)
    return Errors(theta, np.sqrt(variance), bias, white, noise_share, disturbed, swamped)


class _Examined(NamedTuple):
    """θ, its errors for white residuals, its variance as they show it, and their sum of squares."""

    theta: Values
    white: Values
    variance: Values
    power: float


def _examined(rows: Filtered) -> _Examined:
    """Least squares, with θ's variance as the power of the residuals' effect at low frequencies.

    Cosines have no edges, at which the noise of a derivative would count in full. Time runs at the
    pace at which the effect's energy comes, so that a short excitation gets its share of them.
    """
    rows, columns = usable(rows), rows.shape[2]
    if not len(rows):
        zeros = np.zeros(columns - 1)
        return _Examined(zeros, zeros, zeros, 0.0)
    stacked = rows.reshape(-1, columns)
    factor = accumulate(stacked[:0], stacked)
    theta, root = solve(factor[:, :-1], factor[:, -1]), inverse_root(factor[:, :-1])
    white_errors = np.linalg.norm(white_root(factor, len(stacked)), axis=1)
    regressor, residuals = rows[..., :-1], rows @ np.append(-theta, 1)
    effects = root @ (np.einsum("req,re->rq", regressor, residuals) @ root).T

    index, variances = np.arange(len(rows)), []
    knots = np.union1d(index[:: max(len(rows) // (8 * _COSINES), 1)], index[-1])
    for effect, energy in zip(effects, np.cumsum(effects**2, axis=1), strict=True):
        pace = np.interp(index, knots, energy[knots] / (energy[-1] or 1))
        sums = [np.cos(np.pi * number * pace) @ effect for number in range(1, _COSINES + 1)]
        variances.append(2 * np.mean(np.square(sums)))
    return _Examined(theta, white_errors, np.array(variances), float(np.sum(residuals**2)))


def _gram(rows: Filtered) -> Float[np.ndarray, "q q"]:
    regressor = usable(rows).reshape(-1, rows.shape[2])[:, :-1]
    return regressor.T @ regressor


def _inflation(
    gram: Float[np.ndarray, "q q"], noise: Float[np.ndarray, "trials q q"]
) -> Float[np.ndarray, "trials q"]:
    """The factor by which each parameter's variance grows if noise does not count as excitation."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    energies, axes = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = energies > len(gram) * np.finfo(float).eps * energies.max()
    whitening = axes[:, kept] / np.sqrt(energies[kept]) / sizes[:, None]
    shares, mixes = np.linalg.eigh(whitening.T @ noise @ whitening)
    parts = (whitening @ mixes) ** 2
    grown = parts / np.maximum(1 - shares, 1e-3)[:, None]  # finite, if a direction is all noise
    return grown.sum(axis=2) / np.maximum(parts.sum(axis=2), np.finfo(float).tiny)

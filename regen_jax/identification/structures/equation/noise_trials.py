"""What noise does to least squares on a filtered equation, found by adding more of it.

The estimator's own errors allow for noise on the outputs, but for too little of a slow disturbance
or a wrong term. Those show in a whole record, as more power at low frequencies than the added noise
leaves there. The same trials give the errors by which a bandwidth is chosen.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ....core.blocks import blocks
from ....equations.algebra import product_of, symbols_of
from ....fitting.arrays import Values
from ....fitting.least_squares import condensed, inverse_root, solve
from ....fitting.significance import SIGNIFICANT
from ....fitting.uncertainty import accumulate, noise_level, white_root
from ....models import Equation
from .filtering import Filtered, Table, filtered, filtered_blocks, stacked

_COSINES = 16  # the degrees of freedom of a variance; more would reach beyond low frequencies
_NODES = 48  # a polynomial through so many follows the last cosine to ten digits
_BY_CHANCE = 2.0  # times its mean, which such a variance passes once in a hundred
_SWAMPED = 2.0  # the growth of a variance if noise is half of what seems to be excitation
# Even a short record is split, as its many large arrays would each be fetched from the system.
_blocks = functools.partial(blocks, fewest=1)

Noise = Iterable[Table]
"""What one trial adds to each block of a table."""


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


def noises_for(equation: Equation, table: Table, count: int) -> Iterator[Noise]:
    """Noises as loud as that on the table's outputs. They are drawn as they are read."""
    outputs = [1 + equation.signals.index(name) for name in equation.form.outputs]
    levels, random = np.zeros(table.shape[1]), np.random.default_rng(0)
    levels[outputs] = [noise_level(table[:, column]) for column in outputs]
    for _ in range(count if levels.any() else 0):
        yield (levels * random.standard_normal(table[rows].shape) for rows in _blocks(len(table)))


def errors_of(
    equation: Equation,
    table: Table,
    noises: Iterable[Noise],
    rows: Filtered | None = None,
    resumed: bool = False,
) -> Errors:
    """The errors for the table's filtered `rows`, from adding and subtracting each noise."""
    # After a resumption `rows` knows more of the past, so the trials need a like start.
    clean = filtered(equation, table, {})[0] if rows is None or resumed else rows
    rows = clean if rows is None else rows
    theta, white, slow, _ = examined = _examined(rows, rows[..., -1])
    base, _, _, power = examined if clean is rows else _examined(clean, clean[..., -1])
    shifts, of_noise, grams = [], [], []
    for noise in noises:
        moved, residuals, gram = _trial(equation, table, clean, base, noise)
        shifts += [one - base for one in moved]
        of_noise.append(_examined(clean, residuals))
        grams.append(gram)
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
    gram = np.sum([_gram(rows[part]) for part in _blocks(len(rows))], axis=0)
    swamped = _inflation(gram, share * np.array(grams)).max(axis=0) > _SWAMPED
    disturbed = bool((slow > SIGNIFICANT**2 * expected).any() and not swamped.any())
    bias = share * np.mean(shifts, axis=0)
    return Errors(theta, np.sqrt(variance), bias, white, noise_share, disturbed, swamped)


def _trial(
    equation: Equation, table: Table, clean: Filtered, theta: Values, noise: Noise
) -> tuple[list[Values], Float[np.ndarray, "rows equations"], Float[np.ndarray, "q q"]]:
    """θ with a noise added and subtracted, what it adds to the residuals, and its Gram matrix."""
    parts, linear = _blocks(len(table)), _is_linear_in_outputs(equation)

    def noisy(change: np.ufunc, noise: Noise) -> Iterator[Filtered]:
        tables = map(change, (table[rows] for rows in parts), noise)
        return filtered_blocks(equation, tables)

    sides = list(map(noisy, (np.add, np.subtract), [noise] if linear else itertools.tee(noise)))
    factors, gram = [np.zeros((0, len(theta) + 1))] * 2, np.zeros((len(theta), len(theta)))
    residuals = np.empty(clean.shape[:2])
    for rows, plus, *others in zip(parts, *sides, strict=True):
        added = plus - clean[rows]
        minus = clean[rows] - added if linear else others[0]
        factors = list(map(accumulate, factors, (stacked(plus), stacked(minus))))
        residuals[rows] = np.tensordot(added, np.append(theta, -1), 1)
        gram += _gram(added if linear else (plus - minus) / 2)
    return [solve(one[:, :-1], one[:, -1]) for one in factors], residuals, gram


def _is_linear_in_outputs(equation: Equation) -> bool:
    """Whether opposite noises change the filtered rows by opposite amounts."""
    form = equation.form
    may_be_held = set(form.outputs) & set(equation.inputs or ())
    return not may_be_held and all(
        channel == product_of(symbol)
        for channel in form.channels
        for symbol in symbols_of(channel)
        if symbol.name in form.outputs
    )


class _Examined(NamedTuple):
    """θ, its errors for white residuals, its variance as they show it, and their sum of squares."""

    theta: Values
    white: Values
    variance: Values
    power: float


def _examined(rows: Filtered, target: Float[np.ndarray, "rows equations"]) -> _Examined:
    """Least squares for a target, with θ's variance as the residuals' effect at low frequencies."""
    columns = np.empty(rows.shape[::-1])  # NumPy is quick only along a long last axis
    columns[:-1], columns[-1] = rows.T[:-1], target.T
    if not (known := np.isfinite(columns).all(axis=(0, 1))).all():
        columns = columns.compress(known, axis=2)
    (_, equations, width), count = rows.shape, int(known.sum())
    if not count:
        zeros = np.zeros(width - 1)
        return _Examined(zeros, zeros, zeros, 0.0)
    factor = condensed(columns[..., part].reshape(width, -1).T for part in _blocks(count))
    theta, root = solve(factor[:, :-1], factor[:, -1]), inverse_root(factor[:, :-1])
    white_errors = np.linalg.norm(white_root(factor, count * equations), axis=1)
    weights, effects = np.append(-theta, 1), columns[:-1, 0]
    for part in _blocks(count):
        pulls = np.einsum(
            "qer,er->qr", columns[:-1, :, part], np.tensordot(weights, columns[..., part], 1)
        )
        effects[:, part] = root @ (root.T @ pulls)
    variances = 2 * np.mean(_cosine_sums(effects) ** 2, axis=1)
    power = float(np.sum((factor @ weights) ** 2))
    return _Examined(theta, white_errors, variances, power)


def _cosine_sums(effects: Float[np.ndarray, "q rows"]) -> Float[np.ndarray, "q cosines"]:
    """Σ effect · cos(kπ·pace) for k = 1, 2, …, where the pace goes from 0 to 1.

    Cosines have no edges, at which the noise of a derivative would count in full. The pace is the
    share of the effect's energy that has come, so that a short excitation gets its share of them.
    It is a line over each segment of rows, in which the cosines are interpolated from a few nodes.
    """
    count = effects.shape[1]
    length = max(count // (8 * _COSINES), 1)
    knots, nodes = np.union1d(np.arange(0, count, length), count - 1), chebpts1(_NODES)
    end = count - count % length if length > _NODES else 0  # later rows are their own nodes
    places = np.arange(0, end, length)[:, None] + (nodes + 1) / 2 * (length - 1)
    places, sums = np.append(places, np.arange(end, count)), []
    for effect in effects:
        energy = np.cumsum(np.add.reduceat(effect**2, np.append(0, knots[:-1] + 1)))
        pace = np.interp(places, knots, energy / (energy[-1] or 1))
        weights = np.append(effect[:end].reshape(-1, length) @ _shares(length), effect[end:])
        sums.append(weights @ chebvander(np.cos(np.pi * pace), _COSINES)[:, 1:])
    return np.array(sums)


@functools.lru_cache(maxsize=1)
def _shares(length: int) -> Float[np.ndarray, "length nodes"]:
    """The share of each node in the value at each row of a segment."""
    rows, nodes = np.linspace(-1, 1, length), chebpts1(_NODES)
    return chebvander(rows, _NODES - 1) @ np.linalg.inv(chebvander(nodes, _NODES - 1))


def _gram(rows: Filtered) -> Float[np.ndarray, "q q"]:
    both = stacked(rows)
    return (both.T @ both)[:-1, :-1]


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

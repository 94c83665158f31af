"""Choosing the bandwidth of an equation's filter from a record."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ....core.arguments import argument
from ....core.errors import InputError
from ....fitting.uncertainty import noise_level
from ....models import Equation
from ....records.record import Record
from .filtering import Table
from .noise_trials import errors_of, noises_for

# The candidates run from 3 radians in the whole record, by when a filter has started up, to half a
# radian in a step, which the samples can still resolve. The errors change little within this ratio.
_SLOWEST, _FASTEST, _RATIO = 3.0, 0.5, 1.6
_BLIND = 0.05  # radians in a step, for rows that determine nothing
_MOST_CANDIDATES, _MOST_ROWS, _PAIRS = 25, 65_536, 4  # to bound the time

OPENING_ROWS = 1000
"""A stream's bandwidth is chosen from at least so many rows, half of them after the first move."""
_LONGEST_WAIT = 20_000  # rows
_MOVED = 8.0  # times the noise; two readings at rest differ by less, in any wait of that length


def with_bandwidth(equation: Equation, bandwidth: Any) -> Equation:
    with jax.enable_x64(True):
        return replace(equation, bandwidth=bandwidth)


def chosen_bandwidth(equation: Equation, table: Table) -> float:
    """The bandwidth with the least product of the parameters' relative errors, to two digits.

    The errors are those of `errors_of`, with its bias, and the change to the neighbouring
    candidates. That shows what noise does not: a slow drift, or the limits of the samples. The
    compensated estimator's own errors would favour a fast filter, behind which they miss a misfit.
    """
    table = _liveliest(table[np.isfinite(table).all(axis=1)])
    steps = np.diff(table[:, 0])
    if not (steps > 0).any():
        raise InputError(f"there are too few rows to choose a filter: give {argument('bandwidth')}")
    step = np.median(steps[steps > 0])
    lowest = _SLOWEST / (step * len(steps))
    count = int(np.log(_FASTEST / step / lowest) / np.log(_RATIO)) + 1
    count = np.clip(count, 3, _MOST_CANDIDATES)
    candidates = np.geomspace(min(lowest, _BLIND / step), _FASTEST / step, count)

    trials = (with_bandwidth(equation, bandwidth) for bandwidth in candidates)
    noises = list(map(list, noises_for(equation, table, _PAIRS)))
    found = [errors_of(one, table, noises) for one in trials]
    theta = np.array([one.theta for one in found])
    swamped = np.array([one.swamped for one in found])
    errors = np.array([np.hypot(one.scatter, one.bias) for one in found])
    changes = np.pad(np.diff(theta, axis=0) ** 2, ((1, 1), (0, 0)), mode="edge")
    squares = errors**2 + (changes[1:] + changes[:-1]) / 2
    # A filter that is still starting up at the record's end gives zeros, with no error at all.
    seen = (errors > 0).any(axis=0)
    usable = (errors[:, seen] > 0).all(axis=1) & seen.any()
    squares, theta, swamped = (x[usable][:, seen] for x in (squares, theta, swamped))
    # Noise shrinks the estimates, and their errors with them, so only relative errors will do.
    scores = np.where(swamped, 0, np.log(squares / (squares + theta**2))).sum(axis=1)
    best = candidates[usable][np.argmin(scores)] if usable.any() else _BLIND / step
    return float(f"{best:.2g}")


def rows_to_choose_from(opening: Record) -> int:
    """How many rows of a stream to wait for. The noise of an idle plant shows no bandwidth."""
    if len(opening) < OPENING_ROWS:
        return OPENING_ROWS
    opening = opening.take(slice(_LONGEST_WAIT))
    signals, rows = opening.table()[:, 1:], np.flatnonzero(opening.complete)
    noise = np.array([noise_level(column[:OPENING_ROWS]) for column in signals.T])
    moved = rows[(np.abs(signals[rows] - signals[rows[:1]]) > _MOVED * noise).any(axis=1)]
    wanted = moved[0] + OPENING_ROWS // 2 if moved.size else _LONGEST_WAIT
    return int(np.clip(wanted, OPENING_ROWS, _LONGEST_WAIT))


def _liveliest(table: Table) -> Table:
    """The table or, if it is long, the stretch in which the signals vary most."""
    if len(table) <= _MOST_ROWS:
        return table
    starts = np.linspace(0, len(table) - _MOST_ROWS, 2 * len(table) // _MOST_ROWS).astype(int)
    spreads = np.array([table[first : first + _MOST_ROWS, 1:].std(axis=0) for first in starts])
    shares = np.divide(spreads, spreads.max(axis=0), out=np.zeros_like(spreads), where=spreads > 0)
    first = starts[np.argmax(shares.sum(axis=1))]
    return table[first : first + _MOST_ROWS]

"""Choosing an equation's bandwidth from a record."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from ....core.arguments import argument
from ....core.errors import InputError
from ....models import Equation
from .errors import errors_of
from .filtering import filtered

# The candidates run from this many radians in the whole record, to this many in one step.
_SLOWEST, _FASTEST, _RATIO = 3.0, 0.5, 1.6
_MOST_CANDIDATES, _MOST_ROWS = 24, 65_536
# For rows that determine nothing: a filter that is well within what the samples resolve.
_BLIND = 0.05


def with_bandwidth(equation: Equation, bandwidth: float) -> Equation:
    with jax.enable_x64(True):
        return dataclasses.replace(equation, bandwidth=bandwidth)


def chosen_bandwidth(equation: Equation, table: Float[np.ndarray, "rows 1+signals"]) -> float:
    """The one with the least product of the parameters' relative errors, to two digits.

    Beside what `errors_of` finds, an error includes the change to the neighbouring candidates. That
    shows what noise does not: a slow drift, or the limits of the samples and of the fast filter.
    """
    table = _liveliest(table[np.isfinite(table).all(axis=1)])
    steps = np.diff(table[:, 0])
    if not (steps > 0).any():
        raise InputError(f"there are too few rows to choose a filter: give {argument('bandwidth')}")
    step = np.median(steps[steps > 0])
    lowest = _SLOWEST / (step * len(steps))
    count = int(np.clip(np.log(_FASTEST / step / lowest) / np.log(_RATIO), 2, _MOST_CANDIDATES)) + 1
    candidates = np.geomspace(min(lowest, _BLIND / step), _FASTEST / step, count)
    found = []
    for bandwidth in candidates:
        trial = with_bandwidth(equation, bandwidth)
        found.append(errors_of(trial, table, filtered(trial, table, {})[0], pairs=4))
    theta, errors = (np.array([getattr(one, name) for one in found]) for name in ("theta", "total"))
    changes = np.pad(np.diff(theta, axis=0) ** 2, ((1, 1), (0, 0)), mode="edge")
    squares = errors**2 + (changes[1:] + changes[:-1]) / 2
    seen = (errors > 0).any(axis=0)
    # A filter that is still starting up at the record's end gives zeros, with no error at all.
    usable = (errors[:, seen] > 0).all(axis=1) & seen.any()
    # Noise shrinks the estimates, and their errors with them, so only relative errors will do.
    squares, sizes = (x[usable][:, seen] for x in (squares, theta**2))
    swamped = np.array([one.swamped for one in found])[usable][:, seen]
    scores = np.where(swamped, 0, np.log(squares / (squares + sizes))).sum(axis=1)
    best = candidates[usable][np.argmin(scores)] if usable.any() else _BLIND / step
    return float(f"{best:.2g}")


def _liveliest(table: Float[np.ndarray, "rows 1+signals"]) -> Float[np.ndarray, "kept 1+signals"]:
    """Of a long record, the stretch in which the signals vary most."""
    if len(table) <= _MOST_ROWS:
        return table
    starts = np.linspace(0, len(table) - _MOST_ROWS, 2 * len(table) // _MOST_ROWS).astype(int)
    spreads = np.array([table[first : first + _MOST_ROWS, 1:].std(axis=0) for first in starts])
    shares = np.divide(spreads, spreads.max(axis=0), out=np.ones_like(spreads), where=spreads > 0)
    first = starts[np.argmax(np.where(spreads > 0, shares, 0).sum(axis=1))]
    return table[first : first + _MOST_ROWS]

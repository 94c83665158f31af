"""State-variable filters sʲ/A(s), solved exactly on steps of any length.

Over one step the signal is a straight line, so x[k+1] = Φ(hₖ)x[k] + g[k] holds with no error.
Stacked over the rows, that recurrence is a banded triangular system, which LAPACK solves.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import get_lapack_funcs

from ...models.samples import Hold

_BLOCK_ROWS = 8192  # keeps the banded matrix small, whatever the record's length
_TAYLOR_TERMS = 20  # 1/20! is below the rounding error, for a matrix whose norm is at most 1
_FACTORIALS = np.array([[float(math.factorial(k))] for k in range(_TAYLOR_TERMS)])
_NEGLIGIBLE = 1e-150  # a decayed state is set to zero before it turns subnormal, which is slow


def between_rows(
    values: Float[np.ndarray, "rows channels"], hold: Hold
) -> Float[np.ndarray, "rows-1 2 channels"]:
    """Each channel's value at the beginning and at the end of each step."""
    begin = values[1:] if hold == "previous" else values[:-1]
    end = values[:-1] if hold == "next" else values[1:]
    return np.stack([begin, end], axis=1)


def filter_states(
    denominator: Float[np.ndarray, " order+1"],
    steps: Float[np.ndarray, " rows-1"],
    signals: Float[np.ndarray, "rows-1 2 channels"],
    kicks: Mapping[int, Float[np.ndarray, "order channels"]],
    cuts: Bool[np.ndarray, " rows-1"] | None = None,
) -> Float[np.ndarray, "rows order channels"]:
    """sʲ/A(s) of each channel, for j from 0 up, where A is monic with its highest power first.

    The state starts from zero. `kicks` maps a row to what is added to the state there. Nothing
    carries over a step that is marked in `cuts`, so the state starts from zero again.
    """
    order, channels = len(denominator) - 1, signals.shape[-1]
    # In a unit of time that suits the filter, all of its states have a like size.
    rate = max(rate_of(denominator), 1 / (steps.sum() or 1.0))
    cuts = np.zeros(len(steps), bool) if cuts is None else cuts
    scaled = denominator / rate ** np.arange(order + 1)
    units = (rate ** np.arange(-order, 0.0))[:, None]

    states = np.zeros((len(steps) + 1, order, channels))
    for row, kick in kicks.items():
        states[row] = kick / units
    for first in range(0, len(steps), _BLOCK_ROWS):
        block = slice(first, first + _BLOCK_ROWS)
        part = states[first : block.stop + 1]
        _advance(scaled, rate * steps[block], signals[block], cuts[block], part)
    states *= units
    return states


def rate_of(denominator: Float[np.ndarray, " order+1"]) -> float:
    """About the size of the fastest pole."""
    return float(np.max(np.abs(denominator[1:]) ** (1 / np.arange(1, len(denominator)))))


def low_pass(bandwidth: float, order: int) -> Float[np.ndarray, " order+1"]:
    """(s + λ)ⁿ."""
    return np.poly(np.full(order, -bandwidth))


def mirrored(denominator: Float[np.ndarray, " order+1"]) -> Float[np.ndarray, " order+1"]:
    """A stable filter with the same size of frequency response."""
    poles = np.roots(denominator)
    if poles.real.max() <= 0:
        return denominator
    return np.poly(-np.abs(poles.real) + 1j * poles.imag).real


def _advance(
    denominator: Float[np.ndarray, " order+1"],
    steps: Float[np.ndarray, " rows-1"],
    signals: Float[np.ndarray, "rows-1 2 channels"],
    cuts: Bool[np.ndarray, " rows-1"],
    states: Float[np.ndarray, "rows order channels"],
) -> None:
    """Overwrite `states`, which holds the first state and any later kicks, with the solution."""
    rows, order, channels = states.shape
    lengths, which = np.unique(np.where(cuts, 0.0, steps), return_inverse=True)
    transition, forcing = _discretise(denominator, lengths)
    states[1:] += forcing[which] @ signals

    i, j = np.indices((order, order))
    bands = np.zeros((len(lengths) + 1, order, 2 * order))  # the last row leads to no other
    bands[:-1, j, order + i - j] = -transition
    banded = bands[np.append(np.where(cuts, -1, which), -1)].reshape(rows * order, 2 * order).T
    solve: Any = get_lapack_funcs("tbtrs", dtype=float)
    solution, _ = solve(banded, states.reshape(rows * order, channels), uplo="L", diag="U")
    solution[np.abs(solution) < _NEGLIGIBLE] = 0.0
    states[:] = solution.reshape(states.shape)


def _discretise(
    denominator: Float[np.ndarray, " order+1"], steps: Float[np.ndarray, " steps"]
) -> tuple[Float[np.ndarray, "steps order order"], Float[np.ndarray, "steps order 2"]]:
    """Φ for each step, and the response to the signal's values at the step's two ends."""
    order = len(denominator) - 1
    generator = np.eye(order + 2, k=1)  # the filter's states, then the signal and its slope
    generator[order - 1, :order] = -denominator[:0:-1]
    flow = _exponentials(generator, steps)[:, :order]
    ramp = flow[..., order + 1] / np.where(steps > 0, steps, 1.0)[:, None]
    return flow[..., :order], np.stack([flow[..., order] - ramp, ramp], axis=-1)


def _exponentials(
    matrix: Float[np.ndarray, "n n"], steps: Float[np.ndarray, " steps"]
) -> Float[np.ndarray, "steps n n"]:
    """exp(matrix × step) by scaling and squaring.

    A clock with jitter gives every row its own step. They share the matrix's powers here, which
    is many times faster than `scipy.linalg.expm` on a stack.
    """
    norm = np.linalg.norm(matrix, 1)
    squarings = np.ceil(np.log2(np.maximum(norm * steps, 1.0))).astype(int)
    powers = np.array([np.eye(len(matrix)), matrix])
    while len(powers) < _TAYLOR_TERMS:
        powers = np.concatenate([powers, powers[1:] @ powers[-1]])
    terms = powers[:_TAYLOR_TERMS].reshape(_TAYLOR_TERMS, -1) / _FACTORIALS
    weights = np.vander(steps / 2.0**squarings, _TAYLOR_TERMS, increasing=True)
    result = (weights @ terms).reshape(len(steps), *matrix.shape)
    for done in range(squarings.max()):
        unfinished = squarings > done
        root = result[unfinished]
        result[unfinished] = root @ root
    return result

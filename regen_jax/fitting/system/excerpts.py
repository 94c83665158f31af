"""A short stand-in for a long log, on which a search is affordable."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Column
from .scales import changes
from .simulator import Experiment

_ROWS, _FEWEST_EXPERIMENTS, _MOST_EXPERIMENTS = 2000, 3, 12
_SMOOTH = 0.03  # the mean squared change between the rows kept, over the output's variance
_MOVED = 0.2  # of an output's range


def excerpts(experiments: Sequence[Experiment], dynamic: bool) -> dict[int, Experiment]:
    """Some of the experiments, by number, each thinned out and cut short if need be."""
    total = sum(len(one.times) for one in experiments)
    count = np.clip(_ROWS * len(experiments) // total, _FEWEST_EXPERIMENTS, _MOST_EXPERIMENTS)
    chosen = set(np.linspace(0, len(experiments) - 1, count).round().astype(int).tolist())
    # Each input that moves, and each output, must be in some experiment.
    swings = [[np.ptp(x) + abs(x).max() for x in one.inputs.T] for one in experiments]
    readings = [np.isfinite(one.outputs).sum(axis=0) for one in experiments]
    chosen |= set(np.argmax(np.hstack([swings, readings]), axis=0).tolist())
    rows = max(_ROWS // len(chosen), _ROWS // 4)
    return {n: _shortened(experiments[n], rows, dynamic) for n in sorted(chosen)}


def _shortened(one: Experiment, rows: int, dynamic: bool) -> Experiment:
    if len(one.times) <= 1.5 * rows:
        return one
    if not dynamic:  # evenly spaced rows would make aliases of a sine
        read = np.flatnonzero(np.isfinite(one.outputs).any(axis=1))
        return one.take(np.sort(np.random.default_rng(0).permutation(read)[:rows]))
    stride = min(len(one.times) // rows, *map(_widest_stride, one.outputs.T))
    # The first row keeps its own inputs, as a start may read them. Sparse readings are all kept.
    is_kept = (np.arange(len(one.times)) - 1) % stride == 0
    for read in np.isfinite(one.outputs.T):
        is_kept |= read & (2 * read.sum() < len(read) / stride)
    kept = np.append(0, np.flatnonzero(is_kept[1:]) + 1)
    means = np.add.reduceat(one.inputs, kept) / np.diff(kept, append=len(one.times))[:, None]
    thin = one.take(kept)._replace(inputs=means)
    return thin.take(slice(max(map(_first_move, thin.outputs.T)) + 3 * rows // 2))


def _widest_stride(output: Column) -> int:
    """How many rows can be made one, with the output still smooth but for its noise."""
    read = output[np.isfinite(output)]
    lags, shares = changes(read)
    if not lags.size or not shares.any():
        return len(output)
    smooth = np.logical_and.accumulate(shares - shares[0] < _SMOOTH) & (shares[0] < 1)
    return int(lags[smooth].max(initial=1) * len(output) // len(read))


def _first_move(output: Column) -> int:
    """The row by which the output has left the level at which it began."""
    swing = np.nan_to_num(np.fmax.accumulate(output) - np.fmin.accumulate(output))
    return int(np.argmax(swing >= _MOVED * swing[-1]))

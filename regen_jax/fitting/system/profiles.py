"""Checking the standard errors by profile likelihood.

Slopes describe the cost only near its minimum. If the log shows nothing of a mode, the fit lends
that mode to the noise, and then its parameters seem well determined. So each doubtful parameter is
moved ever further and held there while the others are fitted again.
"""

import numpy as np

from ..arrays import Column
from ..significance import SIGNIFICANT
from .descent import Descent, Points
from .errors import Errors, Uncertainty

_DISTANCES = 4, 8, 16, 32, 64  # in standard errors
_PRECISE = 0.01  # a relative error within which no cost is far from quadratic
_ANY_FIT = 0.3  # a rise in cost that a misfit of a few slow swings allows, and that rejects nothing


def profiled(descent: Descent, best: Points, errors: Errors) -> Uncertainty:
    """The parameters' uncertainty, with each direction added in which it was far too small."""
    descent, (root, loose) = descent.with_budget(), errors.parameters
    stderr, values = errors.parameters.stderr, best.values[0, : len(root)]
    for index in np.flatnonzero(
        np.isfinite(stderr) & (stderr > _PRECISE * np.abs(values))
    ).tolist():
        for side in (1, -1):
            if Uncertainty(root, loose).stderr[index] > _DISTANCES[1] * stderr[index]:
                break
            path = _path(descent, best, errors, index, side)
            far = (path[-1] - best.values[0])[: len(root), None]
            if len(path) > len(_DISTANCES):
                loose = np.hstack([loose, far])
            elif len(path) > 2:
                far *= np.sqrt(2) / SIGNIFICANT  # the edge is between this distance and the next
                lacking = 1 - np.sum((root[index] / far[index]) ** 2)
                root = np.hstack([root, far * np.sqrt(max(lacking, 0))])
    return Uncertainty(root, loose)


def _path(descent: Descent, best: Points, errors: Errors, index: int, side: int) -> list[Column]:
    """The best fit, and the fit at each distance up to the first that the log rejects."""
    root, stderr = errors.parameters.root, errors.parameters.stderr[index]
    spread, entry = descent.simulator.spread, len(descent.simulator.layout.free) + index
    is_held = np.arange(len(descent.low)) == entry
    rise = (SIGNIFICANT * stderr / errors.white[index]) ** 2 / descent.simulator.readings.sum()
    path = [best.values[0]]
    move = np.zeros_like(path[0])
    move[: len(root)] = side * _DISTANCES[0] * root @ root[index] / stderr
    for _ in _DISTANCES if rise < _ANY_FIT else ():
        value = path[-1][index] + move[index]
        if not descent.low[entry] < value < descent.high[entry]:
            break
        low, high = (np.where(is_held, value, edge) for edge in (descent.low, descent.high))
        held = descent.changed(low=low, high=high, linear=descent.linear & ~is_held)
        tried = np.array([path[-1] + move, path[-1]])
        tried[:, index] = value
        start = held.at(np.clip(tried, spread(low), spread(high))).best(1)
        found = held.descend(start, 20, rise / 30)
        if not (found.cost < best.cost[0] + np.log1p(rise)).any():
            break
        path.append(found.values[0])
        move = path[-1] - path[0]
    return path

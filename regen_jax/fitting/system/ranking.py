"""Choosing among fits that are equally good, and finding those that are worth a mention."""

import numpy as np

from ...core.errors import InputError
from ..arrays import Column, Columns, Mask
from ..significance import EVIDENCE, SEARCHED, SUGGESTIVE
from .descent import Descent, Points
from .simulator import Candidates, Experiment
from .starts import Starts

TIED = 1e-3
"""The χ² between two fits that are the same but for the simulation's error."""
_MOST_OTHERS = 3
_BETWEEN_ROWS = 0.0, 0.27, 0.62  # shares of a step, of which no simple multiple is whole


def contenders(descent: Descent, starts: Starts, found: Points) -> Candidates:
    """Those of a search's minima that may be the best when polished, in their plainest form."""
    margin = max(EVIDENCE / descent.simulator.readings.sum(), 0.05)
    near = found[_within(descent, found, margin)]
    if near.strain.max() > 2 * near.strain.min():
        aliased = np.array([_is_aliased(descent, one) for one in near.values])
        near = near if aliased.all() else near[~aliased]
    spread = descent.simulator.spread
    turn = 2 * np.pi / spread(starts.sizes)
    is_phase = spread(np.isin(starts.names, list(starts.balances.phases)))
    wrapped = near.values - is_phase * turn * np.round(near.values / turn)
    values = _if_tied(descent, near.values, wrapped) if is_phase.any() else near.values
    # The sign of a width or of a frequency may make no difference.
    for index in np.flatnonzero(((values < 0) & ~is_phase & ~spread(descent.linear))[0]):
        if index < len(starts.layout.parameters):
            turned = np.where(np.arange(len(turn)) == index, abs(values[:1]), values[:1])
            values = np.vstack([_if_tied(descent, values[:1], turned), values])
    return values[np.sort(np.unique(values, axis=0, return_index=True)[1])]


def ranked(descent: Descent, starts: Starts, points: Points) -> Points:
    """The best first. Of exact ties, the one that the user most likely means.

    That is the nearest to a guess, or else the one with the slowest sines and the fewest negative
    values. Like terms of a formula are then in rising order, and a chain's first rate is its
    fastest, as a drug is absorbed faster than it is cleared.
    """
    points = points.best(len(points))
    if not len(points):
        raise InputError("the system cannot be simulated accurately with the values that fit best")
    simulator, layout, free = descent.simulator, starts.layout, len(starts.layout.free)
    tied = _within(descent, points, TIED / simulator.readings.sum())
    values = points.values[:, : len(layout.parameters)] * starts.sizes[free:]
    distance = np.nansum(np.abs(points.values - simulator.spread(starts.guess)), axis=1)
    is_phase = np.isin(layout.parameters, list(starts.balances.phases))
    powers = starts.balances.powers_in_angles(layout.parameters)
    angles = np.prod(np.abs(np.where(is_phase, 1.0, values))[:, None] ** powers, axis=2)
    order = -values if layout.form.states else values[:, ~descent.linear[free:]]
    keys = [
        distance.round(2) * np.isfinite(starts.guess).any(),
        *_classes(angles.sum(axis=1, keepdims=True)),
        ((values < 0) & ~is_phase).sum(axis=1),
        *_classes(np.hstack([angles, order])),
    ]
    return points[np.lexsort([*(np.where(tied, key, 0) for key in reversed(keys)), ~tied])]


def others(descent: Descent, points: Points, independent: float, stderr: Column) -> Columns:
    """The parameters of other minima that a test at 5% cannot reject, and that are far off."""
    good = _within(descent, points, SUGGESTIVE**2 / independent) & points.settled
    found = [points.values[0, : len(stderr)]]
    for one in points.values[good, : len(stderr)]:
        if all((abs(one - x) > SEARCHED * stderr + TIED * abs(x)).any() for x in found):
            found.append(one)
    return np.array(found)[1 : 1 + _MOST_OTHERS]


def _within(descent: Descent, points: Points, margin: float) -> Mask:
    """Which points cost at most this much more than the least, or are exact to all purposes."""
    simulator = descent.simulator
    error = 100 * simulator.tolerance if simulator.layout.form.states else 1e-12
    exact = points.squares.sum(axis=(1, 2)) < error**2 * simulator.readings.sum()
    return (points.cost <= points.cost.min() + margin) | exact


def _classes(values: Columns) -> Columns:
    """A row of ranks for each column, in which values that are nearly the same are tied."""
    below = values[:, None] - values > TIED * np.abs(values)
    return below.sum(axis=1).T


def _is_aliased(descent: Descent, candidate: Column) -> bool:
    """Whether the outputs swing between the rows, as the alias of a slower cycle does."""
    finer = []
    for one in descent.simulator.experiments:
        steps = np.outer(np.diff(one.times, append=one.times[-1]), _BETWEEN_ROWS)
        inputs, outputs = (np.repeat(x, len(_BETWEEN_ROWS), axis=0) for x in one[1:])
        finer.append(Experiment((one.times[:, None] + steps).ravel(), inputs, outputs * np.nan))
    simulator = descent.simulator.changed(experiments=finer)
    outputs = [x[:, : len(simulator.readings)] for _, x in simulator.trace(candidate)]
    fine, coarse = (
        sum(np.abs(np.diff(x[::stride], axis=0)).sum(axis=0) for x in outputs)
        for stride in (1, len(_BETWEEN_ROWS))
    )
    return bool(np.any(fine > 2 * coarse))


def _if_tied(descent: Descent, old: Candidates, new: Candidates) -> Candidates:
    """Each new candidate if it is within the ranges and fits as well, and else the old one."""
    low, high = map(descent.simulator.spread, (descent.low, descent.high))
    tried = descent.at(new)
    same = ((new >= low) & (new <= high)).all(axis=1) & (tried.cost < descent.at(old).cost + TIED)
    return np.where(same[:, None], tried.values, old)

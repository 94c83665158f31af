"""From a system and a whole log to its best fits: search on an excerpt, extend, and polish."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from .descent import Descent, Points
from .excerpts import excerpts
from .search import Search, is_noise
from .simulator import Candidates
from .starts import Starts

_RIVALS = 8  # minima that are carried from the search to the whole log
_WORSE = 0.5  # the rise in cost, from the excerpt to the whole, that calls for another search
_TOLERANCES = 1e-9, 1e-7, 1e-6, 1e-5  # a system that chatters, as dry friction does, needs the last
_LONG = 20_000  # rows, on which the first is not worth its time
_TRIED_STARTS = 16


class Minima(NamedTuple):
    """The best fits, the descent that they belong to, and whether the search has confirmed them."""

    descent: Descent
    points: Points
    confirmed: bool


def searched(descent: Descent, starts: Starts, progress: Callable[[float], None]) -> Minima:
    """The best few fits to all the experiments, to the search's accuracy."""
    layout, whole = descent.simulator.layout, descent.simulator.experiments
    parts = excerpts(whole, bool(layout.form.states))
    search = Search(descent.changed(experiments=list(parts.values())), starts, progress)
    search.run()
    if not len(search.minima):
        raise InputError(
            "no values were found with which the system can be simulated on this log: each "
            "diverged, or met a root, a logarithm or a quotient with no value"
        )
    confirmed, points = search.confirmed, search.minima
    descent = search.unmetered.changed(experiments=whole)
    if search.descent.simulator.rows.sum() == descent.simulator.rows.sum():
        return Minima(descent, points, confirmed)

    near = points[points.cost < points.cost[0] + _WORSE][:_RIVALS]
    values = np.vstack([_extended(descent, starts, one, list(parts)) for one in near.values])
    horizon = sum(part.times[-1] for part in parts.values())
    horizon /= sum(whole[number].times[-1] for number in parts) or 1.0
    while layout.form.states and (horizon := 4 * horizon) < 1 and horizon:
        longer = descent.changed(horizon=horizon)
        values = longer.descend(longer.at(values), 10, 1e-4).values
    extended = descent.descend(descent.at(values), 10, 1e-4).best(_RIVALS)
    if len(extended) and extended.cost[0] < points.cost[0] + _WORSE:
        untried = descent.have_no_effect(extended[:1])[0, : len(layout.parameters)].any()
        if not untried or is_noise(descent, extended[:1]):
            return Minima(descent, extended, confirmed)
    # The rest of the log holds something that the excerpt lacks.
    search = Search(descent, starts, progress)
    search.run(values)
    if not len(search.minima):
        raise InputError("the system fits the start of this log, but diverges on the rest")
    return Minima(search.unmetered, search.minima, search.confirmed)


def polished(descent: Descent, values: Candidates) -> tuple[Descent, Points]:
    """The nearest minima, with the most accurate simulation that the best one allows."""
    allowance = max(10 * descent.simulator.allowance, 200.0)
    tolerances = [*_TOLERANCES[1 if descent.simulator.rows.sum() > _LONG else 0 :]]
    while True:
        descent = descent.changed(tolerance=tolerances.pop(0), allowance=allowance)
        if (points := descent.at(values)).strain[0] < 0.5 or not tolerances:
            break
    points.damping[:] = 1e-6
    if not descent.simulator.layout.form.states:
        return descent, descent.descend(points, 400, 1e-16)
    return descent, descent.with_budget().descend(points, 100, descent.simulator.tolerance / 10)


def with_starts(descent: Descent, starts: Starts, parameters: np.ndarray) -> Candidates:
    """One candidate with these parameters, and with the starts that suit each experiment best."""
    simulator = descent.simulator
    free, count = len(simulator.layout.free), len(parameters)
    if not free:
        return parameters[None]
    low, high = (np.append(x[:free], parameters) for x in (descent.low, descent.high))
    linear = simulator.layout.linear(starts.unbounded(starts.names[:free]))
    held = descent.changed(low=low, high=high, linear=np.isin(starts.names, linear))
    values = starts.typical(simulator.experiments)
    if len(linear) < free:
        values = np.vstack([values, starts.drawn(simulator.experiments, 1, 1.0)[:_TRIED_STARTS]])
    values[:, :count] = parameters
    early = held.changed(horizon=min(max(1 / 16, 4 * free / simulator.rows.min()), 1.0))
    values = np.vstack([values, early.descend(early.at(values), 15, 1e-4).values])
    points = held.descend(held.at(values), 15, 1e-4)
    # With the parameters held, each experiment can take its starts from another candidate.
    variances = held.weights.variances(np.nanmin(points.squares, 0).sum(0), simulator.readings)
    costs = np.nan_to_num(points.squares @ np.nan_to_num(1 / variances, nan=1.0), nan=np.inf)
    own = simulator.by_run(points.values)[costs.argmin(axis=0), np.arange(costs.shape[1]), :free]
    return held.descend(held.at(np.append(parameters, own)[None]), 50, 1e-9).values


def _extended(descent: Descent, starts: Starts, fit: np.ndarray, chosen: list[int]) -> Candidates:
    """A fit to the `chosen` experiments, with starts for the others."""
    layout, whole = descent.simulator.layout, descent.simulator.experiments
    parameters, own = np.split(fit, [len(layout.parameters)])
    found = np.zeros((len(whole), len(layout.free)))
    found[chosen] = own.reshape(found[chosen].shape)
    if others := sorted(set(range(len(whole))) - set(chosen)):
        rest = descent.changed(experiments=[whole[number] for number in others])
        values = with_starts(rest, starts, parameters)
        found[others] = values[0, len(parameters) :].reshape(found[others].shape)
    return np.append(parameters, found)[None]

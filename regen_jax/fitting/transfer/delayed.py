"""The inputs as the plant feels them, after each one's dead time.

A delayed input turns its corners between the rows. Those instants are added to the rows' times, so
that it is a straight line over every step, and the filters stay exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .filters import Hold, between_rows

_SAME_INSTANT = 1e-6  # of the mean step; a corner this close to a row is at that row


class Grid(NamedTuple):
    times: Float[np.ndarray, " points"]
    """Counted from the first row."""
    rows: Int[np.ndarray, " rows"]
    """Where among the times each row is."""
    signals: Float[np.ndarray, "points-1 2 inputs"]
    """At the beginning and the end of each step."""
    values: Float[np.ndarray, "rows inputs"]
    slopes: Float[np.ndarray, "rows inputs"]
    """Of a delayed input at each row, if it ramps."""


def delayed(
    times: Float[np.ndarray, " rows"],
    inputs: Float[np.ndarray, "rows inputs"],
    delays: Float[np.ndarray, " inputs"],
    hold: Hold,
    starts: Int[np.ndarray, " trials"],
    before: Float[np.ndarray, "trials inputs"],
) -> Grid:
    """An input is NaN where it was not written, and has the value `before` ahead of each trial."""
    times, rows = times - times[0], np.arange(len(times))
    if not delays.any() and not np.isnan(inputs).any():
        return Grid(times, rows, between_rows(inputs, hold), inputs, np.zeros_like(inputs))

    paths = [_Path(times, column, hold, starts) for column in inputs.T]
    corners = np.unique(
        np.concatenate([p.corners() + d for p, d in zip(paths, delays, strict=True)])
    )
    tolerance = _SAME_INSTANT * times[-1] / len(times)
    corners = corners[(corners > 0) & (corners < times[-1])]
    places = np.searchsorted(times, corners)
    new = np.minimum(times[places] - corners, corners - times[places - 1]) > 0
    points = np.insert(times, places[new], corners[new])
    rows = rows + np.searchsorted(places[new], rows, side="right")

    middles, halves = (points[1:] + points[:-1]) / 2, np.diff(points) / 2
    trial = np.searchsorted(rows[starts], np.arange(len(points)), side="right") - 1
    nudge = -tolerance if hold == "previous" else tolerance
    signals, values, slopes = [], [], []
    for path, delay, earlier in zip(paths, delays, before.T, strict=True):
        middle, slope = path.at(middles - delay, trial[:-1], earlier)
        signals.append(np.column_stack([middle - slope * halves, middle + slope * halves]))
        value, slope = path.at(times - delay + nudge, trial[rows], earlier)
        values.append(value - slope * nudge)
        slopes.append(slope)
    values = np.where((delays == 0) & np.isfinite(inputs), inputs, np.column_stack(values))
    return Grid(points, rows, np.dstack(signals), values, np.column_stack(slopes))


class _Path:
    """One input between the rows that give it, which include the first and last of each trial."""

    def __init__(
        self,
        times: Float[np.ndarray, " rows"],
        column: Float[np.ndarray, " rows"],
        hold: Hold,
        starts: Int[np.ndarray, " trials"],
    ) -> None:
        written = np.isfinite(column)
        self._times, self._starts = times[written], times[starts]
        begin, end = between_rows(column[written, None], hold)[..., 0].T
        steps = np.diff(self._times)
        slopes = np.divide(end - begin, steps, out=np.zeros_like(steps), where=steps > 0)
        self._values, self._slopes = np.append(begin, column[written][-1]), np.append(slopes, 0.0)

    def corners(self) -> Float[np.ndarray, " corners"]:
        turns = (np.diff(self._values) != 0) | (np.diff(self._slopes) != 0)
        return np.append(self._starts, self._times[1:][turns])

    def at(
        self,
        times: Float[np.ndarray, " n"],
        trial: Int[np.ndarray, " n"],
        before: Float[np.ndarray, " trials"],
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Its values and its slopes."""
        piece = np.maximum(np.searchsorted(self._times, times, side="right") - 1, 0)
        begun, slopes = times >= self._starts[trial], self._slopes[piece]
        values = self._values[piece] + slopes * (times - self._times[piece])
        return np.where(begun, values, before[trial]), np.where(begun, slopes, 0.0)

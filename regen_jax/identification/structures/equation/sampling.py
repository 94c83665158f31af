"""The error that comes of not knowing what the signals did between rows.

A causal filter has only past rows to go by, so its path between them has an error of phase, which
passes for damping. With the whole record, a path can be drawn from both sides, which has none.
"""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from ....models import Equation
from .errors import Values, solved
from .filtering import filtered, held_signals

Table = Float[np.ndarray, "rows 1+signals"]

# The middle of the quintic through six evenly spaced values.
_MIDDLE = np.array([3, -25, 150, 150, -25, 3]) / 256
# Steps are even if the longest is at most this many times the shortest.
_EVEN = 1.25


def sampling_error(equation: Equation, table: Table) -> Values:
    """How far least squares moves if the filter is also given a value midway between the rows."""
    if not equation.form.order or len(table) < len(_MIDDLE):
        return np.zeros(len(equation.parameters))
    plain, memory = filtered(equation, table, {})
    if not memory:  # no row has a time
        return np.zeros(len(equation.parameters))
    doubled = np.full((2 * len(table), table.shape[1]), np.nan)
    doubled[::2], doubled[5:-5:2] = table, _midway(equation, table, held_signals(equation, memory))
    return solved(plain).theta - solved(filtered(equation, doubled, {})[0][::2]).theta


def _midway(equation: Equation, table: Table, held: Bool[np.ndarray, " signals"]) -> Table:
    """From the third step to the third last, and NaN where steps are uneven."""
    windows = sliding_window_view(table, len(_MIDDLE), axis=0)
    steps = np.diff(windows[:, 0])
    level = windows[..., 3 if equation.hold == "previous" else 2]
    middle = np.where(np.append(False, held), level, windows @ _MIDDLE)
    return np.where((steps.max(axis=1) <= _EVEN * steps.min(axis=1))[:, None], middle, np.nan)

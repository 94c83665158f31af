"""Whether the rows are too far apart for the motion that an equation describes.

A causal filter has only past rows to go by, so its path between them has an error of phase, which
passes for damping. The estimator's errors cover that, but cannot name it. With the whole record, a
path can be drawn from both sides, which has no such error.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool
from numpy.lib.stride_tricks import sliding_window_view

from ....core.blocks import blocks
from ....core.findings import Finding
from ....models import Equation
from ...checks.misfit import TOLERABLE_BIAS
from ..passes import Pass
from .filtering import Table, filtered, filtered_blocks, held_signals, least_squares

_MIDDLE = np.array([3, -25, 150, 150, -25, 3]) / 256  # of the quintic through six even steps
_EVEN = 1.25  # the longest of those steps over the shortest, up to which that still serves


def sampling_warnings(equation: Equation, run: Pass) -> Iterator[Finding]:
    """Warn of the parameters that move if the filter is also given values midway between rows."""
    table = run.regression.record.table_by_trial()
    if not equation.form.order or run.regression.used.sum() < len(_MIDDLE):
        return
    plain, memory = filtered(equation, table, {})
    parts, held = blocks(len(table)), held_signals(equation, memory)
    theta, stderr = least_squares(plain[rows] for rows in parts), run.last.stderr[-1]
    if (np.abs(theta - run.values) > stderr).any():
        return  # noise biases least squares here, and another path would change that bias too
    doubled = (_doubled(equation, table, rows, held) for rows in parts)
    finer = least_squares(rows[::2] for rows in filtered_blocks(equation, doubled))
    biased = np.abs(theta - finer) > np.maximum(TOLERABLE_BIAS * np.abs(theta), stderr / 2)
    if names := ", ".join(itertools.compress(equation.parameters, biased)):
        yield Finding(
            "coarse_sampling",
            f"the rows are too far apart for this motion, which biases {names}; the standard "
            "errors include that. Log faster, or for a linear plant fit a tf model",
            names=names,
        )


def _doubled(
    equation: Equation, table: Table, rows: slice, held: Bool[np.ndarray, " signals"]
) -> Table:
    """These rows of the table, each followed by the middle of the step after it."""
    first = max(rows.start - len(_MIDDLE), 0)
    around = table[first : rows.stop + len(_MIDDLE)]
    doubled = np.full((2 * len(around), table.shape[1]), np.nan)
    doubled[::2], doubled[5:-5:2] = around, _midway(equation, around, held)
    return doubled[2 * (rows.start - first) : 2 * (rows.stop - first)]


def _midway(equation: Equation, table: Table, held: Bool[np.ndarray, " signals"]) -> Table:
    """The middle of each step from the third to the third last, or NaN where steps are uneven."""
    windows = sliding_window_view(table, len(_MIDDLE), axis=0)
    steps = np.diff(windows[:, 0])
    level = windows[..., 3 if equation.hold == "previous" else 2]
    middle = np.where(np.append(False, held), level, windows @ _MIDDLE)
    return np.where((steps.max(axis=1) <= _EVEN * steps.min(axis=1))[:, None], middle, np.nan)

"""Telling a gap in time from uneven sampling."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

RECENT_STEPS = 9
GAP = 2.5
"""A step this many times the usual one is a gap, for a model that takes uneven steps."""


def usual_steps(steps: Float[np.ndarray, " steps"]) -> Float[np.ndarray, " steps"]:
    """The median of the few steps before each one, so that no later row is needed; or NaN."""
    padded = np.concatenate([np.full(RECENT_STEPS, np.nan), steps])
    recent = np.sort(sliding_window_view(padded, RECENT_STEPS)[:-1], axis=1)  # NaN sorts last
    middle = np.maximum(np.isfinite(recent).sum(axis=1) - 1, 0) // 2
    return recent[np.arange(len(steps)), middle]

"""Bringing the arrays of an older state up to the present version, by their names."""

from collections.abc import Callable, Mapping

import numpy as np

Arrays = Mapping[str, np.ndarray]


def _with_monitor(arrays: Arrays, blank: Arrays) -> Arrays:
    return {**{name: x for name, x in blank.items() if name.startswith("monitor.")}, **arrays}


# The steps that lead from each version to the next.
_STEPS: dict[int, tuple[Callable[[Arrays, Arrays], Arrays], ...]] = {1: (_with_monitor,)}


def migrated(arrays: Arrays, version: int, blank: Arrays) -> Arrays:
    """`blank` has zeros of the right shape and type for each array of the present version."""
    for older, steps in _STEPS.items():
        for step in steps if version <= older else ():
            arrays = step(arrays, blank)
    return arrays

"""Levenberg–Marquardt steps, for a fit whose trials are moved within limits as they are made."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..least_squares import column_sizes

ROUNDING = 1e-12
"""A residual this small beside the output is none."""
MOST_STEPS = 60
_DAMPINGS = (0.0, *np.logspace(-8, 2, 11))
_CONVERGED = 1e-3  # the step that remains, in standard errors
_Fit = TypeVar("_Fit", bound=Any)


def descend(
    best: _Fit,
    slopes_of: Callable[
        [_Fit], tuple[Int[np.ndarray, " moving"], Float[np.ndarray, "rows moving"]]
    ],
    at: Callable[[Float[np.ndarray, " q"]], _Fit],
    most_steps: int = MOST_STEPS,
) -> _Fit:
    """A fit has an `experiment`, `values`, a `residual` and a `cost`; `at` makes one."""
    level, exact = 0, ROUNDING**2 * np.nansum(best.experiment.output**2)
    for _ in range(most_steps):
        if best.cost <= exact:
            break
        moving, slopes = slopes_of(best)
        sizes = column_sizes(slopes)
        left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
        reachable = left.T @ best.residual
        negligible = _CONVERGED**2 * best.cost / len(best.residual)
        if reachable @ reachable <= negligible:
            break
        for level in range(max(level - 2, 0), len(_DAMPINGS)):  # noqa: B020
            shrunk = singular / (singular**2 + _DAMPINGS[level] + ROUNDING**2)
            values = best.values.copy()
            values[moving] += right.T @ (shrunk * reachable) / sizes
            if (trial := at(values)).cost < best.cost:
                break
        else:
            break
        best, gained = trial, best.cost - trial.cost
        if gained <= negligible:
            break
    return best

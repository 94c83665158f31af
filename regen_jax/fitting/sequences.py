"""Filtering and correlating evenly spaced rows.

`scipy.signal` does both, but takes longer to import than a short record takes to fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

_SHORT = 10_000  # rows

Coefficients = Sequence[float] | Float[np.ndarray, " terms"]


def filtered(
    numerator: Coefficients, denominator: Coefficients, columns: Float[np.ndarray, "rows k"]
) -> Float[np.ndarray, "rows k"]:
    """Each column through a filter that starts from rest. The denominator begins with 1."""
    rows = len(columns)
    if rows > _SHORT or not columns.size:
        return np.asarray(scipy.signal.lfilter(numerator, denominator, columns, axis=0))
    forcing = np.column_stack([np.convolve(column, numerator)[:rows] for column in columns.T])
    # The recursion is a banded triangular system, whose diagonals are the coefficients.
    solve: Any = scipy.linalg.get_lapack_funcs("tbtrs", dtype=float)
    return solve(np.tile(denominator, (rows, 1)).T, forcing, uplo="L", diag="U")[0]


def continued(
    denominator: Float[np.ndarray, " order+1"],
    past: Float[np.ndarray, " order"],
    forcing: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """The recursion's output after these `past` values of it, which have the latest first."""
    forcing = forcing.copy()
    for row in range(min(len(past), len(forcing))):
        forcing[row] -= denominator[row + 1 :] @ past[: len(past) - row]
    return filtered([1.0], denominator, forcing[:, None])[:, 0]


def correlated(
    later: Float[np.ndarray, " rows"], earlier: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " 2*rows-1"]:
    """The sums of their products at each lag, with lag 0 in the middle."""
    correlate = scipy.signal.correlate if len(later) > _SHORT else np.correlate
    return correlate(later, earlier, "full")

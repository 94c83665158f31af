"""The simulation of a difference equation, on evenly spaced rows.

This is what `scipy.signal.lfilter` does, but importing that takes half as long as a whole short
fit from the command line.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .arrays import Columns

BLOCK_ROWS = 8192
"""A recursion is solved in blocks, so that its banded matrix stays small on any record."""


def solve_recursion(bands: Columns, forcing: Columns) -> Columns:
    """Solve a lower triangular system with a unit diagonal, given its diagonals as rows.

    That is a linear recursion, in which each row follows from the few before it.
    """
    solve: Any = scipy.linalg.get_lapack_funcs("tbtrs", dtype=float)
    return solve(bands, forcing, uplo="L", diag="U")[0]


def filtered(
    numerator: ArrayLike, denominator: ArrayLike, columns: Columns, past: Columns | None = None
) -> Columns:
    """Pass each column through B(q⁻¹)/A(q⁻¹), where A begins with 1.

    Earlier inputs are zero. So are earlier outputs, unless `past` gives them, the latest first.
    """
    if not columns.size:
        return columns
    numerator, denominator = np.asarray(numerator, float), np.asarray(denominator, float)
    rows, order = len(columns), len(denominator) - 1
    past = np.zeros((order, columns.shape[1])) if past is None else past
    output = np.column_stack([np.convolve(column, numerator)[:rows] for column in columns.T])
    bands = np.tile(denominator, (min(rows, BLOCK_ROWS), 1)).T
    for first in range(0, rows, BLOCK_ROWS):
        block = output[first : first + BLOCK_ROWS]
        block[:order] -= scipy.linalg.hankel(denominator)[1 : len(block) + 1, :order] @ past
        block[:] = solve_recursion(bands[:, : len(block)], block)
        past = block[::-1][:order]
    return output

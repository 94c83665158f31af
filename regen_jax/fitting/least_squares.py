"""Batch least squares that does not depend on the units of the columns."""

import numpy as np
from jaxtyping import Float

COLLINEAR = 1e-11
"""Singular values of unit columns below this, relative to the largest, are rounding error."""


def column_sizes(matrix: Float[np.ndarray, "rows q"]) -> Float[np.ndarray, " q"]:
    """Each column's norm, or 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def solve(
    matrix: Float[np.ndarray, "rows q"], target: Float[np.ndarray, "rows *targets"]
) -> Float[np.ndarray, "q *targets"]:
    """The least-squares coefficients; the smallest such, where columns are collinear."""
    sizes = column_sizes(matrix)
    return (np.linalg.lstsq(matrix / sizes, target, rcond=COLLINEAR)[0].T / sizes).T


def unexplained(
    matrix: Float[np.ndarray, "rows q"], target: Float[np.ndarray, "rows *targets"]
) -> Float[np.ndarray, "rows *targets"]:
    """The part of the target that no combination of the columns gives."""
    return target - matrix @ solve(matrix, target)

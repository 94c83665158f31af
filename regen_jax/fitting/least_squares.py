"""Batch least squares that does not depend on the units of the columns."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from ..core.blocks import blocks
from .arrays import Columns, Mask

COLLINEAR = 1e-11
"""Singular values of unit columns below this, relative to the largest, are rounding error."""


def column_sizes(matrix: Columns) -> Float[np.ndarray, " columns"]:
    """Each column's norm, or 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def condensed(tables: Iterable[Columns], *earlier: Columns) -> Columns:
    """A triangle whose columns have the same products as those of all the tables, stacked.

    So least squares gives the same on it as on them. It may go on from an `earlier` one.
    """
    for table in tables:
        shape = sum(map(len, (*earlier, table))), table.shape[1]
        both = np.concatenate([*earlier, table], out=np.empty(shape, order="F"))  # LAPACK's order
        earlier = (np.asarray(np.linalg.qr(both, mode="r")),)
    return earlier[0]


def triangle(*columns: np.ndarray, chosen: Mask | None = None) -> Columns:
    """The `condensed` form of these columns side by side, in all rows or the `chosen` ones."""
    return condensed(
        np.column_stack([x[rows] for x in columns])[... if chosen is None else chosen[rows]]
        for rows in blocks(len(columns[0]))
    )


def solve(
    matrix: Columns, target: Float[np.ndarray, "rows *targets"], damping: float = 0.0
) -> Float[np.ndarray, "columns *targets"]:
    """The least-squares coefficients; the smallest such, where columns are collinear.

    `damping` times the squared coefficients of the unit columns is added to the misfit.
    """
    if len(blocks(len(matrix))) > 1:
        matrix, right = np.hsplit(triangle(matrix, target), [matrix.shape[1]])
        target = right.reshape(len(right), *target.shape[1:])
    sizes = column_sizes(matrix)
    matrix = matrix / sizes
    if damping:
        matrix = np.vstack([matrix, np.sqrt(damping) * np.eye(len(sizes))])
        target = np.concatenate([target, np.zeros((len(sizes), *target.shape[1:]))])
    return (np.linalg.lstsq(matrix, target, rcond=COLLINEAR)[0].T / sizes).T


def unexplained(
    matrix: Columns, target: Float[np.ndarray, "rows *targets"]
) -> Float[np.ndarray, "rows *targets"]:
    """The part of the target that no combination of the columns gives."""
    return target - matrix @ solve(matrix, target)


def inverse_root(matrix: Columns) -> Float[np.ndarray, "columns directions"]:
    """A root R of (XᵀX)⁻¹ = RRᵀ, the covariance of `solve`'s result under unit white noise.

    The directions in which the columns are collinear are left out, so XR is orthonormal.
    """
    sizes = column_sizes(matrix)
    _, singular, right = np.linalg.svd(matrix / sizes, full_matrices=False)
    seen = singular > COLLINEAR * singular.max(initial=0.0)
    return right[seen].T / singular[seen] / sizes[:, None]

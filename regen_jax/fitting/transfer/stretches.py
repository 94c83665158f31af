"""Least squares in which each stretch of rows has some coefficients to itself, such as its start.

The stretches are dealt with side by side, so a thousand trials cost no more than one long one.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

ABSORBED = 1e-9
"""A column of which less than this share is left was a combination of the others."""


@dataclass(frozen=True, eq=False)
class Stretches:
    """An orthonormal basis for the local columns in each stretch: columns = basis @ triangle."""

    firsts: Int[np.ndarray, " stretches"]
    sizes: Int[np.ndarray, " stretches"]
    basis: Float[np.ndarray, "rows k"]
    triangle: Float[np.ndarray, "stretches k k"]

    @classmethod
    def of(
        cls, columns: Float[np.ndarray, "rows k"], stretch: Int[np.ndarray, " rows"]
    ) -> "Stretches":
        """By Gram and Schmidt's method, run twice. `stretch` numbers the rows, and never falls."""
        firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
        sizes, width = np.diff(firsts, append=len(stretch)), columns.shape[1]
        made = cls(
            firsts, sizes, np.zeros(columns.shape, order="F"), np.zeros((len(firsts), width, width))
        )
        for index in range(width):
            column = columns[:, index : index + 1]
            size = np.sqrt(made._sums(column[:, 0] ** 2))
            for _ in range(2 * bool(index)):
                column, shares = made._split(column, index)
                made.triangle[:, :index, index] += shares[..., 0]
            left = np.sqrt(made._sums(column[:, 0] ** 2))
            kept = left > ABSORBED * size
            made.triangle[:, index, index] = np.where(kept, left, 1.0)
            made.basis[:, index] = column[:, 0] / np.repeat(np.where(kept, left, np.inf), sizes)
        return made

    @property
    def unknowns(self) -> int:
        return round(float(np.sum(self.basis**2)))

    def unexplained(self, columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        """What is left of each column, or zeros if that is no more than rounding error."""
        left = self._split(columns, self.basis.shape[1])[0]
        return left * (
            np.einsum("ij,ij->j", left, left)
            > ABSORBED**2 * np.einsum("ij,ij->j", columns, columns)
        )

    def remainder(self, target: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        return self._split(target[:, None], self.basis.shape[1])[0][:, 0]

    def coefficients(self, target: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "stretches k"]:
        shares = self._split(target[:, None], self.basis.shape[1])[1]
        return np.linalg.solve(self.triangle, shares)[..., 0]

    def _split(
        self, columns: Float[np.ndarray, "rows n"], count: int
    ) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "stretches count n"]]:
        """The remainder after so many of the basis, and their shares."""
        if len(self.firsts) == 1:
            shares = self.basis[:, :count].T @ columns
            return columns - self.basis[:, :count] @ shares, shares[None]
        shares = np.zeros((len(self.firsts), count, columns.shape[1]))
        for index, direction in enumerate(self.basis.T[:count, :, None]):
            shares[:, index] = self._sums(direction * columns)
            columns = columns - direction * np.repeat(shares[:, index], self.sizes, axis=0)
        return columns, shares

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts, axis=0)


def spread_out(
    columns: Float[np.ndarray, "rows k"], stretch: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows more"]:
    """The local columns as ordinary ones, each zero outside its stretch. Only for a few."""
    wide = np.hstack([columns * (stretch == number)[:, None] for number in np.unique(stretch)])
    return wide[:, wide.any(axis=0)]

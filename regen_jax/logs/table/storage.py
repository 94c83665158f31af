"""Where a format keeps its cells until a column is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.clock import in_seconds
from ..cells.numerals import StoredNumber, stored_number


class Columns(Protocol):
    def floats(self, index: int) -> NDArray[np.float64] | None:
        """A new array of the column's values, if they can be had without reading each cell."""
        return None

    def cells(self, index: int, count: int | None = None) -> Sequence[str]:
        """The column's cells, or the first `count` of them."""
        ...


@dataclass(frozen=True)
class Rows(Columns):
    """Columns that are kept as rows of cells."""

    records: Sequence[Sequence[str]]

    def cells(self, index: int, count: int | None = None) -> list[str]:
        return [record[index] for record in self.records[:count]]


@dataclass(frozen=True)
class Sparse(Columns):
    """Columns that keep only their filled cells."""

    filled: Sequence[tuple[Sequence[int], list[str]]]  # for each column, its rows and their cells
    rows: int

    def floats(self, index: int) -> NDArray[np.float64] | None:
        rows, cells = self.filled[index]
        if not all(isinstance(cell, StoredNumber) for cell in cells):
            return None
        values = np.full(self.rows, np.nan)
        values[np.asarray(rows)] = list(map(float, cells))
        return values

    def cells(self, index: int, count: int | None = None) -> list[str]:
        rows, cells = self.filled[index]
        column = np.full(self.rows, "", object)
        column[np.asarray(rows)] = np.fromiter(cells, object, len(cells))
        return column[:count].tolist()


@dataclass(frozen=True)
class Vectors(Columns):
    """Columns that are kept as arrays. Short ones end in blanks, and durations give seconds."""

    vector: Callable[[int], NDArray[Any]]  # gives the column of an index
    rows: int

    def floats(self, index: int) -> NDArray[np.float64] | None:
        vector = in_seconds(self.vector(index))
        if vector.dtype.kind not in "biuf":
            return None
        values = np.full(self.rows, np.nan)
        with np.errstate(all="ignore"):
            values[: len(vector)] = vector
        return values

    def cells(self, index: int, count: int | None = None) -> list[str]:
        vector = in_seconds(self.vector(index)[:count])
        if vector.dtype.kind in "biuf":
            cells = list(map(stored_number, vector.tolist()))
        else:
            text = np.strings.decode(vector, "latin-1") if vector.dtype.kind == "S" else vector
            cells = [str(cell).strip() for cell in text]
        return cells + [""] * (min(self.rows, count or self.rows) - len(vector))

"""Where a format keeps its cells until a column is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..cells.numerals import StoredNumber


class Columns(Protocol):
    def floats(self, index: int) -> NDArray[np.float64] | None:
        """A new array of the column's values, if they can be had without reading each cell."""
        ...

    def cells(self, index: int, count: int | None = None) -> Sequence[str]:
        """The column's cells, or the first `count` of them."""
        ...


@dataclass(frozen=True)
class Vectors:
    """Columns as arrays. The short ones end in blanks."""

    vectors: Sequence[NDArray[Any]]
    rows: int

    @property
    def units(self) -> list[str]:
        """A duration is given in seconds, whatever unit its name may end in."""
        return ["s" * (vector.dtype.kind == "m") for vector in self.vectors]

    def floats(self, index: int) -> NDArray[np.float64] | None:
        vector = self.vectors[index]
        if vector.dtype.kind == "m":
            vector = vector / np.timedelta64(1, "s")
        if vector.dtype.kind not in "biuf":
            return None
        values = np.full(self.rows, np.nan)
        with np.errstate(all="ignore"):
            values[: len(vector)] = vector
        return values

    def cells(self, index: int, count: int | None = None) -> list[str]:
        vector = self.vectors[index][:count]
        if (values := Vectors([vector], len(vector)).floats(0)) is not None:
            numbers = (vector if vector.dtype.kind in "iu" else values).tolist()
            cells = [StoredNumber(number) if number == number else "" for number in numbers]
        else:
            text = np.strings.decode(vector, "latin-1") if vector.dtype.kind == "S" else vector
            cells = [str(cell).strip() for cell in text]
        return cells + [""] * (min(self.rows, count or self.rows) - len(vector))


@dataclass(frozen=True)
class Rows:
    """Columns as rows of cells."""

    records: Sequence[Sequence[str]]

    def floats(self, index: int) -> None:
        return None

    def cells(self, index: int, count: int | None = None) -> list[str]:
        return [record[index] for record in self.records[:count]]

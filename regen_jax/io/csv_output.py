"""Tables of results as CSV."""

import csv
import io
import os
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..core.atomic import atomic_write

_ROWS_AT_ONCE = 10_000


def as_text(cell: str) -> str:
    """Quote a cell that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns of numbers atomically, with every digit."""
    arrays = [np.asarray(column) for column in columns.values()]
    with atomic_write(path) as file:
        file.write(_lines([map(as_text, columns)]))
        for first in range(0, max(map(len, arrays), default=0), _ROWS_AT_ONCE):
            cells = (_cells(array[first : first + _ROWS_AT_ONCE]) for array in arrays)
            file.write(_lines(zip(*cells, strict=True)))


def _cells(values: np.ndarray) -> list[str]:
    return np.where(np.isnan(values), "", values.astype(str)).tolist()


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator=os.linesep).writerows(rows)
    return text.getvalue().encode()

"""Rows in which each cell carries its name, so that any of them may be absent."""

import dataclasses
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..cells.numerals import ROWS_FOR_DECIMAL_MARK, StoredNumber, evident_mark
from .columns import Header
from .log import Log
from .options import Options, check_size

NamedRow = tuple[int, dict[str, str]]  # the line, and the cells by name


@dataclasses.dataclass(frozen=True)
class _SparseColumns:
    filled: Sequence[tuple["array[int]", list[str]]]  # for each column, its rows and their cells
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


def log_of(
    rows: Iterable[NamedRow],
    options: Options,
    head: Callable[[list[str]], tuple[list[str], Header]] | None = None,
) -> Log:
    """`head` is given the names once all are known, and gives their order and their header."""
    filled: dict[str, tuple[array[int], list[str]]] = defaultdict(lambda: (array("q"), []))
    lines = array("q")
    for row, (line, cells) in enumerate(rows):
        lines.append(line)
        for name, cell in cells.items():
            places, column = filled[name]
            if cell:
                places.append(row)
                column.append(cell)
        check_size(len(lines), len(filled))
    if not filled:
        raise InputError("no rows of numbers were found")
    names = list(filled)
    names, header = head(names) if head else (names, Header.of(len(names), names))
    columns = [filled[name] for name in names]
    presumed = evident_mark(c for _, cells in columns for c in cells[:ROWS_FOR_DECIMAL_MARK])
    return Log(header, _SparseColumns(columns, len(lines)), np.array(lines), options, presumed)

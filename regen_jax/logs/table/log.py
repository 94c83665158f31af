"""A table of measurements, whose columns are converted when they are asked for."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..cells.kinds import Kind, kind_of
from ..cells.numerals import NumberReader
from ..cells.stamps import parse_stamp
from ..cells.timeline import Timeline
from ..cells.times import Times, numeric_times
from .columns import Header
from .options import Options

_CELLS_SAMPLED = 200


class Columns(Protocol):
    """Where a format keeps its cells."""

    def floats(self, index: int) -> NDArray[np.float64] | None:
        """A new array of the column's values, if they can be had without reading each cell."""
        ...

    def cells(self, index: int) -> Sequence[str]: ...


class Log:
    """A table from `read_log`. A column is given by its name, or by its number from 1."""

    def __init__(
        self,
        header: Header,
        columns: Columns,
        lines: NDArray[np.int64],
        options: Options,
        presumed_decimal: str | None = None,
        points_are_usual: bool = True,
    ) -> None:
        self.names: tuple[str, ...] = header.names
        self.units: tuple[str, ...] = header.units
        self._header = header
        self._columns = columns
        self._lines = lines
        self._options = options
        self._presumed_decimal = presumed_decimal
        self._points_are_usual = points_are_usual

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"Log({len(self):,} rows; {', '.join(self.names)})"

    def line(self, row: int) -> int:
        """The line or sheet row, from 1, that holds row `row`, from 0."""
        return int(self._lines[row])

    def name(self, column: str | int) -> str:
        return self.names[self._header.index(column)]

    def numbers(self, column: str | int) -> NDArray[np.float64]:
        """One value a row: NaN where the cell is empty, infinite, or text such as ERROR."""
        index = self._header.index(column)
        values = self._columns.floats(index)
        if values is None:
            values = self._parse_numbers(self._columns.cells(index))
        return self._finite(values, index)

    def times(self, column: str | int) -> Times:
        """The column in seconds. Dates and clock times count from the first of them."""
        index = self._header.index(column)
        values = self._columns.floats(index)
        if values is None:
            cells = self._columns.cells(index)
            filled = [cell for cell in cells if cell]
            kinds = [kind_of(cell) for cell in filled[:: len(filled) // _CELLS_SAMPLED + 1]]
            if kinds.count(Kind.STAMP) > kinds.count(Kind.NUMBER):
                return self._parse_stamps(cells, index)
            values = self._parse_numbers(cells)
        decimal = self._options.decimal or self._presumed_decimal
        values = self._finite(values, index, "numbers, dates or clock times")
        return numeric_times(values, self.names[index], self.units[index], decimal)

    def _parse_numbers(self, cells: Sequence[str]) -> NDArray[np.float64]:
        reader = NumberReader(self._options.decimal, self._presumed_decimal, self._points_are_usual)
        reader.preview(cells)
        return np.fromiter(map(reader.read, cells, self._lines.tolist()), np.float64, len(self))

    def _parse_stamps(self, cells: Sequence[str], index: int) -> Times:
        timeline = Timeline(self.names[index], self.units[index], self._options.day_first)
        stamps, lines = list(map(parse_stamp, cells)), self._lines.tolist()
        timeline.preview(zip(stamps, lines, strict=True))
        seconds = np.fromiter(map(timeline.read, cells, stamps, lines), np.float64, len(self))
        return Times(seconds, timeline.note, timeline.locate, timeline.origin)

    def _finite(
        self, values: NDArray[np.float64], index: int, wanted: str = "numbers"
    ) -> NDArray[np.float64]:
        values[np.isinf(values)] = np.nan
        if np.isnan(values).all():
            filled = ((row, cell) for row, cell in enumerate(self._columns.cells(index)) if cell)
            row, cell = next(filled, (0, ""))
            example = f"line {self.line(row)} has {cell[:60]!r}" if cell else "it is empty"
            raise InputError(f"column {self.names[index]!r} holds no {wanted}: {example}")
        return values

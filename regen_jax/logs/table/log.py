"""A table of measurements, whose columns are converted when they are asked for."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..cells.times import Times
from .columns import Header
from .conversion import Converter, Selected
from .long_form import LongForm
from .options import Options
from .records import Record
from .storage import Columns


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
        strays: Sequence[Record] = (),
    ) -> None:
        self.names: tuple[str, ...] = header.names
        self.units: tuple[str, ...] = header.units
        self._header = header
        self._columns = columns
        self._lines = lines
        self._converter = Converter(header, options, presumed_decimal, points_are_usual)
        self._strays = strays

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"Log({len(self):,} rows; {', '.join(self.names)})"

    def line(self, row: int) -> int:
        """The line or sheet row, from 1, that holds row `row`, from 0."""
        return int(self._lines[row])

    def name(self, column: str | int) -> str:
        if self._header.absence(column):
            return self._long_form().find(column)[0]
        return self._header.name(column)

    def signals(self) -> tuple[str, ...]:
        """The names in the rows of a table in long form. Each serves as a column."""
        return self._long_form().names()

    def numbers(self, column: str | int) -> NDArray[np.float64]:
        """One value a row: NaN where the cell is empty, infinite, or text such as ERROR."""
        if self._header.absence(column):
            return self._long_form().on_own_rows(column)
        index = self._header.index(column)
        if (values := self._floats(index)) is not None:
            return values
        return self._converter.numbers(self._columns.cells(index), self._lines, self.names[index])

    def labels(self, column: str | int) -> np.ndarray:
        """What tells groups of rows apart: the column's numbers if it has only those, or text."""
        index = self._header.index(column)
        values = self._floats(index)
        if values is not None and np.isfinite(values).all():
            return values
        return np.array(self._columns.cells(index), str)

    def times(self, column: str | int) -> Times:
        """The column in seconds. Dates and clock times count from the first of them."""
        return self._times(self._header.index(column))

    def clock(self) -> Times | None:
        """The times that the file gives unasked: an oscilloscope's step, or a pandas index."""
        clock, index = self._header.clock, self._header.time_index
        if index is not None:
            times = self._times(index)
            note = times.note or f"the times are from column {self.names[index]!r}"
            return dataclasses.replace(times, note=note)
        if clock is None:
            return None
        times = Times.of_numbers(clock.at(np.arange(float(len(self)))), clock.note(), "the header")
        return dataclasses.replace(times, step=clock.step)

    def select(self, columns: Sequence[str | int], time: str | int | None = None) -> Selected:
        """These columns and their times. Signals in long form get one row a time, in order."""
        if any(map(self._header.absence, columns)):
            return self._long_form(time).select(columns)
        names, values = tuple(map(self.name, columns)), tuple(map(self.numbers, columns))
        times = None if time is None else self.times(time)
        return Selected(names, values, times, self._lines, self._header.notes_on(columns))

    def _long_form(self, time: str | int | None = None) -> LongForm:
        return LongForm(self._converter, self._columns, self._lines, self._strays, time)

    def _times(self, index: int) -> Times:
        if (values := self._floats(index)) is not None:
            return self._converter.numeric_times(values, index)
        return self._converter.times(self._columns.cells(index), self._lines, index)

    def _floats(self, index: int) -> NDArray[np.float64] | None:
        """None if the cells must be read singly, if only to say why they hold no numbers."""
        values = self._columns.floats(index)
        if values is None or not np.isfinite(values).any():
            return None
        values[np.isinf(values)] = np.nan
        return values

"""A table of measurements, whose columns are converted when they are asked for."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...records.sources import Selected
from ...records.times import ROWS_JUDGED, Times, TimeScale
from ..cells.kinds import Kind, kind_of
from .columns import Header
from .conversion import TimeReader, read_numbers, read_times
from .date_columns import date_and_clock
from .long_form import LongForm
from .options import Options
from .records import NumberedRow
from .storage import Columns


class Log:
    """A table from `read_log`. A column is given by its name, or by its number from 1."""

    def __init__(
        self,
        header: Header,
        columns: Columns,
        lines: NDArray[np.int64],
        options: Options,
        strays: Sequence[NumberedRow] = (),
    ) -> None:
        self.names: tuple[str, ...] = header.names
        self.units: tuple[str, ...] = header.units
        self._header = header
        self._columns = columns
        self._lines = lines
        self._options = options
        self._strays = strays

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"Log({len(self):,} rows; {', '.join(self.names)})"

    def line(self, row: int) -> int:
        """The line or sheet row, from 1, that holds row `row`, from 0."""
        return int(self._lines[row])

    def name(self, column: str | int) -> str:
        """The column's name as the file spells it."""
        if self._header.lacks(column):
            return self._long_form().find(column)[0]
        return self._header.name(column)

    def signals(self) -> tuple[str, ...]:
        """The names in the rows of a table in long form. Each serves as a column."""
        return self._long_form().names()

    def numbers(self, column: str | int) -> NDArray[np.float64]:
        """One value a row: NaN where the cell is empty, infinite, or text such as ERROR."""
        if self._header.lacks(column):
            return self._long_form().on_table_rows(column)
        index = self._header.index(column)
        if (values := self._floats(index)) is not None:
            return values
        cells = self._columns.cells(index)
        return read_numbers(cells, self._lines, self.names[index], self._options)

    def is_blank(self, column: str) -> bool:
        """Whether each cell of a column is empty, or has a word such as NA for a missing number."""
        if self._header.lacks(column) or self._floats(self._header.index(column)) is not None:
            return False
        cells = set(self._columns.cells(self._header.index(column)))
        return all(kind_of(cell) in (Kind.BLANK, Kind.FAULT) for cell in cells)

    def labels(self, column: str | int) -> np.ndarray:
        """A column that groups the rows: as numbers if it has only those, or else as text."""
        cells = self._columns.cells(self._header.index(column))
        if all(kind_of(cell) is Kind.NUMBER for cell in set(cells)):
            with contextlib.suppress(InputError):  # as for 1.234 between semicolons
                return self.numbers(column)
        return np.array(cells, str)

    def times(self, column: str | int, time_unit: str | None = None) -> Times:
        """The column in seconds. Dates and clock times count from the first of them."""
        index = self._header.index(column)
        options = dataclasses.replace(self._options, time_unit=time_unit)
        values = self._floats(index)
        first_cells = functools.partial(self._columns.cells, count=ROWS_JUDGED)
        if values is not None and not date_and_clock(self.names, index, first_cells):
            return TimeReader(self._header, index, options).of_numbers(values, self.line(0))
        return read_times(self._columns.cells, self._lines, self._header, index, options)

    def clock(self) -> Times | None:
        """The times to use if no column is named: from an oscilloscope's step or a pandas index."""
        sampling, index = self._header.sampling, self._header.time_index
        if index is not None:
            times = self.times(index + 1)
            note = times.note or f"the times are from column {self.names[index]!r}"
            return dataclasses.replace(times, note=note)
        if sampling is None:
            return None
        seconds = sampling.seconds(np.arange(float(len(self))))
        times = TimeScale(note=sampling.note).times(seconds)
        return dataclasses.replace(times, step=sampling.numerator)

    def select(
        self,
        columns: Sequence[str | int],
        time: str | int | None = None,
        time_unit: str | None = None,
    ) -> Selected:
        """These columns and their times. Signals in long form get one row a time, in order."""
        if any(map(self._header.lacks, columns)):
            return self._long_form(time, time_unit).select(columns)
        chosen = columns if time is None else [*columns, time]
        self._columns.check_together(list(map(self._header.index, chosen)))
        names, values = self._header.distinct_names(columns), tuple(map(self.numbers, columns))
        times = None if time is None else self.times(time, time_unit)
        lines = self._lines[: len(values[0])] if values else self._lines
        return Selected(names, values, times, lines, self._header.notes_on(columns))

    def _long_form(self, time: str | int | None = None, time_unit: str | None = None) -> LongForm:
        options = dataclasses.replace(self._options, time_unit=time_unit)
        return LongForm(self._header, self._columns, self._lines, options, self._strays, time)

    def _floats(self, index: int) -> NDArray[np.float64] | None:
        """The column's numbers, or None if its cells must be read one by one or hold none."""
        values = self._columns.floats(index)
        if values is None or not np.isfinite(values).any():
            return None
        values[np.isinf(values)] = np.nan
        return values

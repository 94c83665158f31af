"""A table of measurements, whose columns are converted when they are asked for."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.kinds import Kind, kind_of
from ..cells.numerals import NumberReader
from ..cells.stamps import parse_stamp
from ..cells.timeline import Timeline
from ..cells.times import Times
from .columns import Header, NoColumnError
from .long_form import LongForm, merged_by_time
from .options import Options
from .records import Record
from .storage import Columns

_CELLS_SAMPLED = 200
_HALF_A_DAY = 12 * 3600


@dataclass(frozen=True, eq=False)
class Selected:
    """Some signals of a log, on the same rows."""

    names: tuple[str, ...]
    values: tuple[NDArray[np.float64], ...]
    times: Times | None
    lines: NDArray[np.int64]  # where each row is in the file
    notes: tuple[str, ...]  # other than that of the times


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
        self._options = options
        self._presumed_decimal = presumed_decimal
        self._points_are_usual = points_are_usual
        self._strays = strays

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"Log({len(self):,} rows; {', '.join(self.names)})"

    def line(self, row: int) -> int:
        """The line or sheet row, from 1, that holds row `row`, from 0."""
        return int(self._lines[row])

    def name(self, column: str | int) -> str:
        try:
            return self._header.name(column)
        except NoColumnError as error:
            return self._long_form().find(column, error)[0]

    def signals(self) -> tuple[str, ...]:
        """The names in the rows of a table in long form. Each serves as a column."""
        return self._long_form().names()

    def numbers(self, column: str | int) -> NDArray[np.float64]:
        """One value a row: NaN where the cell is empty, infinite, or text such as ERROR."""
        try:
            index = self._header.index(column)
        except NoColumnError as error:
            return self._signal_on_own_rows(column, error)
        values = self._columns.floats(index)
        if values is None:
            values = self._parse_numbers(self._columns.cells(index), self._lines)
        return self._finite(values, self.names[index], index, self._lines)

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
            return self._select_signals(columns, time)
        names, values = tuple(map(self.name, columns)), tuple(map(self.numbers, columns))
        times = None if time is None else self.times(time)
        return Selected(names, values, times, self._lines, self._header.notes_on(columns))

    def _times(self, index: int) -> Times:
        values = self._columns.floats(index)
        if values is None:
            return self._parse_times(self._columns.cells(index), self._lines, index)
        return self._numeric_times(values, index, index, self._lines)

    def _long_form(self, time: int | None = None) -> LongForm:
        return LongForm(self._header, self._columns, self._lines, self._strays, time)

    def _signal_on_own_rows(self, signal: str | int, error: InputError) -> NDArray[np.float64]:
        table = self._long_form()
        name, rows = table.find(signal, error)
        values = np.full(len(table.lines), np.nan)
        values[rows] = self._readings(table, name, rows)
        if np.isfinite(values[len(self) :]).any():
            raise InputError(f"{name!r} has states outside the rows of numbers; use Log.select")
        return values[: len(self)]

    def _select_signals(self, columns: Sequence[str | int], time: str | int | None) -> Selected:
        index = None if time is None else self._header.index(time)
        table = self._long_form(index)
        missing = {c: absence for c in columns if (absence := self._header.absence(c))}
        found = {column: table.find(column, absence) for column, absence in missing.items()}
        if own := [column for column in columns if column not in found]:
            raise InputError(
                f"{own[0]!r} is a column, but {next(iter(found))!r} is a name in the rows; "
                "in a log in long form, give every signal by its name"
            )
        if index is None:
            raise InputError(f"a log in long form needs its column of times: {argument('time')}")
        names, groups = zip(*(found[column] for column in columns), strict=True)
        values = np.concatenate([self._readings(table, *found[column]) for column in columns])
        signals = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        rows = np.concatenate(groups)
        order = np.argsort(table.lines[rows], kind="stable")
        rows, signals, values = rows[order], signals[order], values[order]
        cells = table.cells(index)[rows].tolist()
        times = self._parse_times(cells, table.lines[rows], index)
        _refuse_days_without_dates(times, cells, signals)
        kept, merged, replaced = merged_by_time(times.seconds, signals, values, len(groups))
        remarks = {
            f"{replaced:,} value(s) gave way to a later one of the same name and time": replaced,
            "rows with no readable time were left out": np.isnan(times.seconds).any(),
        }
        notes = tuple(text for text, applies in remarks.items() if applies)
        return Selected(names, tuple(merged), times.sorted_as(kept), table.lines[rows][kept], notes)

    def _readings(self, table: LongForm, name: str, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        cells, lines = table.readings(rows), table.lines[rows]
        return self._finite(self._parse_numbers(cells, lines), name, cells, lines)

    def _parse_numbers(self, cells: Sequence[str], lines: NDArray[np.int64]) -> NDArray[np.float64]:
        reader = NumberReader(self._options.decimal, self._presumed_decimal, self._points_are_usual)
        reader.preview(cells)
        return np.fromiter(map(reader.read, cells, lines.tolist()), np.float64, len(lines))

    def _parse_times(self, cells: Sequence[str], lines: NDArray[np.int64], index: int) -> Times:
        filled = [cell for cell in cells if cell]
        kinds = [kind_of(cell) for cell in filled[:: len(filled) // _CELLS_SAMPLED + 1]]
        if kinds.count(Kind.STAMP) <= kinds.count(Kind.NUMBER):
            return self._numeric_times(self._parse_numbers(cells, lines), index, cells, lines)
        timeline = Timeline(self.names[index], self.units[index], self._options.day_first)
        stamps, numbers = list(map(parse_stamp, cells)), lines.tolist()
        timeline.preview(zip(stamps, numbers, strict=True))
        seconds = np.fromiter(map(timeline.read, cells, stamps, numbers), np.float64, len(lines))
        return Times(seconds, timeline.note, timeline.locate, timeline.origin)

    def _numeric_times(
        self,
        values: NDArray[np.float64],
        index: int,
        cells: Sequence[str] | int,
        lines: NDArray[np.int64],
    ) -> Times:
        name = self.names[index]
        values = self._finite(values, name, cells, lines, "numbers, dates or clock times")
        to_seconds, note = self._header.time_scale(index, values)
        decimal = self._options.decimal or self._presumed_decimal
        return Times.of_numbers(values, note, f"column {name!r}", to_seconds, decimal)

    def _finite(
        self,
        values: NDArray[np.float64],
        name: str,
        cells: Sequence[str] | int,
        lines: NDArray[np.int64],
        wanted: str = "numbers",
    ) -> NDArray[np.float64]:
        """`cells` may be a column's index, as they are needed only for the message."""
        values[np.isinf(values)] = np.nan
        if np.isnan(values).all():
            cells = self._columns.cells(cells) if isinstance(cells, int) else cells
            row, cell = next(((row, cell) for row, cell in enumerate(cells) if cell), (0, ""))
            example = f"line {lines[row]} has {cell[:60]!r}" if cell else "it is empty"
            raise InputError(f"column {name!r} holds no {wanted}: {example}")
        return values


def _refuse_days_without_dates(
    times: Times, cells: Sequence[str], signals: NDArray[np.intp]
) -> None:
    """Where one signal's rows follow another's, a clock time does not show its day."""
    stamp = next(filter(None, map(parse_stamp, cells[:_CELLS_SAMPLED])), None)
    is_grouped = 0 < np.count_nonzero(np.diff(signals)) <= signals.max()
    span = np.nanmax(times.seconds) - np.nanmin(times.seconds)
    if stamp and not stamp.days and is_grouped and span >= _HALF_A_DAY:
        raise InputError(
            "the signals follow each other and span over 12 hours, so their times need dates"
        )

"""Rows from a pipe, each as soon as its line has come."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.time_units import TimeUnit
from .cells.kinds import Kind, kind_of
from .cells.numerals import NumberReader, evident_mark
from .cells.stamps import parse_stamp
from .cells.timeline import Timeline
from .table.decoding import decode_lines
from .table.dialect import Dialect
from .table.layout import SAMPLE_ROWS, Layout
from .table.options import Options
from .table.records import MisshapenRowError, RecordFilter
from .table.shape import find_shape
from .table.sniffing import declared_separator, sniff

_CHUNK_BYTES = 2**16
_WINDOW_LINES = 50
_RECORDS_THAT_SETTLE = 20  # more than a small table in a preamble has

_Line = tuple[int, str]


@dataclass(frozen=True, eq=False)
class StreamRow:
    line: int
    time: float | None  # in seconds; None without a time column, NaN if unreadable
    values: NDArray[np.float64]  # in the order asked for, NaN for bad cells
    names: tuple[str, ...]  # of `values`
    note: str | None = None  # as `Times.note`
    origin: float = 0.0  # as `Times.origin`


def stream_rows(
    binary_file: BinaryIO,
    columns: Sequence[str | int] | Callable[[Sequence[str]], Sequence[str]],
    *,
    time: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Iterator[StreamRow]:
    """The rows of a text table, read as by `read_log` but one at a time, in constant memory.

    `columns` may be a function that picks them from the table's names.
    """
    options = Options(encoding, separator, decimal, day_first=day_first)
    lines = enumerate(decode_lines(_chunks(binary_file), encoding), start=1)
    wanted = [*(() if callable(columns) else columns), *(() if time is None else [time])]
    dialect, layout, first_lines = _find_table(lines, wanted, separator)
    chosen = columns(layout.header.names) if callable(columns) else columns
    converter = _RowConverter(layout, dialect, chosen, time, options)
    record_filter = RecordFilter(layout, dialect)
    for line, text in itertools.chain(first_lines, lines):
        try:
            records = record_filter.take(line, dialect.split(text))
        except MisshapenRowError:  # one garbled line should not end a live run
            records = [(line, [""] * layout.width)]
        yield from itertools.starmap(converter.convert, records)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    # `read` would wait until it had a whole chunk.
    read = getattr(file, "read1", file.readline)
    try:
        while chunk := read(_CHUNK_BYTES):
            yield chunk
    except BrokenPipeError:
        raise  # only writing gives this, so it is the caller's
    except OSError as error:
        raise InputError(f"the stream cannot be read: {error.strerror or error}") from None


def _find_table(
    lines: Iterator[_Line], wanted: list[str | int], separator: str | None
) -> tuple[Dialect, Layout, list[_Line]]:
    """Read until a table has plainly begun. Its first lines are handed back."""
    window: deque[_Line] = deque(maxlen=_WINDOW_LINES)
    found = None
    for line, text in itertools.islice(lines, SAMPLE_ROWS):
        if line == 1:
            separator = separator or declared_separator(text)
        if text.strip():
            window.append((line, text))
        if any(map(str.isdigit, text)):
            texts = [text for _, text in window]
            found = sniff(texts, separator)
            if found and _has_begun(*found, texts, wanted):
                break
    else:
        found = sniff([text for _, text in window], separator)
        if found and found[1].start == 0 and len(window) == _WINDOW_LINES:
            raise InputError("rows that open with text need a header row when read from a pipe")
    if found is None:
        raise InputError(
            f"no rows of numbers came; if there were some, give {argument('separator')}"
        )
    dialect, layout = found
    return dialect, layout, list(window)[layout.start :]


def _has_begun(dialect: Dialect, layout: Layout, texts: list[str], wanted: list[str | int]) -> bool:
    records = [dialect.split(text) for text in texts[layout.start :]]
    may_be_settings = not layout.header.is_named and kind_of(records[-1][0]) is Kind.LABEL
    typical = list(map(layout.shape.is_typical, records))
    # A row of another shape may be the first of the real table, after many settings.
    if not may_be_settings and typical[-1] and sum(typical) >= _RECORDS_THAT_SETTLE:
        return True
    if find_shape(records[-1:]) != layout.shape:
        return False
    try:
        for column in wanted:
            layout.header.index(column)
    except InputError:
        return False
    if any(not str(column).strip().isdecimal() for column in wanted):
        return True
    # Numbers alone would also fit a setting such as "Rate,1000".
    return not any(kind_of(cell) is Kind.LABEL for cell in records[-1])


class _RowConverter:
    def __init__(
        self,
        layout: Layout,
        dialect: Dialect,
        columns: Sequence[str | int],
        time: str | int | None,
        options: Options,
    ) -> None:
        header = layout.header
        self._indices = [header.index(column) for column in columns]
        self._names = tuple(header.names[index] for index in self._indices)
        self._time_index = None if time is None else header.index(time)
        self._presumed = options.decimal
        self._readers = [
            NumberReader(options.decimal, None, dialect.separator != ";") for _ in header.names
        ]
        time_name = header.names[self._time_index or 0]
        time_unit = header.units[self._time_index or 0]
        self._timeline = Timeline(time_name, time_unit, options.day_first)
        self._unit = TimeUnit.stated_in(time_name, time_unit)
        self._unit_note = self._unit.note(time_name)
        self._time_kind: Kind | None = None

    def convert(self, line: int, cells: list[str]) -> StreamRow:
        if self._presumed is None and (mark := evident_mark(cells)):
            self._presumed = mark
            for reader in self._readers:
                reader.presumed = mark
        values = np.array([self._readers[i].read(cells[i], line) for i in self._indices], float)
        if self._time_index is None:
            return StreamRow(line, None, values, self._names)
        seconds = self._seconds(self._time_index, cells[self._time_index], line)
        if self._time_kind is Kind.NUMBER:
            return StreamRow(line, seconds, values, self._names, self._unit_note)
        timeline = self._timeline
        return StreamRow(line, seconds, values, self._names, timeline.note, timeline.origin)

    def _seconds(self, index: int, cell: str, line: int) -> float:
        if self._time_kind is None and kind_of(cell) in (Kind.NUMBER, Kind.STAMP):
            self._time_kind = kind_of(cell)
        if self._time_kind is Kind.STAMP:
            return self._timeline.read(cell, parse_stamp(cell), line)
        if self._time_kind is Kind.NUMBER:
            return float(self._unit.to_seconds(np.array(self._readers[index].read(cell, line))))
        return math.nan

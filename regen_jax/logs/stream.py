"""Rows from a pipe, each as soon as its line has come."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..core.errors import InputError
from .cells.kinds import Kind, kind_of
from .cells.numerals import NumberReader, evident_mark
from .cells.stamps import parse_stamp
from .cells.timeline import Timeline
from .cells.times import ToSeconds
from .opening import Table, open_table
from .table.columns import Header
from .table.decoding import decode_lines
from .table.options import Options

_CHUNK_BYTES = 2**16
_BINARY_SIGNATURES = (b"PAR1\x15", b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5.0 MAT")


@dataclass(frozen=True, eq=False)
class StreamRow:
    line: int
    time: float | None  # in seconds; None if the table has no times, NaN if unreadable
    values: NDArray[np.float64]  # in the order asked for, NaN for bad cells
    names: tuple[str, ...]  # of `values`
    note: str | None = None  # as `Times.note`
    origin: float = 0.0  # as `Times.origin`
    step: float | None = None  # as `Times.step`
    notes: tuple[str, ...] = ()  # as `Selected.notes`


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

    `columns` may be a function that picks them from the table's names. Without `time`, the times
    are those of `Log.clock`.
    """
    options = Options(encoding, separator, decimal, day_first=day_first)
    lines = enumerate(decode_lines(_chunks(binary_file), encoding), start=1)
    wanted = [*(() if callable(columns) else columns), *(() if time is None else [time])]
    table = open_table(lines, wanted, separator)
    chosen = columns(table.header.names) if callable(columns) else columns
    converter = _RowConverter(table, chosen, time, options)
    for line, cells in table.records:
        yield converter.convert(line, cells)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    # `read` would wait until it had a whole chunk.
    read = getattr(file, "read1", file.readline)
    try:
        chunk = read(_CHUNK_BYTES)
        if chunk.startswith(_BINARY_SIGNATURES):
            raise InputError("only text can be read row by row; fit this file as a whole")
        while chunk:
            yield chunk
            chunk = read(_CHUNK_BYTES)
    except BrokenPipeError:
        raise  # only writing gives this, so it is the caller's
    except OSError as error:
        raise InputError(f"the stream cannot be read: {error.strerror or error}") from None


class _RowConverter:
    def __init__(
        self, table: Table, columns: Sequence[str | int], time: str | int | None, options: Options
    ) -> None:
        header = table.header
        self._indices = [header.index(column) for column in columns]
        self._names = tuple(map(header.name, columns))
        self._notes = header.notes_on(columns)
        self._presumed = options.decimal
        self._readers = [
            NumberReader(options.decimal, None, table.points_are_usual) for _ in header.names
        ]
        index = header.time_index if time is None else header.index(time)
        self._times = None if index is None else _TimeColumn(header, index, options)
        self._clock, self._count = header.clock, 0

    def convert(self, line: int, cells: list[str]) -> StreamRow:
        if self._presumed is None and (mark := evident_mark(cells)):
            self._presumed = mark
            for reader in self._readers:
                reader.presumed = mark
        values = np.array([self._readers[i].read(cells[i], line) for i in self._indices], float)
        seconds, note, origin, step = None, None, 0.0, None
        if times := self._times:
            seconds = times.read(cells[times.index], line, self._readers[times.index])
            note, origin = times.note, times.origin
        elif clock := self._clock:
            seconds, self._count = float(clock.at(np.array(self._count))), self._count + 1
            note, step = clock.note(), clock.step
        return StreamRow(line, seconds, values, self._names, note, origin, step, self._notes)


class _TimeColumn:
    """The first times settle whether they are numbers or stamps, and the note on numbers."""

    def __init__(self, header: Header, index: int, options: Options) -> None:
        self.index, self._header = index, header
        self.note: str | None = None
        self.origin = math.nan
        self._timeline = Timeline(header.names[index], header.units[index], options.day_first)
        self._has_stamps = False
        self._to_seconds: ToSeconds | None = None
        self._first_numbers: list[float] = []

    def read(self, cell: str, line: int, numbers: NumberReader) -> float:
        if self._has_stamps or (self._to_seconds is None and kind_of(cell) is Kind.STAMP):
            seconds = self._timeline.read(cell, parse_stamp(cell), line)
            self._has_stamps = True
            self.note, self.origin = self._timeline.note, self._timeline.origin
            return seconds
        value = np.array([numbers.read(cell, line)])
        if len(self._first_numbers) < 2 and np.isfinite(value[0]):
            self._settle_scale(float(value[0]), line)
        return float(self._to_seconds(value)[0]) if self._to_seconds else math.nan

    def _settle_scale(self, number: float, line: int) -> None:
        self._first_numbers.append(number)
        to_seconds, self.note = self._header.time_scale(self.index, np.array(self._first_numbers))
        clock = self._header.clock
        if clock and self._to_seconds == clock.at != to_seconds:
            raise InputError(
                f"line {line}: column {self._header.names[self.index]!r} seemed to count the "
                "samples, but does not go by ones; if it holds seconds, add (s) to its name"
            )
        self._to_seconds, self.origin = to_seconds, 0.0

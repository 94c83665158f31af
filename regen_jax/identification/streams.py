"""Reading a stream: from rows as they arrive to the short records that a `Follower` takes."""

import contextlib
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..core.clock import check_forwards
from ..core.errors import InputError
from ..logs import StreamRow, stream_rows
from ..records.building import check_columns, check_scale
from ..records.record import PIECE_ROWS, Record
from ..records.sources import RowSelection

_OPENING_ROWS = 1000  # any few rows may be tiny, or share a time, but hardly so many


def follow_records(
    file: BinaryIO,
    columns: Sequence[str] | Callable[[Sequence[str]], Sequence[str]],
    selection: RowSelection,
    take: Callable[[Record], None],
    tell: Callable[[str], None],
    is_dynamic: Callable[[], bool],
    waiting: Callable[[], Any] = contextlib.nullcontext,
    **reader_options: Any,
) -> None:
    """Give `take` the rows of a pipe in short records, never holding one back to wait for more.

    `columns` may be a function that picks them from the table's. `tell` gets the reader's notes.
    `is_dynamic` says whether the times must advance. Each read is made in the context that
    `waiting` gives.
    """
    pending: list[StreamRow] = []
    opening: Record | None = None
    count, latest = 0, -math.inf

    def hand_over() -> None:
        nonlocal count, opening
        if not pending:
            return
        record = _as_record(pending, selection, count)
        pending.clear()
        seen = record if opening is None else record.preceded_by(opening.table())
        if len(seen) < _OPENING_ROWS:
            _check_not_huge(record)
        else:
            check_scale(seen, dynamic=is_dynamic())
        if count < _OPENING_ROWS:
            opening = seen
        count += len(record)
        take(record)

    source: Any = _FlushingReader(file, hand_over, waiting)
    try:
        for row in stream_rows(
            source, columns, time=selection.time, time_unit=selection.time_unit, **reader_options
        ):
            for note in row.notes:
                tell(note)
            # A stated step outranks the log's own times.
            if selection.dt is None and row.time is not None:
                if row.note:
                    tell(row.note)
                if row.time < latest:
                    check_forwards(np.array([row.time]), f"line {row.line}".format, reached=latest)
                latest = row.time if math.isfinite(row.time) else latest
            pending.append(row)
            if len(pending) == PIECE_ROWS:
                hand_over()
    except InputError:
        hand_over()  # what is used should not depend on how the rows were packed
        raise
    hand_over()
    if opening is not None:
        check_scale(opening, dynamic=is_dynamic())


def _as_record(rows: Sequence[StreamRow], selection: RowSelection, earlier: int) -> Record:
    """The rows as a record. With no times of their own, they count on from the `earlier` rows."""
    first, dt = rows[0], selection.dt
    check_columns(first.names, has_times=selection.time is not None, dt=dt)
    if first.time is not None and dt is None:
        times = np.array([row.time for row in rows], float)
    else:
        times = (earlier + np.arange(len(rows))) * (dt or 1.0)
    table = np.column_stack([times, [row.values for row in rows]])
    table[np.isinf(table)] = np.nan
    timed = first.time is not None or dt is not None
    record = Record.of(first.names, table, timed, dt or first.step, rows[-1].origin)
    return replace(record, unit_seconds=selection.unit_seconds)


def _check_not_huge(record: Record) -> None:
    """Refuse a number that would overflow. Whether a signal is too small takes more rows to say."""
    output, inputs = (np.fmax(np.abs(x), 1.0) for x in (record.output, record.inputs))
    check_scale(replace(record, output=output, inputs=inputs), dynamic=False)


class _FlushingReader(io.BufferedIOBase):
    """A file that calls `flush` ahead of each read, which may have to wait."""

    def __init__(self, file: Any, flush: Callable[[], None], waiting: Callable[[], Any]) -> None:
        self._file, self._flush, self._waiting = file, flush, waiting

    def read1(self, size: int = -1, /) -> bytes:
        self._flush()
        try:
            with self._waiting():
                return self._file.read1(size)
        except OSError as error:
            raise InputError(f"the stream cannot be read: {error.strerror or error}") from None

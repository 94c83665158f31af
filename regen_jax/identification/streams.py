"""From rows as they arrive to the records that a model takes."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np

from ..core.errors import InputError
from ..logs import StreamRow, stream_rows
from ..records.building import check_columns, check_scale
from ..records.logged import Selection, distinct_names
from ..records.record import SHARED_LENGTHS, Record

_OPENING_ROWS = 1000


def follow_records(
    file: BinaryIO,
    selection: Selection,
    take: Callable[[Record], None],
    tell: Callable[[str], None],
    choose: Callable[[Sequence[str]], Sequence[str]] | None = None,
    is_dynamic: Callable[[], bool] = lambda: False,
    **reader_options: Any,
) -> None:
    """Hand over the rows of a pipe in short records, never holding one back to wait for more.

    `choose` picks the columns from the table's names, in place of the selection's own.
    `is_dynamic` says whether the model needs a clock that advances, as for `check_scale`.
    """
    columns = choose or [selection.output, *selection.inputs]
    pending: list[StreamRow] = []
    count, latest = 0, -math.inf
    scale = _ScaleCheck(is_dynamic)

    def hand_over() -> None:
        nonlocal count
        if not pending:
            return
        rows, pending[:] = pending[:], []
        names = rows[0].names if callable(columns) else distinct_names(columns, rows[0].names)
        check_columns(names, has_times=selection.time is not None, dt=selection.dt)
        ticks = np.arange(count, count := count + len(rows)) * (selection.dt or 1.0)
        has_times = rows[0].time is not None and selection.dt is None
        times = np.array([row.time for row in rows], float) if has_times else ticks
        table = np.column_stack([times, [row.values for row in rows]])
        table[np.isinf(table)] = np.nan
        timed, step = has_times or selection.dt is not None, selection.dt or rows[0].step
        record = Record.of(names, table, timed, step, rows[-1].origin)
        scale.check(record)
        take(record)

    source: Any = _Announcing(file, hand_over)
    try:
        for row in stream_rows(source, columns, time=selection.time, **reader_options):
            is_timed = selection.dt is None  # a stated step outranks the header's
            for note in filter(None, (*row.notes, row.note if is_timed else None)):
                tell(note)
            if is_timed and row.time is not None and math.isfinite(row.time):
                if row.time < latest:
                    raise InputError(
                        f"time goes backwards at line {row.line}, "
                        f"from {latest:.10g} to {row.time:.10g} s"
                    )
                latest = row.time
            pending.append(row)
            if len(pending) == SHARED_LENGTHS[0]:
                hand_over()
    except InputError:
        hand_over()  # what is used should not depend on how the rows were packed
        raise
    hand_over()
    scale.check_opening()


class _ScaleCheck:
    """`check_scale` for rows that come in pieces.

    Too large a number is refused at once. Too small a signal, or a clock that stands still, is
    judged on the first rows together, as any few may be so.
    """

    def __init__(self, is_dynamic: Callable[[], bool]) -> None:
        self._is_dynamic = is_dynamic
        self._opening: Record | None = None
        self._first_time = math.nan

    def check(self, record: Record) -> None:
        known = record.times[np.isfinite(record.times)]
        if known.size and math.isnan(self._first_time):
            self._first_time = known[0]
        table = np.vstack([record.table()[:1], record.table()])
        table[np.abs(table) < 1] = 0
        table[:, 0] = np.nan
        if known.size and known[-1] - self._first_time > 1:
            table[[0, -1], 0] = self._first_time, known[-1]
        check_scale(record.take(slice(0)).preceded_by(table), dynamic=self._is_dynamic())
        if self._opening is None or len(self._opening) < _OPENING_ROWS:
            joined = record if self._opening is None else record.preceded_by(self._opening.table())
            self._opening = joined.take(slice(_OPENING_ROWS))
            if len(joined) >= _OPENING_ROWS:
                self.check_opening()

    def check_opening(self) -> None:
        if self._opening is not None:
            check_scale(self._opening, dynamic=self._is_dynamic())


class _Announcing(io.BufferedIOBase):
    """A file that calls `before_waiting` ahead of each read."""

    def __init__(self, file: Any, before_waiting: Callable[[], None]) -> None:
        self._file, self._before_waiting = file, before_waiting

    def read1(self, size: int = -1, /) -> bytes:
        self._before_waiting()
        return self._file.read1(size)

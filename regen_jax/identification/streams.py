"""From rows as they arrive to the records that a model takes."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np

from ..core.errors import InputError
from ..logs import StreamRow, stream_rows
from .data.logged import Selection, distinct_names
from .data.record import SHARED_LENGTHS, Record, check_columns


def follow_records(
    file: BinaryIO,
    selection: Selection,
    take: Callable[[Record], None],
    tell: Callable[[str], None],
    choose: Callable[[Sequence[str]], Sequence[str]] | None = None,
    **reader_options: Any,
) -> None:
    """Hand over the rows of a pipe in short records, never holding one back to wait for more.

    `choose` picks the columns from the table's names, in place of the selection's own.
    """
    columns = choose or [selection.output, *selection.inputs]
    pending: list[StreamRow] = []
    count, latest = 0, -math.inf

    def hand_over() -> None:
        nonlocal count
        if not pending:
            return
        rows, pending[:] = pending[:], []
        names = rows[0].names if callable(columns) else distinct_names(columns, rows[0].names)
        check_columns(names, has_times=selection.time is not None, dt=selection.dt)
        ticks = np.arange(count, count := count + len(rows)) * (selection.dt or 1.0)
        times = ticks if selection.time is None else np.array([row.time for row in rows], float)
        table = np.column_stack([times, [row.values for row in rows]])
        table[np.isinf(table)] = np.nan
        timed = selection.time is not None or selection.dt is not None
        take(Record.of(names, table, timed, selection.dt, rows[-1].origin))

    source: Any = _Announcing(file, hand_over)
    try:
        for row in stream_rows(source, columns, time=selection.time, **reader_options):
            if row.note:
                tell(row.note)
            if row.time is not None and math.isfinite(row.time):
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


class _Announcing(io.BufferedIOBase):
    """A file that calls `before_waiting` ahead of each read."""

    def __init__(self, file: Any, before_waiting: Callable[[], None]) -> None:
        self._file, self._before_waiting = file, before_waiting

    def read1(self, size: int = -1, /) -> bytes:
        self._before_waiting()
        return self._file.read1(size)

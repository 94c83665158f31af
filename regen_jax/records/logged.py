"""From a log's columns to a record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .record import Record
from .sources import RowSelection, Table, record_of


@dataclass(frozen=True)
class Selection:
    """The columns in use, each by its name or its number from 1, and the step if it is stated."""

    output: str
    inputs: Sequence[str]
    time: str | None
    dt: float | None


def record_from_log(
    log: Table,
    selection: Selection,
    start: str | None,
    stop: str | None,
    tell: Callable[[str], None],
) -> Record:
    rows = RowSelection(selection.time, selection.dt, start, stop)
    return record_of(log, [selection.output, *selection.inputs], rows, tell)


def distinct_names(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    return list(names)

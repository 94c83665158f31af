"""From the caller's data, which are one or several logs or DataFrames, to one record."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..core.arguments import argument
from ..core.clock import in_seconds
from ..core.errors import InputError
from .building import joined, make_record, rows_by_trial
from .record import Record
from .times import Times, given_unit


@dataclass(frozen=True)
class RowSelection:
    """The arguments of `identify` that say when each row was taken, and which rows to use."""

    time: Any = None
    dt: float | None = None
    start: Any = None
    stop: Any = None
    trial: Any = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        given_unit(self.time_unit)
        if self.time_unit is not None and self.time is None:
            raise InputError(
                f"{argument('time_unit')} is the unit of a time column, so it needs "
                f"{argument('time')}; {argument('dt')} is in seconds"
            )

    @property
    def unit_seconds(self) -> float:
        """The seconds in `time_unit`, or 1 if there is none."""
        unit = given_unit(self.time_unit)
        return float(unit.seconds) if unit else 1.0

    def for_other(self, data: Any) -> "RowSelection":
        """The selection with no start or stop, and with no trial column if `data` lack that."""
        named = isinstance(self.trial, str) and not self.trial.isdecimal()
        absent = named and self.trial not in names_in(tables_in(data)[0])
        return dataclasses.replace(
            self, start=None, stop=None, trial=None if absent else self.trial
        )


@dataclass(frozen=True, eq=False)
class Selected:
    """Some columns of a table, on the same rows."""

    names: tuple[str, ...]
    values: tuple[NDArray[np.float64], ...]
    times: Times | None
    lines: NDArray[np.int64] | None = None  # where each row is in its file
    notes: tuple[str, ...] = ()  # other than that of the times

    def describe_row(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"


@runtime_checkable
class Table(Protocol):
    """What a record is made from: a `logs.Log`, which describes the methods, or a `Frame`."""

    names: tuple[str, ...]

    def signals(self) -> tuple[str, ...]: ...
    def select(self, columns: Sequence[Any], time: Any, time_unit: str | None) -> Selected: ...
    def is_blank(self, column: str) -> bool: ...
    def clock(self) -> Times | None: ...
    def labels(self, column: Any) -> np.ndarray: ...


def record_of(
    data: Any,
    columns: Sequence[Any],
    rows: RowSelection,
    tell: Callable[[str], None],
    readings: int = 0,
) -> Record:
    """The record whose output is the first of `columns`. `tell` is given any notes.

    The first `readings` columns are outputs, which are blank for a table that lacks them.
    """
    tables, named = tables_in(data), []
    for number, table in enumerate(tables, 1):
        try:
            named.append((f"log {number}", _record_of_table(table, columns, rows, tell, readings)))
        except InputError as error:
            raise InputError(f"log {number}: {error}" if len(tables) > 1 else str(error)) from None
    return dataclasses.replace(joined(named), unit_seconds=rows.unit_seconds)


def places_in_record(data: Any, record: Record, trial: Any) -> NDArray[np.intp]:
    """Where each row of `data` is in the record of them all, which gathers each trial's rows."""
    if trial is None:
        return np.arange(len(record))
    places: list[NDArray[np.intp]] = []
    for one in tables_in(data):
        table = _as_table(one)
        labels = table.labels(str(trial) if table is one else trial)
        places.append(sum(map(len, places)) + np.argsort(rows_by_trial(labels)))
    return np.concatenate(places)


def tables_in(data: Any) -> Sequence[Any]:
    """`data` as a list of logs, DataFrames or mappings."""
    several = isinstance(data, list | tuple) and all(
        isinstance(one, Table) or hasattr(one, "keys") for one in data
    )
    if several and not data:
        raise InputError("the list of tables is empty")
    return data if several else [data]


def names_in(data: Any, wanted: Collection[str] = ()) -> list[str]:
    """A table's columns and, if none of them is `wanted`, the signals of a log in long form."""
    table = _as_table(data)
    if wanted and not set(wanted) & set(table.names):
        return [*table.names, *table.signals()]
    return list(table.names)


def _as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    from .frames import Frame  # pandas is slow to import, and a short log needs none

    return Frame(data)


def _record_of_table(
    data: Any,
    columns: Sequence[Any],
    rows: RowSelection,
    tell: Callable[[str], None],
    readings: int,
) -> Record:
    table = _as_table(data)
    given: Any = [*columns, rows.time, rows.trial]
    if table is data:  # as on the command line, a log's column named 2 outranks its second column
        given[:] = [None if column is None else str(column) for column in given]
    *columns, time, trial = given
    present = names_in(table, columns) if readings else ()
    absent = [x for x in columns[:readings] if x not in present or table.is_blank(x)]
    selected = table.select([x for x in columns if x not in absent], time, rows.time_unit)
    times = table.clock() if time is None and rows.dt is None else selected.times
    for note in filter(None, (*selected.notes, times and times.note)):
        tell(note)
    found = list(zip(selected.names, selected.values, strict=True))
    if not (found or times):
        raise InputError(f"there are no readings of {absent[0]}, and no times to count the rows by")
    for name in absent:
        blank = np.full(len(times.seconds if times else found[0][1]), np.nan)
        found.insert(columns.index(name), (name, blank))
    output, *inputs = found
    record = make_record(
        output,
        inputs,
        times=times and times.seconds,
        dt=rows.dt,
        origin=times.origin if times else 0.0,
        start=_limit_in_seconds(rows.start, times),
        stop=_limit_in_seconds(rows.stop, times),
        trial=None if trial is None else table.labels(trial),
        describe_row=selected.describe_row,
        readings=readings,
    )
    return dataclasses.replace(record, dt=times.step) if times and times.step else record


def _limit_in_seconds(limit: Any, times: Times | None) -> float | None:
    """A start or a stop, on the scale of the record's times."""
    if limit is None:
        return None
    try:
        return times.locate(limit) if times else float(in_seconds(limit))
    except (TypeError, ValueError) as error:
        limits = f"{argument('start')} and {argument('stop')}"
        if times:
            raise InputError(f"{limits} must be in the time's own form: {error}") from None
        raise InputError(
            f"without {argument('time')}, {limits} are in seconds, not {limit!r}"
        ) from None

"""From a log's columns to a record."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from ..core.arguments import argument
from ..core.errors import InputError
from .building import make_record
from .record import Record


@runtime_checkable
class Log(Protocol):
    """What `read_log` gives."""

    names: tuple[str, ...]

    def signals(self) -> tuple[str, ...]: ...
    def select(self, columns: Sequence[str], time: str | None) -> Any: ...
    def clock(self) -> Any: ...
    def labels(self, column: str) -> Any: ...


@dataclass(frozen=True)
class Selection:
    """The columns in use, each by its name or its number from 1, and the step if it is stated."""

    output: str
    inputs: Sequence[str]
    time: str | None
    dt: float | None


def record_from_log(
    log: Log,
    selection: Selection,
    start: str | None,
    stop: str | None,
    tell: Callable[[str], None],
    trial: str | None = None,
) -> Record:
    """The record between two times, which are in the time column's own form.

    `trial` is a column that tells the experiments apart.
    """
    columns = [selection.output, *selection.inputs]
    selected = log.select(columns, selection.time)
    names = distinct_names(columns, selected.names)
    output, *inputs = zip(names, selected.values, strict=True)
    times = log.clock() if selection.time is None and selection.dt is None else selected.times
    for note in filter(None, (*selected.notes, times and times.note)):
        tell(note)
    locate = times.locate if times else _seconds
    record = make_record(
        output,
        inputs,
        times=times and times.seconds,
        dt=selection.dt,
        origin=times.origin if times else 0.0,
        start=None if start is None else locate(start),
        stop=None if stop is None else locate(stop),
        trial=None if trial is None else log.labels(trial),
        describe_row=lambda row: f"line {selected.lines[row]}",
    )
    return dataclasses.replace(record, dt=times.step) if times and times.step else record


def distinct_names(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names, with the number added where a file gives two columns the same one."""
    pairs = list(zip(columns, names, strict=True))
    numbered = [name for column, name in pairs if column.isdecimal() and column != name]
    return [f"{name} ({column})" if numbered.count(name) > 1 else name for column, name in pairs]


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise InputError(
            f"without {argument('time')}, {argument('start')} and {argument('stop')} are in "
            f"seconds, not {text!r}"
        )
    return seconds

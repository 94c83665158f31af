"""From a log's columns to a record."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from .record import Record, make_record


@runtime_checkable
class Log(Protocol):
    """What `read_log` gives."""

    names: tuple[str, ...]

    def name(self, column: str) -> str: ...
    def numbers(self, column: str) -> Float[np.ndarray, " rows"]: ...
    def times(self, column: str) -> Any: ...
    def line(self, row: int) -> int: ...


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
) -> Record:
    """The record between two times, which are in the time column's own form."""
    columns = [selection.output, *selection.inputs]
    names = distinct_names(columns, [log.name(column) for column in columns])
    output, *inputs = zip(names, map(log.numbers, columns), strict=True)
    times = None if selection.time is None else log.times(selection.time)
    if times and times.note:
        tell(times.note)
    locate = times.locate if times else _seconds
    return make_record(
        output,
        inputs,
        times=times and times.seconds,
        dt=selection.dt,
        origin=times.origin if times else 0.0,
        start=None if start is None else locate(start),
        stop=None if stop is None else locate(stop),
        describe_row=lambda row: f"line {log.line(row)}",
    )


def distinct_names(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names, with the number added where a file gives two columns the same one."""
    pairs = list(zip(columns, names, strict=True))
    numbered = [name for column, name in pairs if column.isdecimal()]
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

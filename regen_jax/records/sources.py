"""From what the caller gave, which may be several tables or logs, to one record."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ..core.errors import InputError
from .building import joined
from .logged import Log, Selection, record_from_log
from .record import Record


@dataclass(frozen=True)
class Clock:
    """The arguments of `identify` that say when each row was taken, and which rows to use."""

    time: Any = None
    dt: float | None = None
    start: Any = None
    stop: Any = None
    trial: Any = None


def tables_in(data: Any) -> Sequence[Any]:
    several = isinstance(data, list | tuple) and all(
        isinstance(one, Log) or hasattr(one, "keys") for one in data
    )
    if several and not data:
        raise InputError("the list of tables is empty")
    return data if several else [data]


def names_in(table: Any, wanted: Collection[str] = ()) -> list[str]:
    """Its columns or, if none of them is `wanted`, also the names in the rows of a long form."""
    if not isinstance(table, Log):
        from .frames import as_columns  # pandas is slow to load, and a log needs none

        names = as_columns(table).keys()
    elif wanted and not set(wanted) & set(table.names):
        names = (*table.names, *table.signals())
    else:
        names = table.names
    return [name for name in names if isinstance(name, str)]


def record_of(
    data: Any, columns: Sequence[Any], clock: Clock, tell: Callable[[str], None]
) -> Record:
    """Its output is the first of the columns."""
    tables, named = tables_in(data), []
    for number, table in enumerate(tables, 1):
        try:
            named.append((f"log {number}", _of_table(table, columns, clock, tell)))
        except InputError as error:
            raise InputError(f"log {number}: " * (len(tables) > 1) + str(error)) from None
    return joined(named)


def _of_table(
    table: Any, columns: Sequence[Any], clock: Clock, tell: Callable[[str], None]
) -> Record:
    if not isinstance(table, Log):
        from .frames import record_from

        return record_from(
            table,
            columns[0],
            columns[1:],
            clock.time,
            clock.dt,
            clock.start,
            clock.stop,
            tell,
            clock.trial,
        )
    given = clock.time, clock.start, clock.stop, clock.trial
    time, start, stop, trial = (None if value is None else str(value) for value in given)
    selection = Selection(str(columns[0]), [str(column) for column in columns[1:]], time, clock.dt)
    return record_from_log(table, selection, start, stop, tell, trial)

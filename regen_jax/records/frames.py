"""From a DataFrame, or a mapping of arrays, to a record."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.clock import in_seconds
from ..core.errors import InputError
from ..core.numerics import unmasked
from ..core.time_units import TimeUnit, clock_note
from .building import make_record
from .columns import check_aligned, check_clock, check_digits
from .record import Record

_NAMES_LISTED = 50


def record_from(
    data: Any,
    output: Hashable,
    inputs: Sequence[Hashable],
    time: Hashable | None,
    dt: float | None,
    start: Any,
    stop: Any,
    tell: Callable[[str], None],
    trial: Hashable | None = None,
) -> Record:
    """The named columns. With no time and no step, an index of dates or durations is the time."""
    data = as_columns(data)
    clock = None if time is None else _column(data, time)
    if not isinstance(data, pd.DataFrame):
        used = [name for name in data if name in (output, *inputs, time, trial)]
        check_aligned(f"the columns {', '.join(map(repr, used))}", map(data.__getitem__, used))
    index = getattr(data, "index", None)
    if time is None and dt is None and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        clock = index.to_series()
    times, origin, locate = (None, 0.0, _in_seconds) if clock is None else _seconds(clock, tell)
    try:
        start, stop = (None if limit is None else locate(limit) for limit in (start, stop))
    except (TypeError, ValueError) as error:
        raise InputError(f"start and stop must be in the time's own form: {error}") from None
    first, *others = ((str(name), _signal(_column(data, name))) for name in (output, *inputs))
    check_digits(f"the column {output!r}", _column(data, output).to_numpy(), np.dtype(float))
    labels = None if trial is None else _labels(_column(data, trial))
    return make_record(
        first, others, times=times, dt=dt, origin=origin, start=start, stop=stop, trial=labels
    )


def as_columns(data: Any) -> Any:
    if not hasattr(data, "keys"):
        raise InputError(
            "data must be a DataFrame, a mapping from names to arrays, or for a file "
            f"read_log(path); not {type(data).__name__}"
        )
    return data.to_frame() if isinstance(data, pd.Series) else data


def _column(data: Any, name: Hashable) -> pd.Series:
    names = list(data.keys())
    if not isinstance(name, Hashable):
        raise InputError(f"a column is given by its name, not as {type(name).__name__}")
    if name not in names:
        if isinstance(data, pd.DataFrame) and name == data.index.name:
            return data.index.to_series()
        listed = ", ".join(map(repr, names[:_NAMES_LISTED])) + ", …" * (len(names) > _NAMES_LISTED)
        raise InputError(f"there is no column {name!r}; the columns are {listed}")
    if names.count(name) > 1:
        raise InputError(f"{names.count(name)} columns are called {name!r}; rename them")
    values = data[name]
    try:
        return values if isinstance(values, pd.Series) else pd.Series(_vector(values), name=name)
    except (TypeError, ValueError):
        raise InputError(f"the column {name!r} must be one value a row") from None


def _vector(values: Any) -> Any:
    if isinstance(values, pd.Index):
        return values
    array = np.asarray(unmasked(values))
    return array.reshape(len(array))  # refuses all but a vector or a single column


def _numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """The column as floats, with NaN for text."""
    if column.dtype.kind in "cmM":
        raise InputError(f"the column {column.name!r} holds {column.dtype}, not real numbers")
    numbers: Any = pd.to_numeric(column, errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _labels(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return _numbers(column)
    if column.isna().to_numpy().any():
        raise InputError(f"the trial column {column.name!r} has blank cells")
    return column.to_numpy().astype(str)


def _signal(column: pd.Series) -> Float[np.ndarray, " rows"]:
    numbers = _numbers(column)
    if np.isnan(numbers).all() and len(given := column.dropna()):
        raise InputError(
            f"the column {column.name!r} has no numbers, only text such as {given.iloc[0]!r:.60}; "
            "convert it, or read its file with read_log"
        )
    return numbers


def _seconds(
    column: pd.Series, tell: Callable[[str], None]
) -> tuple[Float[np.ndarray, " rows"], float, Callable[[Any], float]]:
    """The times in seconds, their origin, and what puts a start or a stop on the same scale."""
    second = pd.Timedelta(seconds=1)
    if pd.api.types.infer_dtype(column) in ("datetime", "date"):
        column = pd.to_datetime(column, utc=column.dtype == object and _has_zone(column))
    if column.dtype.kind == "m":
        return _numbers(column / second), 0.0, lambda limit: _duration(limit) / second
    if column.dtype.kind != "M":
        numbers = _numbers(column)
        if len(numbers) and np.isnan(numbers).all():
            raise InputError(
                f"the time column {column.name!r} holds no numbers; "
                "if it holds dates as text, convert it with pandas.to_datetime"
            )
        name = str(column.name)
        check_clock(f"the time column {name!r}", column.to_numpy())
        unit = TimeUnit.stated_in(name, "")
        if len(numbers) and (note := clock_note(numbers, name, "")):
            tell(note)

        def scaled(limit: Any) -> float:
            if isinstance(limit, datetime.timedelta | np.timedelta64):
                return _in_seconds(limit)
            return float(unit.to_seconds(np.array(float(limit))))

        return unit.to_seconds(numbers), 0.0, scaled
    origin: Any = column.min()

    def locate(limit: Any) -> float:
        stamp: Any = pd.Timestamp(_not_a_number(limit))
        return ((stamp if stamp.tz else stamp.tz_localize(origin.tz)) - origin) / second

    since_1970 = np.nan if pd.isna(origin) else origin.timestamp()
    return _numbers((column - origin) / second), since_1970, locate


def _in_seconds(limit: Any) -> float:
    return float(in_seconds(limit))


def _has_zone(column: pd.Series) -> bool:
    return any(getattr(stamp, "tzinfo", None) for stamp in column)


def _duration(limit: Any) -> Any:
    return pd.Timedelta(_not_a_number(limit))


def _not_a_number(limit: Any) -> Any:
    """pandas would take a bare number for nanoseconds."""
    if isinstance(limit, int | float | np.floating) or np.asarray(limit).dtype.kind == "i":
        raise TypeError(f"{limit!r} is a number, and the times are not")
    return limit

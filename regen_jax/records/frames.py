"""A DataFrame, or a mapping of arrays, as a table that a record can be made from."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.clock import in_seconds, seconds_since
from ..core.errors import InputError
from ..core.numerics import unmasked
from .columns import check_aligned, check_digits, check_time_resolution
from .sources import Selected
from .times import Times, time_scale

_NAMES_LISTED = 50


class Frame:
    """Gives the caller's columns the methods of a `sources.Table`."""

    def __init__(self, data: Any) -> None:
        if not hasattr(data, "keys"):
            raise InputError(
                "data must be a DataFrame, a mapping from names to arrays, or for a file "
                f"read_log(path); not {type(data).__name__}"
            )
        self._data: Any = data.to_frame() if isinstance(data, pd.Series) else data
        self._keys = list(self._data.keys())
        self._used: dict[Hashable, Any] = {}  # the columns asked for, whose indexes must agree
        self.names = tuple(key for key in self._keys if isinstance(key, str))

    def signals(self) -> tuple[str, ...]:
        return ()

    def is_blank(self, column: str) -> bool:
        return bool(self._column(column).isna().all())

    def select(
        self, columns: Sequence[Hashable], time: Hashable | None, time_unit: str | None
    ) -> Selected:
        times = None if time is None else _times(self._column(time), time_unit)
        chosen = list(map(self._column, columns))
        if chosen:
            check_digits(f"the column {columns[0]!r}", chosen[0].to_numpy(), np.dtype(float))
        return Selected(tuple(map(str, columns)), tuple(map(_signal, chosen)), times)

    def clock(self) -> Times | None:
        """The times of the index, if it holds dates or durations."""
        index = getattr(self._data, "index", None)
        is_time = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        return _times(self._data.index.to_series()) if is_time else None

    def labels(self, column: Hashable) -> np.ndarray:
        labels = self._column(column)
        if labels.dtype.kind in "biuf":
            return _numbers(labels)
        if labels.isna().to_numpy().any():
            raise InputError(f"the trial column {column!r} has blank cells")
        return labels.to_numpy().astype(str)

    def _column(self, name: Hashable) -> pd.Series:
        data, keys = self._data, self._keys
        if not isinstance(name, Hashable):
            raise InputError(f"a column is given by its name, not as {type(name).__name__}")
        if name not in keys:
            if isinstance(data, pd.DataFrame) and name == data.index.name:
                return data.index.to_series()
            shown = ", ".join(map(repr, keys[:_NAMES_LISTED]))
            more = ", …" if len(keys) > _NAMES_LISTED else ""
            raise InputError(f"there is no column {name!r}; the columns are {shown}{more}")
        if keys.count(name) > 1:
            raise InputError(f"{keys.count(name)} columns are called {name!r}; rename them")
        values = self._used[name] = data[name]
        check_aligned(f"the columns {', '.join(map(repr, self._used))}", self._used.values())
        if isinstance(values, pd.Series | pd.Index):
            return pd.Series(values, name=name)
        try:
            array = np.asarray(unmasked(values))
            return pd.Series(array.reshape(len(array)), name=name)  # a vector or a single column
        except (TypeError, ValueError):
            raise InputError(f"the column {name!r} must be one value a row") from None


def _numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """The column as floats, with NaN for text."""
    if column.dtype.kind in "cmM":
        raise InputError(f"the column {column.name!r} holds {column.dtype}, not real numbers")
    numbers: Any = pd.to_numeric(column, errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _signal(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """The column as floats. One that holds only text is refused."""
    numbers = _numbers(column)
    if np.isnan(numbers).all() and len(given := column.dropna()):
        raise InputError(
            f"the column {column.name!r} has no numbers, only text such as {given.iloc[0]!r:.60}; "
            "convert it, or read its file with read_log"
        )
    return numbers


def _times(column: pd.Series, time_unit: str | None = None) -> Times:
    """A column of numbers, durations, dates or periods in seconds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    if pd.api.types.infer_dtype(column) in ("datetime", "date"):
        has_zone = column.dtype == object and any(getattr(x, "tzinfo", None) for x in column)
        column = pd.to_datetime(column, utc=has_zone)
    if column.dtype.kind == "M":
        return _times_of_dates(pd.DatetimeIndex(column))
    if column.dtype.kind == "m":
        seconds = in_seconds(pd.TimedeltaIndex(column).to_numpy())
        return Times(seconds, None, lambda limit: in_seconds(pd.Timedelta(_not_a_number(limit))))
    numbers = _numbers(column)
    if len(numbers) and np.isnan(numbers).all():
        raise InputError(
            f"the time column {column.name!r} holds no numbers; "
            "if it holds dates as text, convert it with pandas.to_datetime"
        )
    check_time_resolution(f"the time column {column.name!r}", column.to_numpy())
    return time_scale(numbers, str(column.name), given=time_unit).times(numbers)


def _times_of_dates(dates: Any) -> Times:
    """The seconds since the earliest date. A limit with no zone is in that of the dates."""
    origin = dates.min().to_datetime64()

    def locate(limit: Any) -> float:
        limit = limit.to_timestamp() if isinstance(limit, pd.Period) else limit
        stamp: Any = pd.Timestamp(_not_a_number(limit))
        if stamp.tz and not dates.tz:
            raise TypeError(f"{limit!r} has a time zone, and the times have none")
        stamp = stamp if stamp.tz else stamp.tz_localize(dates.tz)
        return float(seconds_since(stamp.to_datetime64(), origin))

    seconds = seconds_since((dates.tz_convert(None) if dates.tz else dates).to_numpy(), origin)
    return Times(seconds, None, locate, float(seconds_since(origin)))


def _not_a_number(limit: Any) -> Any:
    """Refuse a bare number as a date or a duration, since pandas would take it for nanoseconds."""
    if isinstance(limit, int | float | np.floating) or np.asarray(limit).dtype.kind == "i":
        raise TypeError(f"{limit!r} is a number, and the times are not")
    return limit

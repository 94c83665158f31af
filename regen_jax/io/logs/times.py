"""From a time column to seconds."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .numerals import readings

_SECONDS_IN = {
    r"s|secs?|seconds?": ("seconds", Fraction(1)),
    r"ms|msecs?|millis|millisec(?:ond)?s?": ("milliseconds", Fraction(1, 10**3)),
    r"[uµμ]s|[uµμ]secs?|micros|microsec(?:ond)?s?": ("microseconds", Fraction(1, 10**6)),
    r"ns|nsecs?|nanos|nanosec(?:ond)?s?": ("nanoseconds", Fraction(1, 10**9)),
    r"mins?|minutes?": ("minutes", Fraction(60)),
    r"h|hrs?|hours?": ("hours", Fraction(3600)),
    r"days?": ("days", Fraction(86400)),
}
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2050
_UNIX_SECONDS = (9.5e8, 2.5e9)  # the same years
_FINE_UNITS = {"ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True, eq=False)
class Times:
    """A time column in seconds, NaN where unreadable. `note` tells of any conversion."""

    seconds: NDArray[np.float64]
    note: str | None
    _locate: Callable[[str], float] = field(repr=False)
    origin: float = 0.0  # what `seconds` counts from, since 1970; NaN if there is no clear date

    def locate(self, text: str) -> float:
        """A time written in the column's own form, on the scale of `seconds`."""
        return self._locate(str(text).strip())


class TimeUnit(NamedTuple):
    name: str
    length: Fraction  # in seconds

    @staticmethod
    def stated_in(column_name: str, unit: str) -> "TimeUnit":
        """The unit in a units row, or at the end of a name; otherwise seconds."""
        bracketed = re.findall(r"[(\[]\s*(\w+)\.?\s*[)\]]", column_name)
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", column_name))
        for word in (unit.rstrip("."), *bracketed, *words[-1:]):
            for pattern, (name, length) in _SECONDS_IN.items():
                if re.fullmatch(pattern, word, re.IGNORECASE):
                    return TimeUnit(name, length)
        return _UNSTATED

    def note(self, column_name: str) -> str | None:
        if self.length == 1:
            return None
        return f"column {column_name!r} is in {self.name}, and was converted to seconds"

    def to_seconds(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        # Dividing by 1000 rounds once; multiplying by 0.001 would round twice.
        with np.errstate(over="ignore"):
            seconds = values * self.length.numerator / self.length.denominator
        return np.where(np.isfinite(seconds), seconds, np.nan)


_UNSTATED = TimeUnit("seconds", Fraction(1))


def numeric_times(values: NDArray[np.float64], name: str, unit: str, decimal: str | None) -> Times:
    time_unit = TimeUnit.stated_in(name, unit)

    def locate(text: str) -> float:
        found = readings(text)
        preferred = ("." if "." in text else decimal or ".", *found)
        value = next((found[mark] for mark in preferred if mark in found), math.nan)
        if not math.isfinite(value):
            raise InputError(f"{text!r} is not a number, as the times in column {name!r} are")
        return float(time_unit.to_seconds(np.array(value)))

    note = time_unit.note(name)
    earliest, latest = _SPREADSHEET_DAYS
    if time_unit is _UNSTATED and earliest < np.nanmin(values) and np.nanmax(values) < latest:
        note = (
            f"column {name!r} was read as seconds; "
            f"if it holds a spreadsheet's day numbers, add (days) to its name"
        )
    for unit_, per_second in _FINE_UNITS.items() if time_unit is _UNSTATED else ():
        earliest, latest = (per_second * seconds for seconds in _UNIX_SECONDS)
        if earliest < np.nanmin(values) and np.nanmax(values) < latest:
            note = (
                f"column {name!r} was read as seconds; "
                f"if it holds {unit_} since 1970, add ({unit_}) to its name"
            )
    return Times(time_unit.to_seconds(values), note, locate)

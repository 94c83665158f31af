"""The unit of a column of numeric times, as its name or a units row states it."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arguments import argument

_SECONDS_IN = {
    r"s|secs?|seconds?": ("seconds", Fraction(1)),
    r"ms|msecs?|millis|millisec(?:ond)?s?": ("milliseconds", Fraction(1, 10**3)),
    r"[uµμ]s|[uµμ]secs?|micros|microsec(?:ond)?s?": ("microseconds", Fraction(1, 10**6)),
    r"ns|nsecs?|nanos|nanosec(?:ond)?s?": ("nanoseconds", Fraction(1, 10**9)),
    r"ps|picosec(?:ond)?s?": ("picoseconds", Fraction(1, 10**12)),
    r"mins?|minutes?": ("minutes", Fraction(60)),
    r"h|hrs?|hours?": ("hours", Fraction(3600)),
    r"d|days?": ("days", Fraction(86400)),
    r"weeks?": ("weeks", Fraction(7 * 86400)),
}
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2050
_UNIX_SECONDS = (9.5e8, 2.5e9)  # the same years
_FINE_UNITS = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_COUNTER = re.compile(
    r"\b(?:samples?|index|idx|seq(?:uence)?|rows?|counts?|ticks?)\b", re.IGNORECASE
)

_TIME_NAME = re.compile(
    r"(?i:time|date|stamp|epoch|elapsed|zeit|^(?:ts|[muµ]s|millis|micros|sec(?:ond)?s?)$)|^t\b"
)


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

    @property
    def is_stated(self) -> bool:
        return self is not _UNSTATED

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


def is_counter(name: str, unit: str) -> bool:
    return _COUNTER.search(f"{name} {unit}".replace("_", " ")) is not None


def is_time_name(name: str) -> bool:
    return _TIME_NAME.search(name.replace("_", " ")) is not None


def clock_note(values: NDArray[np.float64], name: str, unit: str) -> str | None:
    """That a column was converted, or was taken for seconds and looks like something else."""
    if (stated := TimeUnit.stated_in(name, unit)).is_stated:
        return stated.note(name)

    def within(bounds: tuple[float, float], scale: float = 1.0) -> bool:
        return bool(bounds[0] < np.nanmin(values) / scale <= np.nanmax(values) / scale < bounds[1])

    read = f"column {name!r} was read as seconds"
    if is_counter(name, unit):
        return f"{read}; if it counts the samples, give their step ({argument('dt')}) in its place"
    if within(_SPREADSHEET_DAYS):
        return f"{read}; if it holds a spreadsheet's day numbers, add (days) to its name"
    for fine, per_second in _FINE_UNITS.items():
        if within(_UNIX_SECONDS, per_second):
            return f"{read}; if it holds {fine} since 1970, add ({fine}) to its name"
    return None

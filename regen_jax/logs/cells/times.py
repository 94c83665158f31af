"""From a time column to seconds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from .numerals import readings

ToSeconds = Callable[[NDArray[np.float64]], NDArray[np.float64]]


@dataclass(frozen=True, eq=False)
class Times:
    """A time column in seconds, NaN where unreadable. `note` tells of any conversion."""

    seconds: NDArray[np.float64]
    note: str | None
    _locate: Callable[[str], float] = field(repr=False)
    origin: float = 0.0  # what `seconds` counts from, since 1970; NaN if there is no clear date
    step: float | None = None  # if the file states it, and has no column of times

    @staticmethod
    def of_numbers(
        values: NDArray[np.float64],
        note: str | None,
        source: str,
        to_seconds: ToSeconds = np.asarray,
        decimal: str | None = None,
    ) -> "Times":
        def locate(text: str) -> float:
            found = readings(text)
            preferred = ("." if "." in text else decimal or ".", *found)
            value = next((found[mark] for mark in preferred if mark in found), math.nan)
            if not math.isfinite(value):
                raise InputError(f"{text!r} is not a number, as the times in {source} are")
            return float(to_seconds(np.array(value)))

        return Times(to_seconds(values), note, locate)

    def locate(self, text: str) -> float:
        """A time written in the column's own form, on the scale of `seconds`."""
        return self._locate(str(text).strip())

    def sorted_as(self, rows: NDArray[np.intp]) -> "Times":
        """The times of these rows. Dates and clock times count from the new first."""
        shift = float(self.seconds[rows[0]]) if self.origin else 0.0
        seconds, origin = self.seconds[rows] - shift, self.origin + shift
        return Times(seconds, self.note, lambda text: self._locate(text) - shift, origin)

"""From a time column to seconds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.time_units import TimeUnit, clock_note
from .numerals import readings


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


def numeric_times(values: NDArray[np.float64], name: str, unit: str, decimal: str | None) -> Times:
    time_unit = TimeUnit.stated_in(name, unit)

    def locate(text: str) -> float:
        found = readings(text)
        preferred = ("." if "." in text else decimal or ".", *found)
        value = next((found[mark] for mark in preferred if mark in found), math.nan)
        if not math.isfinite(value):
            raise InputError(f"{text!r} is not a number, as the times in column {name!r} are")
        return float(time_unit.to_seconds(np.array(value)))

    return Times(time_unit.to_seconds(values), clock_note(values, name, unit), locate)

"""The start and the step that an oscilloscope writes above its samples, in place of times."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.time_units import TimeUnit
from ..cells.kinds import VALUES, is_units_row, kind_of
from ..cells.numerals import readings

_KEY = re.compile(
    r"(?:(?P<step>(?:x ?|time )?increment|[tx] ?inc|sampl(?:e|ing) (?:interval|period))"
    r"|start|t0|x ?org|x ?origin)\s*(?:[(\[](?P<unit>\w+)[)\]])?\s*(?:[:=]\s*(?P<value>.*))?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"(?:\w+: ?)?(?P<number>[-+\d.,eE]*\d) ?(?P<unit>[^\W\d]*)")


class Clock(NamedTuple):
    start: float  # in seconds
    step: float

    def at(self, counts: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.start + self.step * counts

    def note(self, counter: str | None = None) -> str:
        counted = f"column {counter!r} counts the samples, so " if counter else ""
        return (
            f"{counted}the times are from the file's header: "
            f"a step of {self.step:.10g} s from {self.start:.10g} s"
        )


def without_clock_columns(rows: Sequence[list[str]]) -> dict[int, list[str]]:
    """The heading rows that end in the clock's settings, by index, with those cut off.

    Rigol writes `CH1,Start,Increment` over `Volt,-1e-3,2e-6`, or `CH1V,t0 = -1e-3,tInc = 2e-6`.
    """
    filled = [index for index, cells in enumerate(rows) if any(cells)]
    for place, index in enumerate(filled):
        cells = rows[index]
        keys = {at: key for at, cell in enumerate(cells) if (key := _KEY.fullmatch(cell))}
        if not any(key["step"] for key in keys.values()) or not (cut := min(keys)):
            continue
        if any(cell for at, cell in enumerate(cells) if at > cut and at not in keys):
            continue
        if all(key["value"] for key in keys.values()):
            return {index: cells[:cut]}
        below = [rows[i] for i in filled[place + 1 : place + 3]]
        if below and _holds_units_and_settings(below[0], cut) and not _filled(below[1:], cut):
            return {index: cells[:cut], filled[place + 1]: below[0][:cut]}
    return {}


def stated_clock(preamble: Sequence[list[str]]) -> Clock | None:
    """The clock, if the rows above the table give one step, in a known unit."""
    settings = set(_settings([cells for cells in preamble if any(cells)]))
    steps = [seconds for is_step, seconds in settings if is_step]
    starts = [seconds for is_step, seconds in settings if not is_step]
    if len(steps) != 1 or not 0 < steps[0] < math.inf:
        return None
    return Clock(starts[0] if len(starts) == 1 else 0.0, steps[0])


def _filled(rows: Sequence[list[str]], cut: int) -> bool:
    return any(any(cells[cut:]) for cells in rows)


def _holds_units_and_settings(cells: list[str], cut: int) -> bool:
    units = cells[:cut]
    are_units = is_units_row(units) or not any(units)
    return are_units and _filled([cells], cut) and not any(kind_of(u) in VALUES for u in units)


def _settings(rows: Sequence[list[str]]) -> Iterator[tuple[bool, float]]:
    """Whether each is a step, and its seconds. It stands in its key's cell, beside or below it."""
    for cells, below in zip(rows, [*rows[1:], []], strict=False):
        for at, cell in enumerate(cells):
            if not (key := _KEY.fullmatch(cell)):
                continue
            if key["value"]:
                value, after = key["value"], ""
            elif at:
                value, after = "".join(below[at : at + 1]), ""
            else:
                value, after = [*cells, "", ""][1:3]
            is_unit = after.isalpha()
            seconds = _seconds(value, key["unit"] or after * is_unit)
            if math.isfinite(seconds):
                yield bool(key["step"]), seconds


def _seconds(text: str, unit: str) -> float:
    quantity = _QUANTITY.fullmatch(text)
    values = readings(quantity["number"]) if quantity else {}
    if not quantity or not values:
        return math.nan
    value = values.get("," if "," in text else ".", math.nan)
    time_unit = TimeUnit.stated_in("", quantity["unit"] or unit or "s")
    return float(time_unit.to_seconds(np.array(value))) if time_unit.is_stated else math.nan

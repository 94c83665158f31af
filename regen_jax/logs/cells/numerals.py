"""From the text of a cell to a correctly rounded number."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.arguments import argument
from ...core.errors import InputError

DECIMAL_MARKS = (".", ",")
ROWS_FOR_DECIMAL_MARK = 200

PLAIN_SIGNS = str.maketrans("−–‐‑－＋．，\u00a0\u202f\u2009’", "-----+.,   '", "\u200b\u200e\u200f")
_WRAPPED = re.compile(r"""="(.*)"|'([^']*)'?""")  # how spreadsheets keep a number as text
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_COMMON_DECIMAL = re.compile(r"-?[0-9]++([.,])(?![0-9]{3}$)[0-9]++")
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_SWITCH_STATES = {"on": "1", "off": "0"}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


def _numeral_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    plain = rf"(?:\d++(?:[{decimal}]\d*+)?|[{decimal}]\d++)(?:[eEdD][-+]?\d++)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{thousands}|{lakhs})(?:[{decimal}]\d++)?)")


_NUMERAL = {".": _numeral_pattern(".", ","), ",": _numeral_pattern(",", ".")}


class StoredNumber(str):
    """A cell that the file holds as a number, so that no decimal mark is in question."""

    __slots__ = ()


def stored_number(number: float) -> str:
    """The cell for a number from a binary file: blank for NaN, and with no ".0" if it is whole."""
    return "" if math.isnan(number) else StoredNumber(str(number + 0).removesuffix(".0"))


def switch_as_number(cell: str) -> str:
    """The cell, with 1 for on and 0 for off."""
    return _SWITCH_STATES.get(cell.lower()) or cell


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes a number of it."""
    if isinstance(cell, StoredNumber):
        return dict.fromkeys(DECIMAL_MARKS, float(cell))
    if common := _COMMON_DECIMAL.fullmatch(cell):  # a short cut for most cells
        return {common[1]: float(cell.replace(",", "."))}
    if ":" in cell:  # and one for clock times
        return {}
    return _plain_readings(cell) or _formatted_readings(cell)


def _plain_readings(cell: str) -> dict[str, float]:
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark in DECIMAL_MARKS
        if _NUMERAL[mark].fullmatch(cell)
    }


def _formatted_readings(cell: str) -> dict[str, float]:
    """The values of a truth value, or of a number with typographic signs, quotes or brackets."""
    cell = cell.translate(PLAIN_SIGNS).strip()
    if cell.lower() in _TRUTH_VALUES:
        return dict.fromkeys(DECIMAL_MARKS, _TRUTH_VALUES[cell.lower()])
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = wrapped[1] or wrapped[2] or ""
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    return _plain_readings(re.sub(r"^([-+]) +", r"\1", cell))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most cells that can be read in one way only, such as 0,5."""
    marks = [next(iter(values)) for values in map(readings, cells) if len(values) == 1]
    return max(DECIMAL_MARKS, key=marks.count) if marks else None


@dataclass
class NumberReader:
    """Reads the cells of one column, and holds them to one decimal mark."""

    stated: str | None  # the user's mark
    presumed: str | None  # settles cells such as 1.234, until the column shows its own mark
    points_are_usual: bool  # whether 1.234 is a decimal if no mark is known
    shown: str | None = None  # by the column's first cell that can be read in one way only

    def read_all(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.float64]:
        """The cells' values. The first cell that shows its decimal mark settles those before it."""
        if not (self.stated or self.shown):
            found = (values for values in map(readings, cells) if len(values) == 1)
            self.shown = next(iter(next(found, {})), None)
        return np.fromiter(map(self.read, cells, lines), np.float64, len(cells))

    def read(self, cell: str, line: int) -> float:
        """The cell's value, or NaN if it holds no finite number."""
        values = readings(cell)
        if not values:
            return math.nan
        if len(values) == 1 and not self.shown:
            (self.shown,) = values
        mark = self.stated or self.shown or self.presumed
        if mark is None and (values["."] == values[","] or (self.points_are_usual and "." in cell)):
            mark = "."
        if mark is None:
            raise InputError(
                f"line {line}: {cell!r} is ambiguous: it is {values['.']:g} with "
                f"{argument('decimal', '.')} and {values[',']:g} with {argument('decimal', ',')} "
                "so give one of them"
            )
        if mark not in values:
            conflict = f"other cells of its column have {mark!r}; use one mark throughout"
            raise InputError(
                f"line {line}: {cell!r} has the decimal mark {next(iter(values))!r}, but "
                + (f"{argument('decimal')} is {mark!r}" if self.stated else conflict)
            )
        return values[mark] if math.isfinite(values[mark]) else math.nan

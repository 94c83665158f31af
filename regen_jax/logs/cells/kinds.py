"""What kind of thing a cell holds. The shape of a table is found from these kinds alone."""

import enum
import functools
import re
from collections.abc import Sequence

from .numerals import readings
from .stamps import parse_stamp


class Kind(enum.Enum):
    BLANK = enum.auto()
    NUMBER = enum.auto()
    STAMP = enum.auto()  # a date or a clock time
    FAULT = enum.auto()  # what is written in place of a reading, such as ERROR or NaN
    LABEL = enum.auto()


VALUES = (Kind.NUMBER, Kind.STAMP)

COMMENT_MARK = re.compile(r"(?:#+|%+|//+|!+)\s*")

_FAULT = re.compile(
    r"[-+]?(?:nan|nat|inf|infinity|∞|n/?a|n\.a\.|null|none|nil|missing|invalid|bad|fail(?:ed)?"
    r"|err(?:or)?|over(?:load|flow|range)?|under(?:flow|range)?|ovl|ovf|ol|burnout|timeout"
    r"|<na>|\\n|[-–—?*.#+]+|#(?:n/a|nv|[a-z/0]+[!?])|1\.#[a-z]+\d*)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[{<].*[)\]}>]|[-–%°#1]|.*°.*|(?:deg ?|º)[cfk]?|(?:[hmsdy]+[-:./ ])+[hmsdyf0]+"
    r"|(?:(?:[pnuµμmckMG]?(?:s|m|g|v|a|w|n|pa|hz|ohms?|ω|j|k|c|f|h|l|ah|wh|nm|bar|rad|mol)"
    r"|deg|min|hr|rpm|psi|db|ppm|pct|%|1)(?:\^?-?[\d²³])?(?:[/·*. ](?!$)|$))+"
    r"|(?:milli|micro|nano)?(?:second|sec|msec|minute|hour|day|volt|amp|ampere|watt|degree|meter"
    r"|metre|newton|count|unit|sample)s?|celsius|kelvin|percent|sequence|ts|rn|vdc|vac|a\.u\.",
    re.IGNORECASE,
)


@functools.lru_cache(maxsize=8192)
def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.BLANK
    if readings(cell):
        return Kind.NUMBER
    if _FAULT.fullmatch(cell):
        return Kind.FAULT
    return Kind.STAMP if parse_stamp(cell) else Kind.LABEL


def is_comment(cells: list[str]) -> bool:
    if not cells or not COMMENT_MARK.match(cells[0]):
        return False
    # Spreadsheets write #N/A and ##### in place of a value.
    is_fault = len(cells[0]) > 2 and kind_of(cells[0]) is Kind.FAULT
    return not (is_fault and any(kind_of(cell) in VALUES for cell in cells))


def is_units_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(map(is_unit, filled)) > len(filled) / 2


@functools.lru_cache(maxsize=1024)
def is_unit(word: str) -> bool:
    return len(word) < 32 and _UNIT.fullmatch(word) is not None


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the blank ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def padded(cells: Sequence[str], width: int) -> list[str]:
    """The first `width` cells, with blanks for any that are lacking."""
    return [*cells[:width], *[""] * (width - len(cells))]

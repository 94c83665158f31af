"""Finding the name that was meant, without suspecting the names that physicists choose."""

import difflib
import re
from collections.abc import Iterable

_UNITS = "s|ms|min|h|m|mm|cm|g|kg|l|ml|v|mv|a|ma|w|kw|n|nm|c|k|degc|deg|rad|rpm|hz|pa|kpa|bar|pct"
_UNIT = re.compile(rf"(?<=.)(\s*[(\[].*[)\]]|\s*/.*|[ _]({_UNITS}))\s*$", re.IGNORECASE)
_SHORTEST_SLIP = 4
# A name this long may have a wrong first letter or two slips, and still be no other word.
_LONG = 7


def column_meant(name: str, columns: Iterable[str]) -> str | None:
    """The column that differs from the name only by case, spaces, a unit or a slip."""
    typed = _bare(name)

    def is_near(right: str) -> bool:
        if typed == right or _slip(typed, right) is not None:
            return True
        # Words that differ in a part, as pressure_in and pressure_out do, are different names.
        if len(right) < _LONG or not (name.isalpha() and right.isalpha()):
            return False
        return difflib.SequenceMatcher(None, typed, right).ratio() >= 6 / _LONG - 0.01

    return next((x for x in columns if is_near(_bare(x)) or is_near(_bare(_UNIT.sub("", x)))), None)


def column_shortened(name: str, columns: Iterable[str]) -> str | None:
    """The column of which the name is the first few letters, as temp is of temperature."""
    longer = re.compile(rf"{re.escape(name.lower())}[a-z]{{3}}")
    found = (x for x in columns if len(name) >= _SHORTEST_SLIP and longer.match(x.lower()))
    return next(found, None)


def column_numbered(name: str, columns: Iterable[str], used: Iterable[str]) -> str | None:
    """The column that is the name with a number, as u1 is for u, unless the text uses one such."""
    numbered = re.compile(rf"{re.escape(name)}[ _]?[0-9]+").fullmatch
    return None if any(map(numbered, used)) else next(filter(numbered, columns), None)


def name_meant(name: str, names: Iterable[str]) -> str | None:
    """The name of which this is a misspelling, among those that the text spells rightly too.

    Such a name has relatives on purpose, such as V beside v, or flow0 and flow_a beside flow.
    """

    def is_near(other: str) -> bool:
        if name.lower() == other.lower():
            return len(name) > 2 and name[1:] != other[1:] if len(name) < 4 else True
        if (slip := _slip(name, other)) is None:
            return False
        typed, right, is_last = slip
        if not ((typed + right).isalpha() and (typed + right).islower()):
            return False
        return not is_last or len(typed) != 1 or (not right and typed in ("s", other[-1]))

    return next((other for other in names if other != name and is_near(other)), None)


def _bare(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def _shared(a: str, b: str) -> int:
    """The length of the start that two texts have in common."""
    shorter = min(len(a), len(b))
    return next((index for index in range(shorter) if a[index] != b[index]), shorter)


def _slip(typed: str, right: str) -> tuple[str, str, bool] | None:
    """If one letter was added, dropped, changed or swapped: both versions, and if that is the end.

    A new first letter or another digit makes another name, as in kleak and leak, or tank1, tank2.
    """
    start = _shared(typed, right)
    end = _shared(typed[start:][::-1], right[start:][::-1])
    a, b = typed[start : len(typed) - end], right[start : len(right) - end]
    swapped = len(a) == 2 and a == b[::-1]
    single = max(len(a), len(b)) == 1 and start > 0
    if max(len(typed), len(right)) < _SHORTEST_SLIP or (a.isdigit() and b.isdigit()):
        return None
    return (a, b, not end) if swapped or single else None

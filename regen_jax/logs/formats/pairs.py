"""The `name:value` cells of one line, as a serial plotter or Teleplot takes them."""

import functools
import re
from typing import NamedTuple

from ..cells.kinds import VALUES, is_unit, kind_of
from ..cells.numerals import switch_as_number
from ..table.lines import split_prefix

_NUMBER = r"[-+−]?(?:\d[\d.]*+|\.\d++)(?>(?:,\d[\d.]*+)*)(?:[eE][-+]?\d++)?"
_STAMP = r"(?:\d[\d./-]{7,9}[ T])?\d++:\d\d[\d:.Z+-]*+"
_END = r"(?=[\s,;|&\"]|$)"
_PAIR = re.compile(
    r"[\s,;|&>\"]*+(?P<name>[^\W\d][^:=,;|\t\"]{0,79}?) *+[:=][ \t]*+"
    rf"(?:(?P<number>{_NUMBER})(?:(?P<unit>[^\s\d,;|&:=.+\"-][^\s,;|&:=\"]*+){_END}"
    rf"|{_END}(?: (?P<word>[^\s\d,;|&:=\"]++){_END}(?! *+[:=]))?)"
    rf"|(?P<other>{_STAMP}|\"[^\",;]++\"|\d[^\s,;|&\"]*+|[^\s,;|&:=\"]++{_END}(?! *+[:=])|))"
)
_OTHER_CELL = re.compile(r"[\s,;|\"]*+([^,;|\t\"]*+)")
_LEAD = re.compile(rf"\s*+\[? *+({_STAMP}|\d[\d.]*+)\]?(?:(?P<comma>[,;|])|[\s:])")
_TELEPLOT = re.compile(
    rf">(?P<name>[^:|]++):(?P<points>(?>(?:(?:{_NUMBER}:)?[^:;|§]++;?)+))(?:§(?P<unit>[^|]*+))?"
    r"(?:\|(?P<flags>.*))?"
)


class Pair(NamedTuple):
    name: str
    value: str
    unit: str


class Reading(NamedTuple):
    """Pairs that were written together."""

    pairs: list[Pair]
    time: str = ""  # that stands before them
    time_unit: str = ""


@functools.lru_cache(maxsize=256)  # the first lines of a pipe are judged again and again
def readings_in(line: str) -> list[Reading]:
    """The line's pairs, or none if a value has no name. Only Teleplot has several times a line."""
    time, line = split_prefix(line)
    line = line.strip().rstrip(",;| \t")
    if (plot := _TELEPLOT.fullmatch(line)) and (readings := _teleplot_points(plot, time)):
        return readings
    lead = None if time else _LEAD.match(line)
    pairs = _pairs(line, lead.end() if lead else 0)
    if not pairs or (lead and lead["comma"] and len(pairs) == 1):  # a value, and a remark on it
        return []
    return [Reading(pairs, lead[1] if lead else time)]


def _teleplot_points(plot: re.Match[str], time: str) -> list[Reading]:
    points = [point.strip().rpartition(":") for point in plot["points"].split(";") if point]
    if "xy" in (plot["flags"] or "") or any(kind_of(p[2]) not in VALUES for p in points):
        return []
    name, unit = plot["name"].partition(",")[0].strip(), plot["unit"] or ""
    return [Reading([Pair(name, y, unit)], t or time, "ms" if t else "") for t, _, y in points]


def _pairs(line: str, position: int) -> list[Pair]:
    pairs: list[Pair] = []
    while position < len(line):
        if not (pair := _PAIR.match(line, position)):
            other = _OTHER_CELL.match(line, position)
            if not other or any(kind_of(word) in VALUES for word in other[1].split()):
                return []  # a value with no name, so this is a table's row
            position = other.end()
            continue
        position, unit = pair.end(), pair["unit"] or pair["word"] or ""
        is_next_name = line[position : position + 1] == " " and line[position + 1] not in " \t,;|"
        if pair["word"] and is_next_name and not is_unit(unit):
            position, unit = pair.end("number"), ""
        value = pair["number"] or switch_as_number(pair["other"].strip('"'))
        if unit and not pair["word"] and unit[0] in "xXbB" and value == "0":  # 0x1F is not 0
            value, unit = value + unit, ""
        pairs.append(Pair(pair["name"].strip(), value, unit))
    return pairs

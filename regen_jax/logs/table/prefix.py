"""The time that a serial monitor puts before each line, as in `10:00:02.000 -> 40,20.5`."""

import dataclasses
import re

from ...records.times import is_time_name
from .columns import Header, matching
from .layout import Layout

_PREFIX = re.compile(
    r" *+(\"?)(?:((?:[\d./-]{8,10}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d++)?(?: ?[AP]M)?)|[Tt]ime\w*+)"
    r"(?: ?->| >) ?"
)
_NOTE = "the time before the arrow is column 1, and the values count from 2"


def split_prefix(line: str) -> tuple[str, str]:
    """The time before the line, which may be empty, and the rest of the line."""
    prefix = _PREFIX.match(line)
    return (prefix[2] or "", prefix[1] + line[prefix.end() :]) if prefix else ("", line)


def prefix_name(names: list[str]) -> str:
    """What to call the column of prefixes, beside columns of these names."""
    return "column 1" if matching("time", [names]) else "time"


def prefixed_header(layout: Layout) -> Header:
    """The header of the lines without their prefix, with a first column for that."""
    header, width = layout.header, layout.width
    if width == layout.shape.width + 1 and is_time_name(header.names[0]):
        return dataclasses.replace(header, numbering_note=_NOTE)  # it names the prefix too
    names = ["" if name == f"column {n}" else name for n, name in enumerate(header.names, start=1)]
    aliases = [["", *row] for row in header.aliases]
    wider = Header.of(width + 1, [prefix_name(names), *names], ["", *header.units], aliases)
    return dataclasses.replace(wider, is_named=header.is_named, numbering_note=_NOTE)

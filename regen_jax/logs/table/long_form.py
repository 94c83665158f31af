"""Tables with one reading a row: the signal's name, its value and the time."""

import re
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.time_units import is_time_name
from ..cells.kinds import Kind, kind_of
from ..cells.numerals import switch_as_number
from .columns import Header, listed, matching
from .records import Record
from .storage import Columns

_MAX_COLUMNS = 40
_ROWS_SAMPLED = 200
# In order of preference.
_VALUE_HEADINGS = (r"v?val(?:ue)?|wert", r"state|reading|mean", r"\w*value\w*")
_NAME_HEADING = re.compile(r"\w*(?:name|id|tag|channel|sensor|signal|topic|field|variable)")
_QUALITY_HEADING = re.compile(r"\w*(?:quality|status)\w*")


class LongForm:
    """Finds a signal's rows. `strays` are the rows around the table that hold a word, as `off`."""

    def __init__(
        self,
        header: Header,
        columns: Columns,
        lines: NDArray[np.int64],
        strays: Sequence[Record] = (),
        time: int | None = None,
    ) -> None:
        width = len(header.names)
        self._columns = columns
        self._strays = [cells for _, cells in strays if len(cells) >= width]
        self.lines = np.append(lines, [n for n, cells in strays if len(cells) >= width]).astype(int)
        self._own_rows = len(lines)
        self.cells: Callable[[int], NDArray[np.object_]] = cache(self._cells)
        others = [i for i in range(width) if i != time] if 3 <= width <= _MAX_COLUMNS else []
        titles = {i: re.sub(r"\(.*|\[.*|[\W_]", "", header.names[i].lower()) for i in others}
        kinds = {i: set(map(kind_of, columns.cells(i, _ROWS_SAMPLED))) for i in others}
        self._qualities = [i for i in others if _QUALITY_HEADING.fullmatch(titles[i])]
        named = [i for i in others if _NAME_HEADING.fullmatch(titles[i])]
        rest = [
            i
            for i in others
            if i not in (*self._qualities, *named) and not is_time_name(header.names[i])
        ]
        by_title = ([i for i in rest if re.fullmatch(t, titles[i])] for t in _VALUE_HEADINGS)
        values = next(filter(None, by_title), [i for i in rest if Kind.NUMBER in kinds[i]])
        self._value = values[0] if len(values) == 1 else None
        worded = [i for i in rest if Kind.LABEL in kinds[i] and i not in values]
        self._name_columns = [] if self._value is None else [*named, *worded]

    def names(self) -> tuple[str, ...]:
        """The signals, as the likeliest column of names has them."""
        if not self._name_columns:
            return ()
        names, own = self.cells(self._name_columns[0]), self._own_rows
        states = [row[self._value or 0] for row in self._strays]
        switches = names[own:][[switch_as_number(state) != state for state in states]]
        return tuple(filter(None, dict.fromkeys([*names[:own], *switches])))

    def find(self, signal: str | int, no_column: InputError) -> tuple[str, NDArray[np.intp]]:
        """The signal's own name, and its rows. Failing that, `no_column` is raised."""
        for index in self._name_columns:
            cells = self.cells(index)
            names = list(dict.fromkeys(cells))
            if len(found := matching(str(signal), [names])) == 1:
                return names[found[0]], np.flatnonzero(cells == names[found[0]])
        if signals := self.names():
            raise InputError(f"{no_column}, and its rows name {listed(signals)}")
        raise no_column

    def readings(self, rows: NDArray[np.intp]) -> list[str]:
        """The value in each row; blank where a historian marks it as bad."""
        cells = self.cells(self._value or 0)[rows]
        for index in self._qualities:
            cells[[mark.lower().startswith("bad") for mark in self.cells(index)[rows]]] = ""
        return list(map(switch_as_number, cells))

    def _cells(self, index: int) -> NDArray[np.object_]:
        cells = [*self._columns.cells(index), *(cells[index] for cells in self._strays)]
        return np.fromiter(cells, object, len(cells))


def merged_by_time(
    seconds: NDArray[np.float64], signals: NDArray[np.intp], values: NDArray[np.float64], count: int
) -> tuple[NDArray[np.intp], NDArray[np.float64], int]:
    """The first reading of each time, a row of `values` a signal, and how many were overwritten.

    Of one signal's numbers at one time, the last stands.
    """
    timed = np.flatnonzero(np.isfinite(seconds))
    _, firsts, moments = np.unique(seconds[timed], return_index=True, return_inverse=True)
    known = np.flatnonzero(np.isfinite(values[timed]))[::-1]
    places, numbers = (signals[timed] * len(firsts) + moments)[known], values[timed][known]
    _, latest = np.unique(places, return_index=True)
    table = np.full(count * len(firsts), np.nan)
    table[places[latest]] = numbers[latest]
    return timed[firsts], table.reshape(count, len(firsts)), int((table[places] != numbers).sum())

"""The names of a table's columns, and which one the user means."""

import dataclasses
import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.time_units import TimeUnit, clock_note, is_counter, is_time_name
from ..cells.times import ToSeconds
from .clock import Clock
from .decoding import CODE_PAGES

_MAX_NAMES_LISTED = 60
_LONGEST_SYMBOL = 3  # a longer unit is a word, such as Second, and may be meant as a name


class NoColumnError(InputError):
    """No column has this name or number."""


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    units: tuple[str, ...]
    aliases: tuple[tuple[str, ...], ...]  # other rows that may be the names
    is_named: bool
    clock: Clock | None = None
    time_index: int | None = None  # the column that serves if no time is asked for
    numbering: Mapping[int, int] | None = None  # the index for each number, if not in order
    numbering_note: str | None = None
    note: str | None = None  # on how the rows were made

    @staticmethod
    def of(
        width: int,
        names: Sequence[str],
        units: Sequence[str] = (),
        aliases: Sequence[Sequence[str]] = (),
    ) -> "Header":
        def padded(cells: Sequence[str]) -> tuple[str, ...]:
            return tuple(" ".join(cell.split()) for cell in [*cells, *[""] * width][:width])

        return Header(
            tuple(name or f"column {n}" for n, name in enumerate(padded(names), start=1)),
            tuple(_unbracketed(unit) for unit in padded(units)),
            tuple(map(padded, aliases)),
            is_named=bool(names),
        )

    def with_clock(self, clock: Clock | None) -> "Header":
        """The instrument's index of the samples then gives the times, as it shows any gap."""
        labels = enumerate(zip(self.names, self.units, strict=True))
        indices = (i for i, (name, unit) in labels if clock and _is_sample_index(i, name, unit))
        return dataclasses.replace(self, clock=clock, time_index=next(indices, None))

    def time_scale(self, index: int, values: NDArray[np.float64]) -> tuple[ToSeconds, str | None]:
        """How the numbers of a time column become seconds, and the note on that."""
        name, unit = self.names[index], self.units[index]
        is_one_word = name.isalpha() and not is_time_name(name)  # not as in Sample Interval
        counts = index == self.time_index or (is_one_word and is_counter(name, unit))
        counts = counts or (self.is_named and name == "column 1")
        counts = counts and not TimeUnit.stated_in(name, unit).is_stated
        if self.clock and counts and (is_counter("", unit) or _go_by_ones(values)):
            return self.clock.at, self.clock.note(name)
        time_unit, note = TimeUnit.stated_in(name, unit), clock_note(values, name, unit)
        if self.clock and not (note or time_unit.is_stated or is_time_name(name)):
            note = (
                f"column {name!r} was read as seconds; if it counts the samples, leave out "
                f"{argument('time')} to use the header's step of {self.clock.step:.10g} s"
            )
        return time_unit.to_seconds, note

    def index(self, column: str | int) -> int:
        """The position, from 0, of a column given by its name or by its number from 1."""
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise InputError(f"a column is a name or a number from 1, not {column!r}")
        if self._is_number(column):
            return self._numbered(int(column))
        words = [unit * (len(unit) > _LONGEST_SYMBOL) for unit in self.units]
        matches = matching(str(column), [self.names, *self.aliases])
        matches = matches or matching(str(column), [words])
        if not matches:
            raise NoColumnError(f"there is no column {column!r}; {self._listing()}")
        if len(matches) > 1:
            choices = " or ".join(str(index + 1) for index in matches)
            raise InputError(
                f"{len(matches)} columns are named {column!r}; give the number instead: {choices}"
            )
        return matches[0]

    def absence(self, column: str | int) -> NoColumnError | None:
        try:
            self.index(column)
        except NoColumnError as error:
            return error
        return None

    def name(self, column: str | int) -> str:
        """Where columns share a name, as in `Value,Value`, the alias by which this was found."""
        name = self.names[self.index(column)]
        return name if self._is_number(column) or self.names.count(name) == 1 else str(column)

    def notes_on(self, columns: Sequence[str | int]) -> tuple[str, ...]:
        by_number = any(map(self._is_number, columns))
        return tuple(filter(None, (self.note, self.numbering_note if by_number else None)))

    def _is_number(self, column: str | int) -> bool:
        if not isinstance(column, str):
            return True
        return column not in self.names and column.strip().isdecimal() and len(column) < 10

    def _numbered(self, number: int) -> int:
        index = number - 1 if self.numbering is None else self.numbering.get(number, -1)
        if not 0 <= index < len(self.names):
            counted = "they count from 1" if self.numbering is None else "give its name"
            raise NoColumnError(f"there is no column {number} ({counted}); {self._listing()}")
        return index

    def _listing(self) -> str:
        count = len(self.names)
        if not self.is_named:
            return f"no header row names the {count} column(s), so give a number from 1 to {count}"
        return f"the columns are {listed(self.names)}"


def matching(wanted: str, rows_of_names: Sequence[Sequence[str]]) -> list[int]:
    """Where `wanted` stands in the first row that has it: exactly, or else nearly."""
    folded = _folded(wanted)
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: _folded(name) == folded,
        lambda name: _is_garbled(name, wanted),
    ]
    for test in tests:
        for names in rows_of_names:
            if matches := [index for index, name in enumerate(names) if name and test(name)]:
                return matches
    return []


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMES_LISTED
    shown = ", ".join(repr(name[:80]) for name in names[:_MAX_NAMES_LISTED])
    return f"{shown} and {more} more" if more > 0 else shown


def _go_by_ones(values: NDArray[np.float64]) -> bool:
    known = values[np.isfinite(values)]
    return not (known % 1).any() and (len(known) < 2 or 1 in np.diff(known))


def _is_sample_index(index: int, name: str, unit: str) -> bool:
    is_first = index == 0 and not unit and name.lower() in ("x", "index")
    return is_first or "sequence" in (name.lower(), unit.lower())


def _unbracketed(unit: str) -> str:
    return unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]", "{}", "<>") else unit


def _folded(name: str) -> str:
    name = "".join(unicodedata.normalize("NFKC", name).replace("_", " ").split())
    # Only case tells temperature T from time t.
    return name if name == "T" else name.casefold()


def _is_garbled(name: str, wanted: str) -> bool:
    """Whether `name` is `wanted`, decoded with the wrong code page."""
    if wanted.isascii():
        return False
    return any(
        wanted.encode(actual, "replace").decode(guessed, "replace") == name
        for actual in CODE_PAGES
        for guessed in CODE_PAGES
        if wanted.encode(actual, "replace").decode(actual) == wanted
    )

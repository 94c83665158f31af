"""The names of a table's columns, and which one the user means."""

import numbers
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...core.errors import InputError
from .decoding import CODE_PAGES

_MAX_NAMES_LISTED = 60


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    units: tuple[str, ...]
    aliases: tuple[tuple[str, ...], ...]  # other rows that may be the names
    is_named: bool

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

    def index(self, column: str | int) -> int:
        """The position, from 0, of a column given by its name or by its number from 1."""
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise InputError(f"a column is a name or a number from 1, not {column!r}")
        if not isinstance(column, str):
            return self._numbered(int(column))
        if column not in self.names and column.strip().isdecimal() and len(column) < 10:
            return self._numbered(int(column))
        matches = self._named(column)
        if not matches:
            raise InputError(f"there is no column {column!r}; {self._listing()}")
        if len(matches) > 1:
            choices = " or ".join(str(index + 1) for index in matches)
            raise InputError(
                f"{len(matches)} columns are named {column!r}; give the number instead: {choices}"
            )
        return matches[0]

    def _numbered(self, number: int) -> int:
        if not 1 <= number <= len(self.names):
            raise InputError(f"there is no column {number} (they count from 1); {self._listing()}")
        return number - 1

    def _named(self, column: str) -> list[int]:
        tests: list[Callable[[str], bool]] = [
            lambda name: name == column,
            lambda name: _folded(name) == _folded(column),
            lambda name: _is_garbled(name, column),
        ]
        for test in tests:
            for names in (self.names, *self.aliases):
                if matches := [index for index, name in enumerate(names) if name and test(name)]:
                    return matches
        return []

    def _listing(self) -> str:
        count = len(self.names)
        if not self.is_named:
            return f"no header row names the {count} column(s), so give a number from 1 to {count}"
        listed = ", ".join(repr(name[:80]) for name in self.names[:_MAX_NAMES_LISTED])
        more = f" and {count - _MAX_NAMES_LISTED} more" if count > _MAX_NAMES_LISTED else ""
        return f"the columns are {listed}{more}"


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

"""Which of the rows under a header are records. Text files, sheets and pipes share this."""

import re

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.kinds import Kind, filled_width, kind_of
from .layout import Layout
from .shape import Role

NumberedRow = tuple[int, list[str]]  # the line, and one cell a column

_MAX_HELD_ROWS = 1000
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|sum(?:me)?|mean|average|avg|median|std\w*|min|max|m\w\wimum):?",
    re.IGNORECASE,
)


class MisshapenRowError(InputError):
    """The cells of a row cannot be matched to the columns."""


class RecordFilter:
    """Drops notes, repeated headers and footers.

    A row such as "Mean,1.5" is held back: it is a damaged record if more records follow it,
    and a footer or a setting if the end or a repeated header does.
    """

    def __init__(self, layout: Layout, is_spaced: bool = False, keeps_strays: bool = True) -> None:
        self._layout = layout
        self._spaced = is_spaced
        self._held: list[NumberedRow] = []
        self._new_heading_line: int | None = None
        self._dropped: list[NumberedRow] | None = [] if keeps_strays else None

    @property
    def strays(self) -> list[NumberedRow]:
        """The rows taken for totals or footers. In long form they may be readings, such as off."""
        return [*(self._dropped or ()), *self._held]

    def take(self, line: int, cells: list[str]) -> list[NumberedRow]:
        """The records that are settled now that this row has come."""
        role = self._layout.shape.role(cells)
        if role is Role.NOTE:
            return []
        if _is_summary(cells):
            self._drop([(line, cells)])
            return []
        if role is Role.RECORD:
            return [*self.release(), (line, self._checked(line, cells))]
        if cells in self._layout.headings:
            self._drop(self._held)
            self._held, self._new_heading_line = [], None
        elif role is Role.HEADING and len(set(cells) - {""}) > 1:
            if not self._spaced or len(cells) == self._layout.width:
                self._new_heading_line = line
        elif not self._spaced or len(cells) == self._layout.width:
            self._held.append((line, self._padded(cells)))
        return self.release() if len(self._held) > _MAX_HELD_ROWS else []

    def release(self) -> list[NumberedRow]:
        """The rows held back, given that a record follows them."""
        if self._new_heading_line is not None:
            raise InputError(
                f"line {self._new_heading_line} seems to head a second table; keep one table "
                f"in a file, or put # before that line if it is only a remark"
            )
        held, self._held = self._held, []
        return held

    def _drop(self, records: list[NumberedRow]) -> None:
        if self._dropped is not None:
            self._dropped += records

    def _checked(self, line: int, cells: list[str]) -> list[str]:
        """The record with one cell a column, unless it is unclear which cell is which."""
        width, filled = self._layout.width, filled_width(cells)
        overflows = len(cells) > self._layout.cell_count and filled > width
        is_short = self._spaced and len(cells) <= max(self._layout.shape.kinds)
        if overflows and kind_of(cells[filled - 1]) is Kind.NUMBER:
            raise MisshapenRowError(
                f"line {line} has {filled} cells where the table has {width} columns; mend or "
                f"delete that line, or give {argument('separator')} if the columns are divided "
                "wrongly"
            )
        if is_short and any(kind_of(cell) is not Kind.FAULT for cell in cells):
            raise MisshapenRowError(
                f"line {line} has {filled} cells where the table has {width} columns, and spaces "
                f"do not show which are empty; write NaN in the gaps, or delete that line"
            )
        return self._padded(cells)

    def _padded(self, cells: list[str]) -> list[str]:
        width = self._layout.width
        return cells[:width] + [""] * (width - len(cells))


def _is_summary(cells: list[str]) -> bool:
    return _SUMMARY.fullmatch(next(filter(None, cells), "")) is not None

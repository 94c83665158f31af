"""The shape that the rows of a table share, and what any one row is beside them."""

import enum
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..cells.kinds import VALUES, Kind, filled_width, is_comment, kind_of

# Settings, such as "Rate,1000", may outnumber the rows of a short table.
_WEIGHT_OF_LABELLED_ROW = 0.1


class Role(enum.Enum):
    NOTE = enum.auto()  # blank, a comment or prose
    HEADING = enum.auto()  # words over most of the columns
    LABELLED = enum.auto()  # a word, then numbers: a setting, a total, or a damaged record
    RECORD = enum.auto()


@dataclass(frozen=True)
class Shape:
    """Which columns of a table's records hold numbers or timestamps."""

    kinds: dict[int, Kind]  # of the columns that usually hold a value
    cell_count: int
    width: int  # without trailing separators

    @property
    def first_value(self) -> int:
        """The index of the first column that usually holds a value."""
        return min(self.kinds)

    def role(self, cells: list[str]) -> Role:
        if is_comment(cells):
            return Role.NOTE
        kinds = {index: kind_of(cells[index]) for index in self.kinds if index < len(cells)}
        labels = [cells[index] for index, kind in kinds.items() if kind is Kind.LABEL]
        if any(kind in VALUES for kind in kinds.values()):
            if kinds[self.first_value] is not Kind.LABEL:
                return Role.RECORD
            is_mostly_words = len(set(labels)) > 1 and len(labels) > len(self.kinds) / 2
            return Role.HEADING if is_mostly_words else Role.LABELLED
        if labels:
            # A data frame's index column has no name.
            unnamed_index = len(self.kinds) > 1 and kinds[self.first_value] is Kind.BLANK
            covered = len(labels) + unnamed_index > len(self.kinds) / 2
            return Role.HEADING if covered else Role.NOTE
        is_rule = all(set(cell) <= set("-=+*") for cell in cells) and "---" in "".join(cells)
        has_content = Kind.FAULT in kinds.values() or any(kind_of(c) in VALUES for c in cells)
        return Role.RECORD if has_content and not is_rule else Role.NOTE

    def is_worded_reading(self, cells: list[str]) -> bool:
        """Whether the row is a reading in long form, with a word such as `off` for its value."""
        at = self.first_value
        if not at or self.role(cells) is not Role.LABELLED:
            return False
        return self.is_typical([*cells[:at], "0", *cells[at + 1 :]]) and bool(cells[0])

    def is_typical(self, cells: list[str]) -> bool:
        """Whether the row has the usual kind of value in each of the usual columns."""
        return not is_comment(cells) and all(
            index < len(cells) and kind_of(cells[index]) is kind
            for index, kind in self.kinds.items()
        )


def find_shape(rows: Sequence[list[str]]) -> Shape | None:
    """The pattern of values that accounts for most of the values in `rows`."""
    weights: dict[tuple[tuple[int, Kind], ...], float] = {}
    examples: dict[tuple[tuple[int, Kind], ...], list[list[str]]] = {}
    for cells in reversed(rows):  # the later pattern wins a tie, as preambles come first
        kinds = [kind_of(cell) for cell in cells]
        pattern = tuple((index, kind) for index, kind in enumerate(kinds) if kind in VALUES)
        if pattern and not is_comment(cells):
            weight = _WEIGHT_OF_LABELLED_ROW if kinds[0] is Kind.LABEL else 1.0
            # Prose has numbers too, so a row's words count against it.
            weight *= len(pattern) / (len(pattern) + kinds.count(Kind.LABEL))
            weights[pattern] = weights.get(pattern, 0.0) + weight * len(pattern)
            examples.setdefault(pattern, []).append(cells)
    if not weights:
        return None
    usual = max(weights, key=weights.__getitem__)
    ((cell_count, _),) = Counter(map(len, examples[usual])).most_common(1)
    ((width, _),) = Counter(map(filled_width, examples[usual])).most_common(1)
    return Shape(dict(usual), cell_count, width)

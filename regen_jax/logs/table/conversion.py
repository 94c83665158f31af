"""From the cells of a whole column to its numbers, or its times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..cells.kinds import Kind, kind_of
from ..cells.numerals import NumberReader
from ..cells.stamps import parse_stamp
from ..cells.timeline import Timeline
from ..cells.times import Times
from .columns import Header
from .options import Options

_CELLS_SAMPLED = 200


@dataclass(frozen=True, eq=False)
class Selected:
    """Some signals of a log, on the same rows."""

    names: tuple[str, ...]
    values: tuple[NDArray[np.float64], ...]
    times: Times | None
    lines: NDArray[np.int64]  # where each row is in the file
    notes: tuple[str, ...]  # other than that of the times


@dataclass(frozen=True)
class Converter:
    header: Header
    options: Options
    presumed_decimal: str | None
    points_are_usual: bool

    def numbers(
        self, cells: Sequence[str], lines: NDArray[np.int64], name: str, wanted: str = "numbers"
    ) -> NDArray[np.float64]:
        reader = NumberReader(self.options.decimal, self.presumed_decimal, self.points_are_usual)
        reader.preview(cells)
        values = np.fromiter(map(reader.read, cells, lines.tolist()), np.float64, len(lines))
        if np.isnan(values).all():
            row, cell = next(((row, cell) for row, cell in enumerate(cells) if cell), (0, ""))
            example = f"line {lines[row]} has {cell[:60]!r}" if cell else "it is empty"
            raise InputError(f"column {name!r} holds no {wanted}: {example}")
        return values

    def times(self, cells: Sequence[str], lines: NDArray[np.int64], index: int) -> Times:
        name, filled = self.header.names[index], [cell for cell in cells if cell]
        kinds = [kind_of(cell) for cell in filled[:: len(filled) // _CELLS_SAMPLED + 1]]
        if kinds.count(Kind.STAMP) <= kinds.count(Kind.NUMBER):
            values = self.numbers(cells, lines, name, "numbers, dates or clock times")
            return self.numeric_times(values, index)
        timeline = Timeline(name, self.header.units[index], self.options.day_first)
        stamps, numbers = list(map(parse_stamp, cells)), lines.tolist()
        timeline.preview(zip(stamps, numbers, strict=True))
        seconds = np.fromiter(map(timeline.read, cells, stamps, numbers), np.float64, len(lines))
        return Times(seconds, timeline.note, timeline.locate, timeline.origin)

    def numeric_times(self, values: NDArray[np.float64], index: int) -> Times:
        to_seconds, note = self.header.time_scale(index, values)
        source = f"column {self.header.names[index]!r}"
        decimal = self.options.decimal or self.presumed_decimal
        return Times.of_numbers(values, note, source, to_seconds, decimal)

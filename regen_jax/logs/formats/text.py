"""Text tables. Odd lines are mended or dropped here, and pandas reads what is left."""

import contextlib
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.numerals import ROWS_FOR_DECIMAL_MARK, evident_mark
from ..table.dialect import Dialect
from ..table.layout import SAMPLE_ROWS, Layout
from ..table.lines import check_line_length, decode
from ..table.log import Log
from ..table.options import Options, check_size
from ..table.prefix import prefixed_header, split_prefix
from ..table.records import MisshapenRowError, NumberedRow, RecordFilter
from ..table.sniffing import declared_separator, sniff
from ..table.storage import Columns, Rows
from .json_records import document_records
from .named_cells import find_syntax, log_of, read_named_cells

_SAMPLE_CHARACTERS = 2_000_000
_FOOTER_LINES = 10
_WORTH_IMPORTING_PANDAS = 300_000  # characters; fewer are converted sooner one cell at a time
_USUAL_FAULTS = ["", "NaN", "nan", "NA", "N/A", "#N/A", "ERROR"]
# Before Python 3.11.5, (?:…)*+ can keep part of a repetition that failed. (?>(?:…)*) is the same
# pattern without that fault.
_SAMPLE = re.compile(rf"(?>(?:.*+\n){{0,{SAMPLE_ROWS}}})")
_ROW_WITH_LINE_BREAKS = re.compile(
    r'^(?>(?:[^"\n]*+"[^"\n]*+")*)[^"\n]*+(?<![^,;\t\n])'
    r'(?>(?:"(?>(?:[^"]|""){1,1000})"(?=[,;\t\n])[^"\n]*+)+)$',
    re.MULTILINE,
)
_OPEN_QUOTE = re.compile(r'^(?>(?:[^"\n]*+"[^"\n]*+")*)[^"\n]*+"', re.MULTILINE)


def read_text(data: bytes, options: Options) -> Log:
    """Read JSON, lines that name their cells, or a table."""
    text = decode(data, options.encoding)
    if (records := document_records(text)) is not None:
        return log_of(enumerate(records, start=1), options)
    is_cut_off = not text.endswith("\n")
    if is_cut_off:
        text += "\n"
    lines = _first_lines(text)
    if syntax := find_syntax(lines, options.separator):
        return read_named_cells(text, syntax, options, is_cut_off)
    stamps: list[str] = []
    if any(split_prefix(line)[0] for line in lines):
        stamps, rests = map(list, zip(*map(split_prefix, text.split("\n")), strict=True))
        text = "\n".join(rests)
    return _read_table(_unfold_quoted_cells(text), stamps, is_cut_off, options)


def _first_lines(text: str) -> list[str]:
    head = _SAMPLE.match(text, 0, _SAMPLE_CHARACTERS)
    lines = head[0].split("\n")[:-1] if head else []
    check_line_length(max(map(len, lines), default=_SAMPLE_CHARACTERS))
    return lines


def _read_table(text: str, stamps: list[str], is_cut_off: bool, options: Options) -> Log:
    """Read a table. `stamps` has the time that a serial monitor put before each line, if it did."""
    lines = _first_lines(text)
    found = sniff(lines, options.separator or declared_separator(lines[0]))
    if found is None:
        raise InputError(
            "no rows of numbers were found; if there are some, give "
            f"{argument('separator')} or {argument('encoding')}"
        )
    dialect, layout = found
    check_size(text.count("\n") - layout.start, layout.width)
    start = sum(len(line) + 1 for line in lines[: layout.start])
    body = _Body(dialect, layout)
    body.read(text, start, is_cut_off)

    sample = map(dialect.split, lines[layout.start :][:ROWS_FOR_DECIMAL_MARK])
    presumed = evident_mark(
        cell for cells in sample if layout.shape.is_typical(cells) for cell in cells
    )
    options = replace(options, presumed_decimal=presumed, points_are_usual=dialect.separator != ";")
    columns = body.columns(options)
    header, numbers = layout.header, body.lines()
    strays = [*enumerate(map(dialect.split, lines[: layout.start]), start=1), *body.filter.strays]
    if stamps and any(own := [stamps[line - 1] for line in numbers.tolist()]):
        header, columns = prefixed_header(layout), _PrefixedColumns(own, columns)
        strays = [(line, [stamps[line - 1], *cells]) for line, cells in strays]
    return Log(header, columns, numbers, options, strays)


def _unfold_quoted_cells(text: str) -> str:
    """Move line breaks from inside quotes to the row's end, which keeps later lines' numbers."""
    if '"' not in text or not _OPEN_QUOTE.search(text):
        return text
    return _ROW_WITH_LINE_BREAKS.sub(
        lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text
    )


class _Body:
    """The records of a text table, as lines that all have the same number of cells.

    For speed, a regular expression takes whole runs of plain records. Other lines are split.
    """

    def __init__(self, dialect: Dialect, layout: Layout) -> None:
        self._pieces: list[str] = []
        self._cell_count = layout.cell_count
        self._dialect = dialect
        self._layout = layout
        self.filter = RecordFilter(layout, dialect.is_whitespace)
        self._spans: list[tuple[int, int]] = []  # the first line of each piece, and its rows
        self._last_full_line = ""
        self._last_length = 0

    def read(self, text: str, position: int, is_cut_off: bool) -> None:
        shape, has_quotes = self._layout.shape, text.find('"', position) >= 0
        plain = self._dialect.plain_record(shape.key, shape.cell_count, has_quotes)
        run_of_plain = re.compile(rf"(?>(?:(?![ \t\"]*+[#%!/]){plain}\n){{1,10000}})")
        # The last lines are always looked at singly, as a footer may resemble a record.
        tail = len(text)
        for _ in range(_FOOTER_LINES):
            tail = text.rfind("\n", 0, max(tail - 1, 0)) + 1
        line = self._layout.start + 1
        while position < len(text):
            run = None if self._dialect.joins_stamps else run_of_plain.match(text, position, tail)
            end = run.end() if run else text.index("\n", position) + 1
            piece = text[position:end]
            if run:
                self._add_run(line, piece)
            else:
                self._add_line(line, piece[:-1], is_cut_off and end == len(text))
            position, line = end, line + piece.count("\n")
        if not self._spans:
            raise InputError("no rows of numbers were found")

    def columns(self, options: Options) -> Columns:
        text, dialect = "".join(self._pieces), self._dialect
        if len(text) < _WORTH_IMPORTING_PANDAS:
            return Rows([dialect.split(line) for line in text.split("\n")[:-1]])
        usual = "." if options.points_are_usual else None
        decimal = options.decimal or options.presumed_decimal or usual
        return _PandasColumns(text.encode(), dialect, self._cell_count, decimal)

    def lines(self) -> NDArray[np.int64]:
        """The line of each record."""
        firsts, counts = np.array(self._spans).T
        return np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())

    def _add_run(self, line: int, run: str) -> None:
        self._add_records(self.filter.release())
        self._last_full_line = run[run.rfind("\n", 0, -1) + 1 : -1]
        missing = self._cell_count - self._layout.shape.cell_count
        padding = (self._dialect.separator + '""') * missing
        self._pieces.append(run.replace("\n", padding + "\n") if missing else run)
        self._spans.append((line, run.count("\n")))

    def _add_line(self, line: int, text: str, is_cut_off: bool) -> None:
        cells = self._dialect.split(text)
        if is_cut_off and len(cells) < min(self._last_length, self._layout.shape.width):
            cells[-1:] = [""]  # the writer may have stopped inside this cell
        self._last_length = len(cells)
        if len(cells) >= self._layout.width:
            self._last_full_line = text
        elif self._dialect.is_whitespace and all(cells):
            cells = self._dialect.align(text, self._last_full_line) or cells
        try:
            self._add_records(self.filter.take(line, cells))
        except MisshapenRowError:
            if not is_cut_off or len(cells) > self._layout.width:
                raise
            self._add_records([(line, [])])

    def _add_records(self, records: list[NumberedRow]) -> None:
        for line, cells in records:
            padding = [""] * (self._cell_count - len(cells))
            self._pieces.append(self._dialect.join(cells + padding) + "\n")
            self._spans.append((line, 1))


@dataclass(frozen=True)
class _PandasColumns(Columns):
    body: bytes
    dialect: Dialect
    cell_count: int
    decimal: str | None  # None if a cell such as 1.234 cannot be taken at face value

    def floats(self, index: int) -> NDArray[np.float64] | None:
        if self.decimal in (None, self.dialect.separator):
            return None
        with contextlib.suppress(ValueError, TypeError):
            column = self._read(index, dtype=float, decimal=self.decimal, na_values=_USUAL_FAULTS)
            return column.to_numpy(copy=True)
        return None

    def cells(self, index: int, count: int | None = None) -> list[str]:
        column = self._read(index, dtype=object, na_filter=False, nrows=count)
        return [cell.strip() for cell in column.tolist()]

    def _read(self, index: int, **options: Any) -> Any:
        import pandas as pd

        # From 3.1 pandas rounds correctly by default, and warns of this option.
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            options["float_precision"] = "round_trip"
        options |= {
            "sep": r"\s+" if self.dialect.is_whitespace else self.dialect.separator,
            "names": range(self.cell_count),
            "usecols": [index],
        }
        table = pd.read_csv(
            io.BytesIO(self.body), index_col=False, keep_default_na=False, **options
        )
        return table.iloc[:, 0]


@dataclass(frozen=True)
class _PrefixedColumns(Columns):
    """A serial monitor's times, and then the table's own columns."""

    stamps: list[str]
    rest: Columns

    def floats(self, index: int) -> NDArray[np.float64] | None:
        return self.rest.floats(index - 1) if index else None

    def cells(self, index: int, count: int | None = None) -> Sequence[str]:
        return self.rest.cells(index - 1, count) if index else self.stamps[:count]

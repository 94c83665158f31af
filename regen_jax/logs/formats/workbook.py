"""Excel workbooks. python-calamine reads the cells, and the table is found as in a text file."""

import datetime
import io
from typing import Any

import numpy as np

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.kinds import filled_width, padded
from ..cells.numerals import ROWS_FOR_DECIMAL_MARK, stored_number
from ..table.columns import listed
from ..table.layout import SAMPLE_ROWS, find_layout
from ..table.log import Log
from ..table.options import Options, check_size
from ..table.records import RecordFilter
from ..table.storage import Rows

_ROWS_OF_A_SIDE_TABLE = 2  # a sheet with no more records than this holds notes


def read_workbook(data: bytes, options: Options) -> Log:
    """The table on the chosen sheet, or on the one visible sheet that has a table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if options.sheet is None:
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    else:
        numbered = {str(number): name for number, name in enumerate(book.sheet_names, start=1)}
        wanted = options.sheet
        names = [str(wanted) if wanted in book.sheet_names else numbered.get(str(wanted), "")]
        if not names[0]:
            choices = f"{argument('sheet')} may be {listed(book.sheet_names)}"
            raise InputError(f"there is no sheet {wanted!r}; {choices}")
    logs = {name: log for name in names if (log := _table_in(_rows(book, name), options))}
    logs = {name: log for name, log in logs.items() if len(log) > _ROWS_OF_A_SIDE_TABLE} or logs
    if not logs:
        raise InputError(
            f"no rows of numbers were found in {listed(names)}; "
            f"if the cells hold formulas, open the workbook and save it again"
        )
    if len(logs) > 1:
        raise InputError(
            f"several sheets hold numbers: {listed(list(logs))}; "
            f"choose one with {argument('sheet')}"
        )
    return logs.popitem()[1]


def _rows(book: Any, name: str) -> list[list[str]]:
    """A sheet's cells as text, from A1 on, without the blanks that end each row."""
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    margin = [""] * sheet.start[1] if sheet.start else []
    rows: list[list[str]] = []
    clock_columns: set[int] = set()
    for values in sheet.iter_rows(preserve_errors=True):
        if values.count("") == len(values):
            rows.append([])
            continue
        for column, value in enumerate(values):
            if isinstance(value, datetime.time):
                clock_columns.add(column)
            elif column in clock_columns and isinstance(value, datetime.date):
                values[column] = _elapsed(value)
        cells = [*margin, *map(_text, values)]
        rows.append(cells[: filled_width(cells)])
    return rows


def _elapsed(date: datetime.date) -> datetime.date | datetime.timedelta:
    """The duration of a clock time past 24 hours, which calamine gives as an early date."""
    if date.year > 1904:
        return date
    # Excel counts from 1904, or from 1900 with a 29 February that never was.
    day_zero = (1904, 1, 1) if date.year == 1904 else (1899, 12, 31 if date.month < 3 else 30)
    return datetime.datetime.fromisoformat(date.isoformat()) - datetime.datetime(*day_zero)


def _text(value: Any) -> str:
    """A cell as a text table would have it."""
    match value:
        case str() | bool():
            return str(value).strip()
        case int() | float():
            return stored_number(value)
        case datetime.timedelta():
            minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
            clock = f"{minutes // 60:02}:{minutes % 60:02}:{rest.total_seconds():06.3f}"
            return f"-{clock}" if value.days < 0 else clock
        case datetime.date() | datetime.time():
            return str(value)
        case _:  # an error, such as #DIV/0!
            return value.value


def _table_in(rows: list[list[str]], options: Options) -> Log | None:
    """The table in a sheet's rows, or None if they hold no values."""
    sample = rows[:SAMPLE_ROWS]
    width = max(map(len, sample), default=0)
    layout = find_layout([padded(cells, width) for cells in sample])
    if layout is None:
        return None
    check_size(len(rows), layout.width)
    record_filter = RecordFilter(layout)
    records = [
        record
        for line, cells in enumerate(rows[layout.start :], start=layout.start + 1)
        if cells
        for record in record_filter.take(line, padded(cells, width))
    ]
    lines = np.array([line for line, _ in records], dtype=np.int64)
    table = [cells for _, cells in records]
    options = options.presuming(table[:ROWS_FOR_DECIMAL_MARK])
    strays = record_filter.strays(rows[: layout.start])
    return Log(layout.header, Rows(table), lines, options, strays)

"""Excel workbooks."""

import datetime
import io
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.numerals import ROWS_FOR_DECIMAL_MARK, StoredNumber, evident_mark
from ..cells.serials import serial_text
from ..table.columns import listed
from ..table.layout import SAMPLE_ROWS, find_layout
from ..table.log import Log
from ..table.options import Options, check_size
from ..table.records import RecordFilter
from ..table.storage import Rows

_MAX_SHEET_ROWS = 2**20  # Excel's own limit
_MAX_CELLS = 100_000_000
_ROWS_OF_A_SIDE_TABLE = 2  # a sheet with no more records than this holds notes


def read_workbook(data: bytes, options: Options) -> Log:
    sheets = _load(data, options.sheet)
    logs = {name: log for name, rows in sheets.items() if (log := _read_sheet(rows, options))}
    logs = {name: log for name, log in logs.items() if len(log) > _ROWS_OF_A_SIDE_TABLE} or logs
    if not logs:
        raise InputError(
            f"no rows of numbers were found in {listed(list(sheets))}; "
            f"if the cells hold formulas, open the workbook and save it again"
        )
    if len(logs) > 1:
        raise InputError(
            f"several sheets hold numbers: {listed(list(logs))}; "
            f"choose one with {argument('sheet')}"
        )
    return logs.popitem()[1]


def _load(data: bytes, wanted: str | int | None) -> dict[str, list[list[str]]]:
    import openpyxl  # slow to import, and most logs are text

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        # Told of no date formats, openpyxl leaves the day numbers, which it would round to 1 ms.
        book._date_formats = set()  # pyright: ignore[reportAttributeAccessIssue]
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is None:
            names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        else:
            names = [_sheet_name(wanted, list(sheets))]
        for name in names:
            # Many programs store a wrong size, which would cut the table short.
            sheets[name].reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        return {name: _as_text(sheets[name].iter_rows(), book.epoch) for name in names}


def _sheet_name(wanted: str | int, names: list[str]) -> str:
    numbered = {str(number): name for number, name in enumerate(names, start=1)}
    name = str(wanted) if wanted in names else numbered.get(str(wanted))
    if name is None:
        raise InputError(
            f"there is no sheet {wanted!r}; {argument('sheet')} may be {listed(names)}"
        )
    return name


def _as_text(sheet: Iterable[tuple[Any, ...]], epoch: datetime.datetime) -> list[list[str]]:
    rows: list[list[str]] = []
    cell_count = 0
    for cells in sheet:
        cell_count += len(cells)
        if len(rows) == _MAX_SHEET_ROWS or cell_count > _MAX_CELLS:
            raise InputError("a sheet is too large; save it as CSV")
        rows.append([_cell_text(cell, epoch) for cell in cells])
    return rows


def _cell_text(cell: Any, epoch: datetime.datetime) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return str(value)
        case int() | float():
            return serial_text(value, cell.number_format, epoch) or StoredNumber(value)
        case datetime.timedelta():
            return serial_text(value / datetime.timedelta(days=1), "[h]", epoch) or ""
        case _:
            return str(value).strip()


def _read_sheet(rows: list[list[str]], options: Options) -> Log | None:
    # A sheet stores no trailing blanks, so its rows have no lengths to go by.
    sample = rows[:SAMPLE_ROWS]
    width = max(map(len, sample), default=0)
    layout = find_layout([cells + [""] * (width - len(cells)) for cells in sample])
    if layout is None:
        return None
    check_size(len(rows), layout.width)
    record_filter = RecordFilter(layout)
    records = [
        record
        for line, cells in enumerate(rows[layout.start :], start=layout.start + 1)
        for record in record_filter.take(line, (cells + [""] * (width - len(cells)))[:width])
    ]
    lines = np.array([line for line, _ in records], dtype=np.int64)
    table = [cells for _, cells in records]
    presumed = evident_mark(cell for cells in table[:ROWS_FOR_DECIMAL_MARK] for cell in cells)
    strays = [*enumerate(rows[: layout.start], start=1), *record_filter.strays]
    return Log(layout.header, Rows(table), lines, options, presumed, strays=strays)

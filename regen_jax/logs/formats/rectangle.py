"""The columns of a text table once it is a clean rectangle, with as many cells on every line."""

import contextlib
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..table.dialect import Dialect
from ..table.storage import Columns, Rows

_SHORT = 300_000  # characters; up to here, Python has read a table before pandas has loaded
_USUAL_FAULTS = ["", "NaN", "nan", "NA", "N/A", "#N/A", "ERROR"]
_TRUTH_VALUES = {"true": 1.0, "false": 0.0, "nan": np.nan}


def columns_of(body: str, dialect: Dialect, cell_count: int, decimal: str | None) -> Columns:
    """`decimal` is None if a cell such as 1.234 cannot be taken at face value."""
    decimal = None if decimal == dialect.separator else decimal
    if len(body) <= _SHORT and _is_simple(body, dialect):
        rows = [dialect.split(line) for line in body.splitlines()]
        if all(len(row) == cell_count for row in rows):
            return _SplitColumns(Rows(rows), decimal)
    return _PandasColumns(body.encode(), dialect, cell_count, decimal)


def _is_simple(body: str, dialect: Dialect) -> bool:
    """Whether it has no control characters, and quotes only around whole cells."""
    ends = r" \t\n" if dialect.is_whitespace else re.escape(dialect.separator) + r"\n"
    unquoted = re.sub(rf'(?<![^{ends}])"[^"\n]*"(?![^{ends}])', "", body)
    return '"' not in unquoted and re.sub(r"[\t\n]", "", body).isprintable()


@dataclass(frozen=True)
class _SplitColumns:
    rows: Rows
    decimal: str | None

    def floats(self, index: int) -> NDArray[np.float64] | None:
        if self.decimal is None:
            return None
        mark = re.escape(self.decimal)
        numeral = rf"[-+]?((\d+({mark}\d*)?|{mark}\d+)(e[-+]?\d+)?|inf|infinity)|nan"
        is_numeral = re.compile(numeral, re.ASCII).fullmatch
        cells = ["nan" if cell in _USUAL_FAULTS else cell.lower() for cell in self.cells(index)]
        if set(cells) <= _TRUTH_VALUES.keys():
            return np.array([_TRUTH_VALUES[cell] for cell in cells])
        if not all(map(is_numeral, cells)):
            return None
        return np.array([float(cell.replace(",", ".")) for cell in cells])

    def cells(self, index: int, count: int | None = None) -> list[str]:
        return self.rows.cells(index, count)


@dataclass(frozen=True)
class _PandasColumns:
    body: bytes
    dialect: Dialect
    cell_count: int
    decimal: str | None

    def floats(self, index: int) -> NDArray[np.float64] | None:
        if self.decimal is None:
            return None
        with contextlib.suppress(ValueError, TypeError):
            options = {"decimal": self.decimal, "na_values": _USUAL_FAULTS}
            return self._read(index, dtype=np.float64, **options).to_numpy(np.float64, copy=True)
        return None

    def cells(self, index: int, count: int | None = None) -> list[str]:
        cells = self._read(index, dtype=object, na_filter=False, nrows=count)
        return [cell.strip() for cell in cells.tolist()]

    def _read(self, index: int, **options: Any) -> Any:
        import pandas as pd  # slow to import, and most logs are short

        # From 3.1 pandas rounds correctly by default, and warns of this option.
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            options["float_precision"] = "round_trip"
        options |= {
            "sep": r"\s+" if self.dialect.is_whitespace else self.dialect.separator,
            "names": range(self.cell_count),
            "usecols": [index],
        }
        table = pd.read_csv(
            io.BytesIO(self.body), header=None, index_col=False, keep_default_na=False, **options
        )
        return table.iloc[:, 0]

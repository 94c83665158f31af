"""What the user may state about a file, and the limits on its size."""

from dataclasses import dataclass

from ...core import limits
from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.numerals import DECIMAL_MARKS
from .dialect import Dialect

MAX_COLUMNS = 16_384
MAX_BYTES = 8 * 2**30
# Real workbooks and arrays pack far less tightly than this; zip bombs reach 1000 to 1.
_MAX_PACKING_RATIO = 200
_ALWAYS_UNPACKED_BYTES = 2**28


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f"{argument('decimal')} must be . or , not {self.decimal!r}")
        if self.separator is not None:
            Dialect.named(self.separator)


def check_size(rows: int, columns: int) -> None:
    if rows > limits.MAX_ROWS:
        raise InputError(f"there are more than {limits.MAX_ROWS:,} rows; split the file")
    if columns > MAX_COLUMNS:
        raise InputError(f"there are more than {MAX_COLUMNS:,} columns; a log has one row a sample")


def check_unpacked_size(unpacked: int, packed: int) -> None:
    allowed = min(MAX_BYTES, max(_ALWAYS_UNPACKED_BYTES, _MAX_PACKING_RATIO * packed))
    if unpacked > allowed:
        raise InputError(
            f"its {packed:,} bytes would unpack to more than {allowed:,}; "
            f"save it without compression, or as CSV"
        )

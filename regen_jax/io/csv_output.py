"""Tables of results as CSV."""

import os
from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from ..core.atomic import atomic_write


def as_text(cell: str) -> str:
    """A cell that a spreadsheet shows as it stands, and does not run as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns of numbers atomically, with every digit."""
    with atomic_write(path) as file:
        table = pd.DataFrame(dict(columns))
        table.to_csv(file, index=False, header=[as_text(name) for name in columns])

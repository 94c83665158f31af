"""How a model does on other rows, and beside other models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...records.record import Record
from .report import Table


@dataclass(frozen=True, eq=False)
class Validation:
    """A fitted model on a record that was not used to fit it."""

    record: Record
    predicted: Float[np.ndarray, " rows"]

    @property
    def fit_percent(self) -> float:
        return fit_percent_of(self.record, self.predicted)

    @property
    def rows_used(self) -> int:
        return int((self.record.complete & np.isfinite(self.predicted)).sum())


@dataclass(frozen=True)
class Compared:
    """One row of a comparison of models, with NaN for what does not apply.

    Attributes:
        bic: Schwarz's criterion on the misfit, less that of the best. It charges for each unknown.
        gain: From the first input, as `dead_time` is.
        time_constant: The slowest.
    """

    model: str
    unknowns: int
    fit_percent: float
    validation_percent: float
    bic: float
    gain: float
    time_constant: float
    dead_time: float


_HEADINGS = {
    "unknowns": "unknowns",
    "fit_percent": "fit (%)",
    "validation_percent": "validation (%)",
    "bic": "BIC",
    "gain": "gain",
    "time_constant": "slowest lag (s)",
    "dead_time": "dead time (s)",
}


def comparison_table(rows: Sequence[Compared]) -> Table:
    shown = [key for key in _HEADINGS if any(np.isfinite(getattr(row, key)) for row in rows)]

    def cell(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"

    cells = [[row.model, *(cell(getattr(row, key)) for key in shown)] for row in rows]
    return ["compared", *(_HEADINGS[key] for key in shown)], cells


def fit_percent_of(record: Record, predicted: Float[np.ndarray, " rows"]) -> float:
    if np.isinf(predicted).any():
        return -np.inf
    rows = record.complete & np.isfinite(predicted)
    output = record.output[rows]
    if not output.size or output.min() == output.max():
        return np.nan
    with np.errstate(over="ignore"):
        misfit = np.linalg.norm(output - predicted[rows]) / np.linalg.norm(output - output.mean())
    return float(100 * (1 - misfit))

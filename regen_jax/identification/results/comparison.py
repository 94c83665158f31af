"""Models that were fitted to one record, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...fitting.uncertainty import independent_rows
from .report import Table

if TYPE_CHECKING:
    from .fitted import FittedModel

_HEADINGS = {
    "unknowns": "unknowns",
    "fit_percent": "fit (%)",
    "validation_percent": "validation (%)",
    "bic": "BIC",
    "gain": "gain",
    "time_constant": "slowest lag (s)",
    "dead_time": "dead time (s)",
}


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


def compared(fits: Sequence["FittedModel"]) -> tuple[Compared, ...]:
    """A row for each fit, scored on the rows that all of them predict."""
    misfits = np.array([fit.record.output - fit.predicted for fit in fits])
    misfits = misfits[:, ~np.isnan(misfits).any(axis=0)]
    unknowns = np.array([len(fit.history.parameters or ()) for fit in fits])
    with np.errstate(all="ignore"):
        costs = np.sum(misfits**2, axis=1)
        # Correlated misfits hold less evidence than their number, and would favour any new term.
        rows = max(independent_rows(misfits[np.argmin(costs)]), np.e)
        scores = rows * np.log(costs) + unknowns * np.log(rows)
        scores -= scores.min()

    def first(fit: "FittedModel", key: str) -> float:
        group = fit.derived_estimates.get(key)
        return group[0].value if group else np.nan

    return tuple(
        Compared(
            fit.model,
            int(count),
            fit.fit_percent,
            fit.validation.fit_percent if fit.validation else np.nan,
            float(score),
            *(first(fit, key) for key in ("gain", "time_constants", "dead_time")),
        )
        for fit, count, score in zip(fits, unknowns, scores, strict=True)
    )


def comparison_table(rows: Sequence[Compared]) -> Table:
    """The rows for a report, without the columns that apply to none of them."""
    shown = [key for key in _HEADINGS if any(np.isfinite(getattr(row, key)) for row in rows)]

    def cell(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"

    cells = [[row.model, *(cell(getattr(row, key)) for key in shown)] for row in rows]
    return ["compared", *(_HEADINGS[key] for key in shown)], cells

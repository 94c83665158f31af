"""Models that were fitted to one record, side by side."""

from collections.abc import Sequence

import numpy as np

from ..fitting.uncertainty import independent_rows
from .results.fitted import FittedModel
from .results.validation import Compared


def compared(fits: Sequence[FittedModel]) -> tuple[Compared, ...]:
    misfits = np.array([fit.record.output - fit.predicted for fit in fits])
    misfits = misfits[:, ~np.isnan(misfits).any(axis=0)]  # an arx model lacks the first rows
    with np.errstate(all="ignore"):
        costs = np.sum(misfits**2, axis=1)
        # Correlated misfits hold less evidence than their number, and would favour any new term.
        rows = max(independent_rows(misfits[np.argmin(costs)]), np.e)
        unknowns = np.array([len(fit.history.regression.parameters) for fit in fits])
        scores = rows * np.log(costs) + unknowns * np.log(rows)
        scores -= scores.min()

    def first(fit: FittedModel, key: str) -> float:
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

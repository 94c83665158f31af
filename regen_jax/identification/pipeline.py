"""Fitting a log: make a record of its trials, clean that, estimate, check and report."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arguments import argument
from ..core.errors import InputError
from ..fitting.threads import one_blas_thread
from ..records.building import check_scale
from ..records.record import Record
from ..records.sources import RowSelection, record_of
from .checks.misfit import validation_warnings
from .checks.outliers import Cleaned
from .results.comparison import compared
from .results.fitted import FittedModel
from .results.state import ModelState
from .structures.base import Outcome, Structure, Tell
from .structures.choosing import compared_structure, plan_for
from .structures.options import Options


@one_blas_thread()
def fit_log(
    data: Any,
    selection: RowSelection,
    options: Options,
    saved: ModelState | None = None,
    validation_data: Any = None,
    *,
    history: bool = True,
) -> FittedModel:
    """Fit the model that the options name. Its warnings are left in the result.

    `saved` is an earlier fit's state, which this fit continues. Without `history`, the values after
    each row are left out, which for a long record saves a second pass.
    """
    if options.compare and saved is not None:
        raise InputError(
            f"{argument('compare')} needs all the rows, so it takes no {argument('state')}"
        )
    notes: list[str] = []
    plan = plan_for(options, selection, data, notes.append)
    record = record_of(data, plan.columns, selection, notes.append, plan.readings)
    structure = plan.structure(record)
    others = [compared_structure(text, options, record) for text in options.compare]
    if options.continued:
        structure.check_resumable(record)

    def prepared(record: Record, after: ModelState | None = None) -> Record:
        """The rows that all the structures get."""
        record = structure.prepared(record, after, notes.append)
        # If inputs were filled in, arx must not take a row that only an input wrote for a step.
        if record.written is not None and any(one.counts_rows for one in (structure, *others)):
            return record.take(np.isfinite(record.output))
        return record

    record, unseen = prepared(record, saved), None
    if validation_data is not None:
        try:
            rows = selection.for_other(validation_data)
            unseen = record_of(validation_data, plan.columns, rows, notes.append, plan.readings)
            unseen = prepared(unseen)
        except InputError as error:
            raise InputError(f"the validation log: {error}") from None
    seen = structure.without_outliers(record) if options.drop_outliers else Cleaned(record)
    del data, validation_data, record  # the fit needs their memory

    def fit(one: Structure) -> FittedModel:
        """Only the main structure is checked, and it says what is an outlier."""
        nonlocal unseen
        main = one is structure
        outcome = _estimate(one, seen.record, options, saved, notes.append)
        fitted = outcome.report(checked=main, history=main and history)
        if unseen is None:
            return fitted
        if main and options.drop_outliers:
            unseen, dropped, remarks, _ = outcome.without_outliers(unseen)
            if dropped:
                notes.append(f"in the validation log, {remarks[0]}")
        validation = outcome.validate(unseen)
        return replace(
            fitted,
            validation=validation,
            notes=(*fitted.notes, *validation.notes),
            warnings=(*fitted.warnings, *validation_warnings(validation, fitted.response)),
        )

    fitted = fit(structure)
    return replace(
        fitted,
        comparison=compared([fitted, *map(fit, others)]) if others else (),
        notes=(*dict.fromkeys(notes), *seen.notes, *fitted.notes),
        warnings=(*fitted.warnings, *seen.warnings),
        rows_dropped=seen.dropped,
        rows_skipped=max(fitted.rows_skipped - seen.dropped, 0),
    )


def _estimate(
    structure: Structure, record: Record, options: Options, saved: ModelState | None, tell: Tell
) -> Outcome:
    """The structure's values, unless the record's numbers are too large or too small to fit."""
    check_scale(record, dynamic=structure.dynamic and saved is None)
    return structure.estimate(record, options, saved, tell)

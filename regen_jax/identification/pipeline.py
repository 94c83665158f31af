"""Fitting a log: make a record of its trials, clean that, estimate, check and report."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.findings import Finding
from ..estimator import Estimator
from ..fitting.threads import one_blas_thread
from ..records.building import check_scale
from ..records.record import Record
from ..records.sources import RowSelection, names_in, record_of, tables_in
from ..records.sparse import with_inputs_held
from .checks.misfit import validation_warnings
from .checks.outliers import Cleaned, without_outliers
from .diagnosis import final_values, value_warnings
from .results.comparison import compared
from .results.fitted import FittedModel, History
from .results.state import ModelState
from .structures.base import Structure
from .structures.choosing import columns_for, compared_structure, make_structure
from .structures.options import Options
from .structures.passes import Pass, adapted_while_compiling, run_pass, starting_state


@one_blas_thread()
def fit_log(
    data: Any,
    selection: RowSelection,
    options: Options,
    saved: ModelState | None = None,
    validation_data: Any = None,
    *,
    resumable: bool = False,
    history: bool = True,
) -> FittedModel:
    """Fit the model that the options name. Its warnings are left in the result.

    `saved` is an earlier fit's state, which this fit continues. `resumable` says that the new state
    will be saved, so a model that cannot be continued with later rows is refused. Without
    `history`, the values after each row are left out, which for a long record saves a second pass.
    """
    if options.compare and saved is not None:
        raise InputError(
            f"{argument('compare')} needs all the rows, so it takes no {argument('state')}"
        )
    notes: list[str] = []
    columns = columns_for(options, selection.time, lambda some: names_in(tables_in(data)[0], some))
    record = record_of(data, columns, selection, notes.append)
    structure = make_structure(options, record)
    others = [compared_structure(text, options, record) for text in options.compare]
    if resumable or saved is not None:
        structure.check_resumable(record)

    def clean(record: Record, after: ModelState | None = None) -> Cleaned:
        """The rows that all the structures get. The main one says what is an outlier."""
        known = isinstance(after, ModelState)  # anything else is refused later
        held = after.taken.held_inputs(len(record.input_names)) if known else np.nan
        record = with_inputs_held(record, notes.append, structure.dynamic, structure.outputs, held)
        # If inputs were filled in, arx must not take a row that only an input wrote for a step.
        if record.written is not None and any(one.counts_rows for one in (structure, *others)):
            record = record.take(np.isfinite(record.output))
        if not options.drop_outliers:
            return Cleaned(record)
        misfit_of = structure.misfit_without if structure.misfit_shows_outliers else None
        return without_outliers(record, misfit_of, structure.dynamic, structure.outputs)

    seen, unseen = clean(record, saved), None
    if validation_data is not None:
        try:
            own = _validation_rows(validation_data, selection)
            cleaned = clean(record_of(validation_data, columns, own, notes.append))
        except InputError as error:
            raise InputError(f"the validation log: {error}") from None
        unseen = cleaned.record
        if cleaned.dropped:
            notes.append(f"in the validation log, {cleaned.notes[0]}")

    del data, validation_data, record  # the fit needs their memory
    run = _estimate(structure, seen.record, options.estimator, saved, notes.append)
    fitted = _report(run, unseen, checked=True, history=history)
    if others:
        runs = [
            _estimate(one, seen.record, options.estimator, None, notes.append) for one in others
        ]
        fits = [fitted, *(_report(run, unseen, checked=False, history=False) for run in runs)]
        fitted = replace(fitted, comparison=compared(fits))
    return replace(
        fitted,
        notes=(*dict.fromkeys(notes), *seen.notes, *fitted.notes),
        warnings=(*fitted.warnings, *seen.warnings),
        rows_dropped=seen.dropped,
        rows_skipped=max(fitted.rows_skipped - seen.dropped, 0),
    )


def _validation_rows(data: Any, selection: RowSelection) -> RowSelection:
    """The selection with no start or stop, and with no trial column if this log lacks that."""
    named = isinstance(selection.trial, str) and not selection.trial.isdecimal()
    absent = named and selection.trial not in names_in(tables_in(data)[0])
    return replace(selection, start=None, stop=None, trial=None if absent else selection.trial)


def _estimate(
    structure: Structure,
    record: Record,
    estimator: Estimator,
    saved: ModelState | None,
    tell: Callable[[str], None],
) -> Pass:
    """Run the estimator over the whole record, and refuse one with too few usable rows."""
    check_scale(record, dynamic=structure.dynamic and saved is None)
    structure = adapted_while_compiling(structure, record, estimator, saved)
    before = starting_state(structure, record, saved)
    if saved is not None:
        before, record = before.align(_new_rows(record, saved, tell))
    run = run_pass(structure, record, estimator, before)
    # A regression that was linearised at its best fit is wrong for an estimator far from that.
    if (fallback := run.regression.fallback) and (run.restarted.any() or run.strayed):
        run = replace(run_pass(fallback, record, estimator, before), requested=structure)

    used, unknowns = int(run.regression.used.sum()), len(run.regression.parameters)
    if not used and not run.state.rows_in_factor:
        raise InputError(
            f"none of the {len(record):,} rows can be used: each lacks a number in some column, "
            "or the earlier rows that the model needs"
        )
    if saved is None and used < unknowns:
        raise InputError(f"this model has {unknowns} unknowns, but only {used} row(s) can be used")
    return run


def _new_rows(record: Record, saved: ModelState, tell: Callable[[str], None]) -> Record:
    """The rows that the saved state has not taken. There must be some."""
    if not (new := saved.new_rows(record, tell, ended=True)):
        raise InputError(
            f"the saved state has reached {saved.last_time:.10g} s, and has taken all these rows"
        )
    if not new.clocked:
        saved.taken.check_new(new.table())
    return new


def _report(run: Pass, unseen: Record | None, checked: bool, history: bool) -> FittedModel:
    """The fitted model. Unless it is to be `checked`, no cause of a misfit is sought."""
    regression, prediction = run.regression, run.prediction
    stderr = regression.standard_errors(run, run.last)
    parameters, derived = final_values(run, stderr[-1])

    biases = [*_estimator_warnings(run), *regression.bias_warnings(run)]
    warnings = [*value_warnings(run.requested, parameters, derived), *regression.warnings, *biases]
    if checked:
        warnings += regression.misfit_warnings(run, biased=bool(biases))
    notes = [*regression.notes, *regression.fit_notes(run)]
    if run.resumed:
        notes.append(
            "resumed: the values cover the earlier rows too, the fit and the counts only these"
        )
    validation = None
    if unseen is not None:
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable free run is a poor fit
            validation = regression.validate(unseen, run.values)
        warnings += validation_warnings(validation, prediction)
        notes += validation.notes

    return FittedModel(
        model=str(run.requested),
        parameters=parameters,
        derived_estimates=derived,
        fit_percent=prediction.fit_percent,
        rows_used=int(regression.used.sum()),
        rows_skipped=int((~prediction.record.complete).sum()),
        notes=tuple(notes),
        warnings=tuple(warnings),
        record=prediction.record,
        predicted=prediction.predicted,
        history=_history(run, history),
        dynamics=run.dynamics,
        state=run.state,
        ok=run.ok,
        equation=run.state.equation,
        validation=validation,
    )


def _history(run: Pass, by_row: bool) -> History:
    """The course of the parameters that a user sees: no nuisances, but the fixed ones too."""
    own, layout = run.regression, run.regression.parameters
    spoiled = bool(own.flaw) or own.shortest_lag > 0  # then no value is identified
    shape = len(own.record) if by_row else 0, len(layout.listed)
    values, errors, identified = np.empty(shape), np.empty(shape), np.empty(shape, bool)
    for course in run.courses() if by_row else ():
        rows, stderr = course.rows, own.standard_errors(run, course)
        doubted = ~course.identified | spoiled | np.isinf(stderr)
        values[rows] = layout.expanded(course.theta * own.scale)[:, layout.listed]
        errors[rows] = layout.errors(stderr)[:, layout.listed]
        identified[rows] = layout.errors(doubted)[:, layout.listed] == 0  # doubt spreads likewise
    return History(values, errors, identified, run.restarted, layout, own.regressor, own.used)


def _estimator_warnings(run: Pass) -> Iterator[Finding]:
    """Warn of an estimator that failed, strayed from least squares, or restarted."""
    if not run.ok:
        yield Finding("estimator_failed", "the estimator failed, and its values cannot be trusted")
    elif run.strayed:
        yield Finding(
            "estimator_strayed",
            "the estimator ended far from the least-squares fit: it has not converged, it is held "
            "by its bounds, or it has followed a change in the plant. The 'robust' preset weighs "
            "all rows alike",
        )
    if (restarts := np.flatnonzero(run.restarted)).size:
        record, last = run.regression.record, int(restarts[-1])
        yield Finding(
            "estimator_restarted",
            f"the estimator restarted {len(restarts):,} time(s), so the values describe the "
            f"plant from {record.moment(last)} on, while the fit is judged on all rows",
            count=len(restarts),
            time=float(record.own_times[last]),
        )

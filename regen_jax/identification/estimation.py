"""From a record and a model to a fitted model."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from ..core.errors import InputError
from ..estimator import Estimator
from ..records.building import check_scale
from ..records.record import Record
from .checks.misfit import Misfit, misfit_warnings, validation_warnings
from .diagnosis import idle_inputs, parameter_estimates, value_warnings, with_doubts
from .passes import Pass, run_pass
from .results.derived import Derived, Knowledge, derive, widened
from .results.fitted import FittedModel
from .results.history import History
from .results.state import ModelState, starting_state
from .results.validation import Validation, fit_percent_of
from .structures.arx import Arx
from .structures.fixed_filter import FilteredTransferFunction, filter_warnings
from .structures.offline import LinearisedRegression
from .structures.regression import Model


def fit_record(
    record: Record,
    model: Model,
    estimator: Estimator,
    saved: ModelState | None = None,
    unseen: Record | None = None,
    judged: bool = True,
) -> FittedModel:
    """Fit the model, or go on from a saved state. Warnings are left in the result.

    The model is also run on the `unseen` record. Unless `judged`, no cause of a misfit is sought.
    """
    check_scale(record, dynamic=model.dynamic and saved is None)
    before = starting_state(model, record, saved)
    record = before.align(record)
    used, run = model, run_pass(model, record, estimator, before)
    astray = run.restarted.any() or run.strayed
    if isinstance(run.regression, LinearisedRegression) and run.regression.filtered and astray:
        used = run.regression.filtered
        run = run_pass(used, record, estimator, before)
    regression, scale = run.regression, run.regression.scale
    rows_used = check_rows(run, saved)

    allowance, root = _errors(run)
    telling = ~_before_output_moves(record, saved)[:, None]
    theta, stderr = run.theta * scale, np.where(telling, run.stderr * allowance * scale, np.inf)
    values = run.completed * scale
    bias = regression.bias(values, regression.used_since(run.restarted))
    stderr, sound = np.hypot(stderr, bias), not (regression.flaw or regression.shortest_lag)
    history = History.of(theta, stderr, run.identified & telling & sound, run.restarted, regression)
    idle = idle_inputs(model, record.input_names, run.state)
    parameters = parameter_estimates(run, idle, theta[-1], stderr[-1])
    with np.errstate(over="ignore", invalid="ignore"):  # an unstable free run is reported below
        predicted = regression.predict(values)
        other, other_notes = (
            (None, ()) if unseen is None else regression.predict_other(used, unseen, values)
        )
    fit_percent = fit_percent_of(record, predicted)

    derived: Derived = {}
    unstable = False
    warnings = list(estimator_warnings(run, model))
    if dynamics := regression.dynamics(values):
        duration = (run.state.last_time - run.state.first_time) / len(record.starts)
        knowledge = Knowledge(root * scale[:, None], run.converged[-1], duration)
        derived = derive(dynamics, knowledge, record, idle)
        unbiased = regression.dynamics(values - bias) or dynamics
        if bias.any():
            derived = widened(derived, derive(unbiased, knowledge, record, idle))
        if isinstance(used, FilteredTransferFunction) and not (run.strayed or run.restarted.any()):
            warnings += filter_warnings(used, dynamics, unbiased)
        unstable = knowledge.grows(dynamics)
    parameters, derived = with_doubts(regression, parameters, derived)
    if judged:
        warnings += misfit_warnings(
            Misfit(model, run, predicted, fit_percent, unstable, saved is not None, bool(warnings))
        )
    validation = None if unseen is None or other is None else Validation(unseen, other)
    if validation:
        warnings += validation_warnings(validation, record, predicted)
    return FittedModel(
        model=str(model),
        parameters=parameters,
        derived_estimates=derived,
        fit_percent=fit_percent,
        rows_used=rows_used,
        rows_skipped=int((~record.complete).sum()),
        notes=(*regression.notes, *_notes(run, before), *other_notes),
        warnings=(*value_warnings(model, parameters, derived), *regression.cautions, *warnings),
        record=record,
        predicted=predicted,
        history=history,
        dynamics=dynamics,
        state=run.state,
        ok=run.ok,
        validation=validation,
    )


def check_rows(run: Pass, saved: ModelState | None) -> int:
    """How many were used, unless they are too few."""
    used, unknowns = int(run.regression.used.sum()), len(run.regression.scale)
    if not run.state.rows_in_factor and not used:
        raise InputError(
            f"none of the {len(run.regression.record):,} rows can be used: each lacks a number in "
            "some column, or the earlier rows that the model needs"
        )
    if saved is None and used < unknowns:
        raise InputError(f"this model has {unknowns} unknowns, but only {used} row(s) can be used")
    return used


def _before_output_moves(record: Record, saved: ModelState | None) -> Bool[np.ndarray, " rows"]:
    """A quantised output that stands still looks free of noise, and so would give errors of 0."""
    output = record.output
    moved = np.fmax.accumulate(output) > np.fmin.accumulate(output)
    return ~moved & (moved.any() and saved is None)


def _errors(run: Pass) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "q directions"]]:
    """What multiplies the estimator's white-noise errors, and a square root of θ's covariance."""
    white, actual = (np.linalg.norm(root, axis=1) for root in (run.spread.white, run.spread.actual))
    allowance = np.divide(actual, white, out=np.ones(len(white)), where=white > 0)
    # An estimator that forgets knows less than all the rows tell.
    comparable = np.isfinite(run.stderr[-1]) & (white > 0)
    forgetting = (
        np.median(run.stderr[-1, comparable] / white[comparable]) if comparable.any() else 1
    )
    # What bounds or a restart's memory add concerns some parameters only, so it is not counted.
    return allowance, run.spread.actual * max(forgetting, 1)


def estimator_warnings(run: Pass, model: Model, judged: bool = True) -> Iterator[str]:
    """With `judged`, the estimator is expected to end near least squares."""
    if not run.ok:
        yield "the estimator failed, and its values cannot be trusted"
    elif judged and run.strayed:
        yield (
            "the estimator ended far from the least-squares fit: it has not converged, it is held "
            "by its bounds, or it has followed a change in the plant. The preset robust weighs all "
            "rows alike"
        )
    if run.restarted.any():
        last = run.regression.record.moment(int(np.flatnonzero(run.restarted)[-1]))
        yield (
            f"the estimator restarted {run.restarted.sum():,} time(s), so the values describe the "
            f"plant from {last} on, while the fit is judged on all rows"
        )
    if run.spread.correlated and isinstance(model, Arx) and model.poles:
        yield (
            "the residuals are correlated, which biases an arx model, so its errors were widened; "
            "a tf model is not biased by noise on the output"
        )


def _notes(run: Pass, before: ModelState) -> Iterator[str]:
    if run.spread.correlated:
        yield "the residuals are correlated, and the standard errors allow for that"
    yield from resumption_notes(before)


def resumption_notes(before: ModelState) -> Iterator[str]:
    if before.rows_in_factor:
        yield "resumed: the values cover the earlier rows too, the fit and the counts only these"

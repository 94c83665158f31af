"""From a record and an equation to a fitted model."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..core.arguments import argument
from ..core.errors import InputError
from ..drivers.sampled.monitor import not_at_rest
from ..estimator import Estimator
from ..laws import InstrumentalVariables
from ..records.building import check_scale
from ..records.record import Record
from .checks.misfit import POOR_FIT, validation_warnings
from .diagnosis import parameter_estimates, value_warnings
from .estimation import check_rows, estimator_warnings, resumption_notes
from .passes import run_pass
from .results.fitted import FittedModel
from .results.history import History
from .results.state import ModelState, starting_state
from .results.validation import Validation, fit_percent_of
from .structures.equation.model import WrittenModel, WrittenRegression

# In percent. The measurements are on both sides of the equation, so a wrong one still fits well.
_POOR_FIT = 98.0
# Noise on the outputs is the residuals' cause if it comes to this share of them. Where it seems to
# be far more, what looked like noise was the plant's own motion.
_LEAST_SHARE, _MOST_SHARE = 0.6, 1.6


def fit_equation(
    record: Record,
    model: WrittenModel,
    estimator: Estimator,
    saved: ModelState | None = None,
    unseen: Record | None = None,
) -> FittedModel:
    """Fit the equation, or go on from a saved state. Warnings are left in the result."""
    if isinstance(estimator.law, InstrumentalVariables) and record.trial is not None:
        raise InputError("the estimator iv takes one trial; for several, use robust")
    form = model.equation.form
    check_scale(record, dynamic=form.order > 0 and saved is None)
    before = starting_state(model, record, saved)
    record = before.align(record)
    run = run_pass(model, record, estimator, before)
    regression = run.regression
    assert isinstance(regression, WrittenRegression)
    rows_used = check_rows(run, saved)

    faults = run.state.estimator_state.faults
    if faults is not None and np.asarray(faults)[1]:
        raise InputError(f"{not_at_rest()}: leave that out, or subtract the resting level")
    stderr = _errors(run.stderr, regression) if rows_used else run.stderr
    history = History.of(run.theta, stderr, run.identified, run.restarted, regression)
    parameters = parameter_estimates(run, {}, run.theta[-1], stderr[-1])

    predicted = regression.predict(run.completed)
    sides = [_known_side(regression, number) for number in range(len(form.known))]
    fits = [fit_percent_of(side, column) for side, column in zip(sides, predicted.T, strict=True)]
    worst = int(np.argmin(np.nan_to_num(fits, nan=np.inf)))
    warnings = [*value_warnings(model, parameters, {}), *regression.cautions]
    # Behind a filter, plain least squares is biased and so no measure of the estimator.
    warnings += estimator_warnings(run, model, judged=not form.order)
    if rows_used:
        warnings += regression.sampling_warnings()
    notes = [*regression.notes, *_fit_notes(sides, fits, worst), *resumption_notes(before)]
    if fits[worst] < (_POOR_FIT if form.order else POOR_FIT):
        poor = f"the fit to {form.known[worst]} is only {fits[worst]:.3g}%"
        errors = regression.errors
        if errors.disturbed or not _LEAST_SHARE < errors.noise_share < _MOST_SHARE:
            warnings.append(f"{poor}: {_causes(model)}")
        else:
            notes.append(f"{poor}, but noise explains that")
    validation = None
    if unseen is not None:
        other = model.regress(unseen, {})
        assert isinstance(other, WrittenRegression)
        validation = Validation(_known_side(other, worst), other.predict(run.completed)[:, worst])
        warnings += validation_warnings(validation, sides[worst], predicted[:, worst])
    return FittedModel(
        model=str(model),
        parameters=parameters,
        derived_estimates={},
        fit_percent=fits[worst],
        rows_used=rows_used,
        rows_skipped=len(record) - rows_used,
        notes=tuple(notes),
        warnings=tuple(warnings),
        record=sides[worst],
        predicted=predicted[:, worst],
        history=history,
        dynamics=None,
        state=run.state,
        ok=run.ok,
        equation=model.equation,
        validation=validation,
    )


def _causes(model: WrittenModel) -> str:
    form, causes = model.equation.form, "a term may be missing or wrong, or a disturbance acts"
    if form.order and form.signals != form.outputs and not model.equation.hold:
        return f"{causes}. If an input holds from row to row, give {argument('hold', 'next')}"
    return causes


def _errors(
    own: Float[np.ndarray, "rows q"], regression: WrittenRegression
) -> Float[np.ndarray, "rows q"]:
    """The estimator's own standard errors, widened by what only the whole record can show."""
    errors, filtered = regression.errors, regression.equation.form.order > 0
    usual = own[-1] if filtered else errors.white
    known = (usual > 0) & (usual < np.inf) & (errors.scatter > 0)
    allowance = np.divide(errors.scatter, usual, out=np.ones_like(usual), where=known)
    if filtered:  # its own errors already allow for the noise, and for iv are smaller with reason
        allowance = np.maximum(allowance, 1) if errors.disturbed and errors.unbiased else 1.0
    return np.maximum(own * allowance, np.abs(regression.sampling_error))


def _known_side(regression: WrittenRegression, number: int) -> Record:
    """A record whose output is one equation's w, and whose inputs are all the signals."""
    equation, record = regression.equation, regression.record
    return dataclasses.replace(
        record,
        output_name=equation.form.known[number] + ", filtered" * bool(equation.form.order),
        input_names=equation.signals,
        output=regression.target[:, number],
        inputs=record.table()[:, 1:],
    )


def _fit_notes(sides: list[Record], fits: list[float], worst: int) -> Iterator[str]:
    yield f"the fit is that of the terms with parameters to the others: {sides[worst].output_name}"
    if len(fits) > 1:
        yield "it is the worst of the equations' fits: " + ", ".join(f"{fit:.4g}%" for fit in fits)

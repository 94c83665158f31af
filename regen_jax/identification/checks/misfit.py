"""Whether a fit is poor, and what its residuals show of the cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...fitting.feedback import feedback_warnings
from ...fitting.least_squares import unexplained
from ...fitting.uncertainty import is_correlated, noise_level
from ...records.record import Record
from ..passes import Pass
from ..results.validation import Validation
from ..structures.arx import Arx
from ..structures.linear import Linear
from ..structures.offline import LinearisedRegression
from ..structures.regression import Model
from .regression_causes import regression_causes
from .transfer_causes import causes, start_doubts

POOR_FIT = 70.0
"""In percent. Below it, the misfit is more than 30% of the output's own spread."""
_CLOSE_FIT = 99.0  # percent; above it, stray rows do little harm
_DIVERGED = -100.0  # percent; below it, the fault is in the free run
_FEWEST_ROWS = 10
_EXACT = 1e-9  # of the output; a smaller misfit is rounding
_STRAY_SHARE = 0.02  # the most rows that can be called stray
_STRAY = 10.0  # times the RMS misfit of the other rows
_FAIR_FIT = 90.0  # percent; below it, a misfit that is plainly no noise gets a warning
_BEYOND_NOISE = 3.0  # the RMS misfit over that of its white part


@dataclass(frozen=True, eq=False)
class Misfit:
    model: Model
    run: Pass
    predicted: Float[np.ndarray, " rows"]
    fit_percent: float
    unstable: bool
    resumed: bool
    biased: bool
    """Whether a warning has said already that the method biases the fit."""

    @property
    def record(self) -> Record:
        return self.run.regression.record

    @cached_property
    def residual(self) -> Float[np.ndarray, " rows"]:
        return self.record.output - self.predicted

    @cached_property
    def known(self) -> Float[np.ndarray, " n"]:
        return self.residual[np.isfinite(self.residual)]

    @cached_property
    def systematic(self) -> bool:
        with np.errstate(over="ignore"):
            return bool(
                self.known.size and self.known.std() > _BEYOND_NOISE * noise_level(self.known)
            )


def misfit_warnings(misfit: Misfit) -> Iterator[str]:
    model, run, record = misfit.model, misfit.run, misfit.record
    if misfit.unstable:
        yield "the fitted model is unstable, so its output does not settle at its gain"
    lacks_intercept = isinstance(model, Arx | Linear) and not model.intercept
    named = list(offset_warnings(run)) if lacks_intercept else []
    # After a restart the values are not those of the whole record, which the causes are about.
    whole = not run.restarted.any()
    if whole and not named and not misfit.resumed:
        named += _causes(misfit)
    # A few rows make most of the misfit where the model lacks a dead time, too.
    named = named or list(outlier_warnings(record, misfit.predicted, misfit.fit_percent))
    yield from named
    yield from _feedback(misfit)
    if whole:
        yield from _verdict(misfit, bool(named) or misfit.biased)


def validation_warnings(
    validation: Validation, record: Record, predicted: Float[np.ndarray, " rows"]
) -> Iterator[str]:
    if validation.rows_used < 2 * _FEWEST_ROWS:
        yield f"the validation log has {validation.rows_used} usable row(s), too few to judge by"
        return
    with np.errstate(over="ignore"):
        seen, unseen = (
            np.sqrt(np.nanmean((rows.output - run) ** 2))
            for rows, run in ((record, predicted), (validation.record, validation.predicted))
        )
    percent = validation.fit_percent
    if not percent >= POOR_FIT or (unseen > _BEYOND_NOISE * seen and percent < _FAIR_FIT):
        yield (
            f"on the validation log the model fits only {percent:.3g}%: the plant has changed or "
            "is nonlinear, the model follows the first log's noise, or this log is mostly noise"
        )


def _causes(misfit: Misfit) -> Iterator[str]:
    regression = misfit.run.regression
    if isinstance(regression, LinearisedRegression):
        fit, disturbed = regression.account.fit, regression.account.predictor is not None
        suspect = not misfit.fit_percent >= POOR_FIT or is_correlated(fit.residual)
        if not disturbed:
            yield from start_doubts(fit, suspect)
        yield from causes(fit, suspect, disturbed)
    elif isinstance(misfit.model, Arx | Linear) and not misfit.fit_percent > _CLOSE_FIT:
        yield from regression_causes(misfit.model, regression)


def _feedback(misfit: Misfit) -> Iterator[str]:
    """The off-line fit has looked for it already."""
    regression, values = misfit.run.regression, misfit.run.completed
    dynamics = regression.dynamics(values * regression.scale)
    if dynamics and not isinstance(regression, LinearisedRegression):
        rows = misfit.record.complete
        yield from feedback_warnings(misfit.record.take(rows), dynamics, misfit.residual[rows])


def _verdict(misfit: Misfit, cause_named: bool) -> Iterator[str]:
    percent, dynamic = misfit.fit_percent, misfit.model.dynamic
    if not dynamic and (np.isnan(percent) or not misfit.record.input_names):
        return  # a constant has no spread to explain
    subject = "the free run" if dynamic else "the model"
    outcome = (
        f"{subject} fits only {percent:.3g}%" if np.isfinite(percent) else f"{subject} has no fit"
    )
    lacks = "a pole, a zero, a delay, an offset or an input" if dynamic else "a term"
    regression, poor = misfit.run.regression, not percent >= POOR_FIT
    if isinstance(regression, LinearisedRegression) and regression.account.predictor:
        yield from [f"{outcome}, as it lacks the disturbance that the controller answered"] * poor
    elif cause_named:
        yield from [outcome] * poor
    elif misfit.systematic and not percent >= _FAIR_FIT:
        cause = f"a disturbance acts, or the model lacks {lacks}"
        yield f"{outcome}, and the misfit is more than noise: {cause}"
    elif poor:
        noisy = (
            "the new rows hardly move beyond their noise"
            if misfit.resumed
            else "the record is very noisy"
        )
        yield f"{outcome}: {noisy}, or the model lacks {lacks}"


def outlier_warnings(
    record: Record, predicted: Float[np.ndarray, " rows"], fit_percent: float
) -> Iterator[str]:
    """Least squares gives a glitch, or a number such as -9999, far more than its share."""
    rows = np.flatnonzero(record.complete & np.isfinite(predicted))
    if not _DIVERGED < fit_percent < _CLOSE_FIT or len(rows) < _FEWEST_ROWS:
        return
    misfit = (record.output - predicted)[rows]
    squares = (misfit - np.median(misfit)) ** 2
    usual = squares[squares <= np.quantile(squares, 1 - _STRAY_SHARE)].mean()
    stray = squares > _STRAY**2 * usual
    if squares[stray].sum() > squares.sum() / 2:
        worst = int(rows[np.argmax(squares)])
        yield (
            f"{stray.sum():,} row(s) make most of the misfit; the worst is at "
            f"{record.moment(worst)}, where {record.output_name} is {record.output[worst]:.6g}. "
            f"If they are faults, give {argument('drop_outliers', True)}"
        )


def offset_warnings(run: Pass) -> Iterator[str]:
    """For a model with no intercept."""
    rows = run.regression.used_since(run.restarted)
    regressor, target = run.regression.regressor[rows], run.regression.target[rows, None]
    if len(target) < regressor.shape[1] + _FEWEST_ROWS:
        return
    without, with_one = (
        np.linalg.norm(unexplained(columns, target))
        for columns in (regressor, np.hstack([regressor, np.ones_like(target)]))
    )
    if without > max(2 * with_one, _EXACT * np.linalg.norm(target)):
        yield (
            f"a constant term would more than halve the misfit: give {argument('intercept', True)}"
        )

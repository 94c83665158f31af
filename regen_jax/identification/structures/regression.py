"""The kinds of model that an estimator fits, a row at a time.

A `RegressionStructure` turns a record into a `Regression`, which knows how to predict from values,
how uncertain they are, and what may be wrong with them. The defaults suit a model of one output
that is linear in its inputs.
"""

import abc
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ...core.blocks import as_index, blocks
from ...core.findings import Finding
from ...fitting.arrays import Column, Columns, Mask, Values
from ...fitting.dynamics import Dynamics, Start
from ...fitting.feedback import feedback_warnings
from ...fitting.least_squares import condensed, solve
from ...fitting.parameters import Parameters
from ...fitting.uncertainty import Root
from ...models import Equation
from ...records.record import Record
from ...records.sparse import with_inputs_held
from ..checks.misfit import poor_fit_warnings, stray_row_warnings
from ..checks.outliers import Cleaned, without_outliers
from ..results.prediction import Prediction
from ..results.state import Memory, ModelState
from .base import Outcome, Piece, Structure, Tell
from .options import Options
from .pass_outcome import PassOutcome, PassPiece
from .passes import Course, Pass


class RegressionStructure(Structure):
    """A kind of model that makes a regression of a record.

    Attributes:
        poles: The order of its denominator, or 0 if it has none.
        start: What is known of the plant before the first row.
        has_gains: It is dynamic and linear, so gains and poles are derived from its parameters.
        misfit_shows_outliers: A wild value spoils the misfit of its own row alone.
        biased_by_correlation: Least squares is biased if the residuals are correlated.
        finds_feedback: Its regression's own `warnings` name any feedback.
        compensated: The estimator takes noise out of the regressor, so it is not least squares.
        equation: The model that the estimator is to have, if it filters the signals itself.
    """

    poles: int
    start: Start
    has_gains: bool = False
    misfit_shows_outliers: bool = True
    biased_by_correlation: bool = False
    finds_feedback: bool = False
    compensated: bool = False
    equation: Equation | None = None

    @abc.abstractmethod
    def parameters(self, inputs: Sequence[str]) -> Parameters:
        """The parameters for any record. A regression may add nuisances, such as initial states."""

    @abc.abstractmethod
    def regress(self, record: Record, memory: Memory) -> "Regression":
        """The regression for these rows. `memory` is empty at the start of a record."""

    def prepared(self, record: Record, saved: ModelState | None, tell: Tell) -> Record:
        known = isinstance(saved, ModelState)  # anything else is refused later
        held = saved.taken.held_inputs(len(record.input_names)) if known else np.nan
        return with_inputs_held(record, tell, self.dynamic, self.outputs, held)

    def without_outliers(self, record: Record) -> Cleaned:
        misfit_of = self.misfit_without if self.misfit_shows_outliers else None
        return without_outliers(record, misfit_of, self.dynamic, self.outputs)

    def estimate(
        self, record: Record, options: Options, saved: ModelState | None, tell: Tell
    ) -> Outcome:
        return PassOutcome.of(self, record, options.chosen_estimator, saved, tell)

    def piece(self, record: Record, options: Options, before: ModelState) -> Piece:
        return PassPiece(self, record, options.chosen_estimator, before)

    def misfit_without(self, record: Record, left_out: Mask) -> Column:
        """The misfit of every row, after least squares on those that are not `left_out`."""
        blanked = replace(record, output=np.where(left_out, np.nan, record.output))
        regression = self.regress(blanked, {})
        if not regression.used.any():
            return np.full(len(record), np.nan)
        rows = condensed(regression.equations(part) for part in blocks(len(record)))
        values = solve(rows[:, :-1], rows[:, -1]) * regression.scale
        if self.dynamic:
            with np.errstate(over="ignore", invalid="ignore"):
                return record.output - regression.predict(values).predicted
        whole = self.regress(record, {})
        return (whole.target - whole.regressor @ values).ravel()


@dataclass(frozen=True, eq=False)
class Regression(abc.ABC):
    """target ≈ regressor @ θ, with a row for each row of the record, and NaN in unusable ones.

    Attributes:
        scale: The model's parameters, called `values` here, are θ × scale.
        memory: What a later record needs to know of this one.
        trusts_first_output: The output's resting level was read off, so its error is in every row.
        disturbed: The free run lacks a disturbance that a controller has answered.
        flaw: Why the model does not suit this record, so that no value is identified.
        shortest_lag: If a pole is too fast for the sampling, the least time constant that is more
            than a bound.
        fallback: If the regression holds only near its best fit, a structure for an estimator that
            ends elsewhere.
    """

    structure: RegressionStructure
    record: Record
    parameters: Parameters
    regressor: Float[np.ndarray, "rows *equations q"]
    target: Float[np.ndarray, "rows *equations"]
    _: KW_ONLY
    scale: Values | float = 1.0
    memory: Memory = field(default_factory=dict)
    trusts_first_output: bool = False
    disturbed: bool = False
    notes: Sequence[str] = ()
    warnings: Sequence[Finding] = ()
    flaw: str = ""
    shortest_lag: float = 0.0
    fallback: RegressionStructure | None = None

    def equations(self, rows: slice) -> Columns:
        """The regressor and the target side by side, for each usable equation in these rows."""
        both = np.concatenate([self.regressor[rows], self.target[rows, ..., None]], axis=-1)
        return both[self.used[rows]].reshape(-1, both.shape[-1])

    @cached_property
    def used(self) -> Mask:
        known = np.isfinite(self.regressor).all(axis=-1) & np.isfinite(self.target)
        return np.asarray(known.reshape(len(known), -1).all(axis=1))

    @abc.abstractmethod
    def predict(self, values: Values) -> Prediction:
        """The model's output on the record: a free run, if it has dynamics."""

    def validate(self, record: Record, values: Values) -> Prediction:
        """The same model's output on another record."""
        return self.structure.regress(record, {}).predict(values)

    def dynamics(self, values: Values) -> Dynamics | None:
        """The linear plant that these values describe, if the structure `has_gains`."""
        return None

    def bias(self, values: Values, rows: Mask) -> Values:
        """How far the method may have put least squares on these rows from the true values."""
        return np.zeros_like(values)

    def prepare_report(self) -> None:  # noqa: B027
        """Work out and keep what the report needs of the rows alone, while the estimator runs."""

    def standard_errors(self, run: Pass, course: Course) -> Float[np.ndarray, "rows q"]:
        """The values' errors after each row: the estimator's, widened for correlation and bias."""
        white, actual = (np.linalg.norm(x, axis=1) for x in (run.white_root, run.covariance.root))
        widening = np.divide(actual, white, out=np.ones(len(white)), where=white > 0)
        stderr = np.hypot(course.stderr * widening * self.scale, run.bias)
        # A quantised output that has yet to move looks free of noise, and would give errors of 0.
        if not run.resumed:
            stderr[: max(self._first_move - course.rows.start, 0)] = np.inf
        return stderr

    def covariance_root(self, run: Pass) -> Root:
        """A square root of θ's covariance, from which the values' correlations are taken."""
        return run.covariance.root

    @cached_property
    def _first_move(self) -> int:
        """The row in which the output first changes, or 0 if it never does."""
        output = self.record.output
        return int(np.argmax(np.fmax.accumulate(output) > np.fmin.accumulate(output)))

    def fit_notes(self, run: Pass) -> Iterator[str]:
        """Say how the fit and its errors should be read."""
        if run.covariance.correlated:
            yield "the residuals are correlated, and the standard errors allow for that"

    def bias_warnings(self, run: Pass) -> Iterable[Finding]:
        """Warn that the method itself has biased the values."""
        return ()

    def misfit_warnings(self, run: Pass, biased: bool) -> Iterator[Finding]:
        """Warn of a poor fit, and name its causes. `biased` says that one is named already."""
        if run.dynamics and run.uncertainty.grows(run.dynamics):
            text = "the fitted model is unstable, so its output does not settle at its gain"
            yield Finding("unstable", text)
        # A few rows make most of the misfit where the model lacks a dead time, too.
        causes = list(self.causes(run)) or list(stray_row_warnings(run.prediction))
        yield from causes
        if run.dynamics and not self.structure.finds_feedback:
            rows, misfit = as_index(self.record.complete), run.prediction.misfit
            yield from feedback_warnings(self.record.take(rows), run.dynamics, misfit[rows])
        if self.structure.dynamic:
            words = "the free run", "a pole, a zero, a delay, an offset or an input"
        elif self.record.input_names and not np.isnan(run.prediction.fit_percent):
            words = "the model", "a term"
        else:
            return  # a constant has no spread to explain
        if not run.restarted.any():
            explained = biased or bool(causes)
            yield from poor_fit_warnings(
                run.prediction, *words, explained, run.resumed, self.disturbed
            )

    def causes(self, run: Pass) -> Iterable[Finding]:
        """Name what the model lacks, by fitting models that have it."""
        return ()

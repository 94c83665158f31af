"""An estimator's pass over a whole record with the report of it, or over a piece of a stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.findings import Finding
from ...drivers.sampled.loop import Health
from ...estimator import Estimator
from ...records.record import Record
from ..checks.outliers import Cleaned
from ..results.fitted import FittedModel
from ..results.named_value import NamedValue, known_covariance
from ..results.on_line import History, OnLine
from ..results.prediction import Response
from ..results.state import ModelState
from .base import Outcome, Piece, Reported, Tell
from .diagnosis import final_values, pass_value_warnings, values_after
from .passes import Pass, adapted_while_compiling, new_rows, run_pass, starting_state

if TYPE_CHECKING:
    from .regression import RegressionStructure

_BIASED = "the residuals are correlated, which biases an arx model; fit the whole log instead"


@dataclass(frozen=True, eq=False)
class PassOutcome(Outcome):
    """The `run` of an estimator, for the `structure` as it was before it adapted to the rows."""

    structure: "RegressionStructure"
    run: Pass

    @classmethod
    def of(
        cls,
        structure: "RegressionStructure",
        record: Record,
        estimator: Estimator,
        saved: ModelState | None,
        tell: Tell,
    ) -> Self:
        """Run the estimator over the whole record, and refuse one with too few usable rows."""
        adapted = adapted_while_compiling(structure, record, estimator, saved)
        before = starting_state(adapted, record, saved)
        if saved is not None:
            before, record = before.align(new_rows(record, saved, tell))
        run = run_pass(adapted, record, estimator, before)
        # A regression that was linearised at its best fit is wrong for an estimator far from that.
        if (fallback := run.regression.fallback) and (run.restarted.any() or run.strayed):
            run = replace(run_pass(fallback, record, estimator, before), requested=adapted)

        used, unknowns = int(run.regression.used.sum()), len(run.regression.parameters)
        if not used and not run.state.rows_in_factor:
            raise InputError(
                f"none of the {len(record):,} rows can be used: each lacks a number in some "
                "column, or the earlier rows that the model needs"
            )
        if saved is None and used < unknowns:
            raise InputError(
                f"this model has {unknowns} unknowns, but only {used} row(s) can be used"
            )
        return cls(structure, run)

    def report(self, checked: bool, history: bool) -> FittedModel:
        run, regression = self.run, self.run.regression
        stderr = regression.standard_errors(run, run.last)
        parameters, derived = final_values(run, stderr[-1])

        biases = [*_estimator_warnings(run), *regression.bias_warnings(run)]
        warnings = [*pass_value_warnings(run, parameters, derived), *regression.warnings, *biases]
        if checked:
            warnings += regression.misfit_warnings(run, biased=bool(biases))
        notes = [*regression.notes, *regression.fit_notes(run)]
        if run.resumed:
            notes.append(
                "resumed: the values cover the earlier rows too, the fit and the counts only these"
            )
        return FittedModel(
            model=str(run.requested),
            parameters=parameters,
            derived_estimates=derived,
            covariance=_covariance(run, parameters),
            response=Response((run.prediction,)),
            rows_used=int(regression.used.sum()),
            rows_skipped=int((~run.prediction.record.complete).sum()),
            notes=tuple(notes),
            warnings=tuple(warnings),
            on_line=OnLine(_history(run, history), run.state),
            dynamics=run.dynamics,
            ok=run.ok,
        )

    def validate(self, record: Record) -> Response:
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable free run is a poor fit
            prediction = self.run.regression.validate(record, self.run.values)
        return Response((prediction,), prediction.notes)

    def without_outliers(self, record: Record) -> Cleaned:
        return self.structure.without_outliers(record)


class PassPiece(Piece):
    """An estimator's pass over some rows of a stream. Its errors allow for correlated residuals."""

    def __init__(
        self,
        structure: "RegressionStructure",
        record: Record,
        estimator: Estimator,
        before: ModelState,
    ) -> None:
        self._run = run = run_pass(structure, record, estimator, before, streamed=True)
        self.record, self.state, self.ok = run.regression.record, run.state, run.ok
        self.used, self.skipped = run.regression.used, ~record.complete
        self.restarted, self.poles, self._biased = run.restarted, structure.poles, False
        if run.ok and structure.biased_by_correlation:  # no rows are kept to measure the bias by
            with jax.enable_x64(True):
                health = eqx.filter_jit(Health.of)(estimator, run.state.estimator_state)
            self._biased = bool(health.doubts.correlated)

    def values_after(self, row: int) -> Reported:
        parameters, derived = values_after(self._run, row)
        return tuple(x.doubted(_BIASED) if self._biased else x for x in parameters), derived

    def row_warnings(self) -> Iterator[Finding]:
        if self._run.requested.has_gains:
            text = (
                f"with {argument('follow')} the standard errors allow for correlated residuals, "
                "but not for the bias that those give arx and tf values. A fit of the whole log "
                "checks for it"
            )
            yield Finding("unchecked_bias", text)
        yield from self._run.regression.warnings

    def value_warnings(self) -> Iterator[Finding]:
        return pass_value_warnings(self._run, *self.values_after(-1))


def _covariance(run: Pass, parameters: Sequence[NamedValue]) -> Float[np.ndarray, "listed listed"]:
    """The covariance with the reported standard errors, and the correlations of least squares."""
    own, layout = run.regression, run.regression.parameters
    root = (layout.slopes[layout.listed] * own.scale) @ own.covariance_root(run)
    sizes = np.linalg.norm(root, axis=1, keepdims=True)
    stderr = np.nan_to_num([[one.stderr] for one in parameters], posinf=np.nan).reshape(sizes.shape)
    root = np.divide(root * stderr, sizes, out=np.zeros_like(root), where=sizes != 0)
    return known_covariance(root, parameters)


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

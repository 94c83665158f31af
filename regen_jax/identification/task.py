"""The steps around a fit: reading and cleaning the data, validating, and comparing models."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..core.arguments import argument
from ..core.errors import InputError
from ..estimator import Estimator
from .checks.outliers import without_outliers
from .comparing import compared
from .data.record import Record
from .data.sources import Clock, names_in, record_of, tables_in
from .data.sparse import with_inputs_held
from .equation_fits import fit_equation
from .estimation import fit_record
from .models.arx import Arx
from .models.least_squares import solve
from .models.regression import Model
from .results.fitted import FittedModel
from .results.state import ModelState
from .structure import make_model
from .written.request import Request, written_model

_MANY_DROPPED = 0.1  # of the rows


@dataclass(frozen=True, eq=False)
class Task:
    data: Any
    unseen: Any
    clock: Clock
    estimator: Estimator
    saved: ModelState | None
    drop_outliers: bool
    notes: list[str] = field(default_factory=list)

    def fit_models(
        self, columns: Sequence[Any], texts: Sequence[str], options: Mapping[str, Any]
    ) -> FittedModel:
        """The first model is the one that is reported."""
        if len(texts) > 1 and self.saved is not None:
            raise InputError(
                f"{argument('compare')} needs all the rows, so it takes no {argument('state')}"
            )
        record = record_of(self.data, columns, self.clock, self._tell)
        model, *others = (
            make_model(text, record.input_names, timed=record.timed, **options) for text in texts
        )
        by_rows = any(isinstance(one, Arx) for one in (model, *others))

        def cleaned(record: Record) -> tuple[Record, Bool[np.ndarray, " rows"]]:
            record = with_inputs_held(record, self._tell, model.dynamic)
            if (
                by_rows and record.written is not None
            ):  # rows of an input alone are no steps in time
                record = record.take(np.isfinite(record.output))
            return self._without_outliers(record, _misfit_by(model, record), model.dynamic)

        (record, dropped), unseen = cleaned(record), self._unseen(columns, cleaned)
        fitted = fit_record(record, model, self.estimator, self.saved, unseen)
        if others:
            rivals = [
                fit_record(record, other, self.estimator, None, unseen, judged=False)
                for other in others
            ]
            fitted = dataclasses.replace(fitted, comparison=compared([fitted, *rivals]))
        return self._noted(fitted, record, dropped)

    def fit_equation(self, request: Request) -> FittedModel:
        equation = request.on_columns(names_in(tables_in(self.data)[0], request.names()))
        form, columns = equation.form, list(equation.signals)

        def model_for(record: Record) -> Any:
            return written_model(equation, record, self.saved, request.fixes)

        def cleaned(record: Record) -> tuple[Record, Bool[np.ndarray, " rows"]]:
            record = with_inputs_held(record, self._tell, form.order > 0, form.outputs)
            # A filter spreads a wild value over many rows, so there the misfit cannot point at it.
            static = not form.order and len(form.known) == 1
            misfit = _misfit_by(model_for(record), record) if static else None
            return self._without_outliers(record, misfit, not static, form.outputs * (not static))

        record, dropped = cleaned(record_of(self.data, columns, self.clock, self._tell))
        unseen = self._unseen(columns, cleaned)
        return self._noted(
            fit_equation(record, model_for(record), self.estimator, self.saved, unseen),
            record,
            dropped,
        )

    def _tell(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _unseen(
        self, columns: Sequence[Any], cleaned: Callable[[Record], tuple[Record, Any]]
    ) -> Record | None:
        if self.unseen is None:
            return None
        clock = dataclasses.replace(self.clock, start=None, stop=None)
        try:
            if (
                clock.trial is not None
                and isinstance(clock.trial, str)
                and clock.trial not in names_in(tables_in(self.unseen)[0])
                and not clock.trial.isdecimal()
            ):
                clock = dataclasses.replace(clock, trial=None)
            record, dropped = cleaned(record_of(self.unseen, columns, clock, self._tell))
        except InputError as error:
            raise InputError(f"the validation log: {error}") from None
        if dropped.any():
            self._tell(f"{dropped.sum():,} row(s) of the validation log were left out as outliers")
        return record

    def _without_outliers(
        self, record: Record, *how: Any
    ) -> tuple[Record, Bool[np.ndarray, " rows"]]:
        return (
            without_outliers(record, *how)
            if self.drop_outliers
            else (record, np.zeros(len(record), bool))
        )

    def _noted(
        self, fitted: FittedModel, record: Record, dropped: Bool[np.ndarray, " rows"]
    ) -> FittedModel:
        count, warnings = int(dropped.sum()), fitted.warnings
        if self.drop_outliers:
            first = f", the first at {record.moment(int(np.argmax(dropped)))}" * bool(count)
            self._tell(f"{count:,} row(s) were left out as fault values or outliers{first}")
        if count > _MANY_DROPPED * (count + fitted.rows_used):
            warnings += (
                f"{count:,} rows were left out as outliers, which is so many that the model may be "
                "at fault: look at the figure",
            )
        return dataclasses.replace(
            fitted,
            notes=(*self.notes, *fitted.notes),
            warnings=warnings,
            rows_dropped=count,
            rows_skipped=max(fitted.rows_skipped - count, 0),
        )


def _misfit_by(model: Model, original: Record) -> Callable[[Record], Float[np.ndarray, " rows"]]:
    """Fits a record by least squares, and gives the misfit of the original rows."""

    def misfit(record: Record) -> Float[np.ndarray, " rows"]:
        regression = model.regress(record, {})
        regressor, target = (
            regression.regressor[regression.used],
            regression.target[regression.used],
        )
        if not len(target):
            return np.full(len(record), np.nan)
        values = (
            solve(regressor.reshape(-1, regressor.shape[-1]), target.ravel()) * regression.scale
        )
        if model.dynamic:
            with np.errstate(over="ignore", invalid="ignore"):
                return original.output - regression.predict(values)
        whole = model.regress(dataclasses.replace(record, output=original.output), {})
        return (whole.target - whole.regressor @ values).ravel()

    return misfit

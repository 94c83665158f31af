"""The steps around a fit: reading and cleaning the data, validating, and comparing models."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.arguments import argument
from ..core.errors import InputError
from ..estimator import Estimator
from ..records.record import Record
from ..records.sources import Clock, names_in, record_of, tables_in
from ..records.sparse import with_inputs_held
from .checks.outliers import Cleaned, without_outliers
from .comparing import compared
from .equation_fits import fit_equation
from .estimation import fit_record
from .results.fitted import FittedModel
from .results.state import ModelState
from .structures.arx import Arx
from .structures.equation.model import WrittenModel
from .structures.equation.request import Request, written_model
from .structures.parsing import compared_model, make_model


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
        models = [make_model(texts[0], record.input_names, timed=record.timed, **options)]
        models += [
            compared_model(x, record.input_names, timed=record.timed, **options) for x in texts[1:]
        ]
        model, by_rows = models[0], any(isinstance(one, Arx) for one in models)

        def clean(record: Record) -> Cleaned:
            record = with_inputs_held(record, self._tell, model.dynamic)
            if by_rows and record.written is not None:  # an input's own rows are no steps in time
                record = record.take(np.isfinite(record.output))
            if not self.drop_outliers:
                return Cleaned(record)
            return without_outliers(record, model, in_time=model.dynamic)

        seen, unseen = clean(record), self._unseen(columns, clean)
        fitted = fit_record(seen.record, model, self.estimator, self.saved, unseen)
        others = [
            fit_record(seen.record, other, self.estimator, None, unseen, judged=False)
            for other in models[1:]
        ]
        if others:
            fitted = dataclasses.replace(fitted, comparison=compared([fitted, *others]))
        return self._noted(fitted, seen)

    def fit_equation(self, request: Request) -> FittedModel:
        equation = request.on_columns(names_in(tables_in(self.data)[0], request.names()))
        form, columns = equation.form, list(equation.signals)

        def model_for(record: Record) -> WrittenModel:
            return written_model(equation, record, self.saved, request.fixes)

        def clean(record: Record) -> Cleaned:
            record = with_inputs_held(record, self._tell, form.order > 0, form.outputs)
            if not self.drop_outliers:
                return Cleaned(record)
            # A filter spreads a wild value over many rows, so there the misfit cannot point at it.
            if form.order or len(form.known) > 1:
                return without_outliers(record, None, in_time=True, outputs=form.outputs)
            return without_outliers(record, model_for(record), in_time=False)

        seen = clean(record_of(self.data, columns, self.clock, self._tell))
        model, unseen = model_for(seen.record), self._unseen(columns, clean)
        return self._noted(
            fit_equation(seen.record, model, self.estimator, self.saved, unseen), seen
        )

    def _tell(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _unseen(self, columns: Sequence[Any], clean: Callable[[Record], Cleaned]) -> Record | None:
        if self.unseen is None:
            return None
        clock = dataclasses.replace(self.clock, start=None, stop=None)
        try:
            named = isinstance(clock.trial, str) and not clock.trial.isdecimal()
            if named and clock.trial not in names_in(tables_in(self.unseen)[0]):
                clock = dataclasses.replace(clock, trial=None)  # a single experiment needs none
            cleaned = clean(record_of(self.unseen, columns, clock, self._tell))
        except InputError as error:
            raise InputError(f"the validation log: {error}") from None
        if cleaned.dropped:
            self._tell(f"in the validation log, {cleaned.note}")
        return cleaned.record

    def _noted(self, fitted: FittedModel, cleaned: Cleaned) -> FittedModel:
        return dataclasses.replace(
            fitted,
            notes=(*self.notes, *filter(None, [cleaned.note]), *fitted.notes),
            warnings=(*fitted.warnings, *filter(None, [cleaned.warning])),
            rows_dropped=cleaned.dropped,
            rows_skipped=max(fitted.rows_skipped - cleaned.dropped, 0),
        )

"""A fitted system: its report, and its runs on other rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ....core.arguments import argument
from ....core.errors import InputError
from ....fitting.arrays import Column, Columns
from ....fitting.system import Run, SystemFit
from ....records.record import Record
from ....records.sources import places_in_record, record_of
from ....systems.reading import hint
from ...checks.outliers import Cleaned, without_wild_readings
from ...results.fitted import FittedModel
from ...results.on_line import OnLine
from ...results.prediction import Response
from ...results.solution import Solution
from ..base import Outcome
from ..equation.structure import EquationStructure
from . import findings, values
from .experiments import Experiments
from .gaps import cut_at_gaps, fits_better
from .reading import unknown_starts

if TYPE_CHECKING:
    from .structure import SystemStructure

_SMOOTH_ROWS = 400  # a curve through fewer looks like a polygon


@dataclass(frozen=True, eq=False)
class SystemOutcome(Outcome):
    structure: "SystemStructure"
    experiments: Experiments
    fit: SystemFit

    def report(self, checked: bool, history: bool) -> FittedModel:
        fit, record = self.fit, self.experiments.record
        response = self._response(self.experiments, fit.runs)
        parameters, derived = values.parameters(fit, self.structure.options), values.derived(fit)
        solution = Solution(
            values.fitted_system(fit),
            values.starts(fit, self.experiments.firsts(fit.runs)),
            tuple(trial.name for trial in record.trials),
            values.combinations(fit),
            values.other_optima(fit),
            self.simulate,
        )
        return FittedModel(
            model=str(self.structure),
            parameters=parameters,
            derived_estimates={one.name: (one,) for one in derived},
            covariance=values.covariance(fit, parameters),
            response=response,
            rows_used=response.rows_used,
            rows_skipped=len(record) - response.rows_used,
            notes=(*findings.notes(fit, self.experiments, self.structure.weights is not None),),
            warnings=(
                *findings.of_values(parameters, derived, solution),
                *findings.of_search(fit, solution),
                *self.experiments.warnings(fit.correlated and not cut_at_gaps(self.experiments)),
                *findings.of_misfit(response, self.structure.weights),
                *findings.of_columns(fit.system, self.structure.unread, response),
            ),
            on_line=self._on_line,
            solution=solution,
        )

    def predicted(self, record: Record | None = None) -> Columns:
        """The outputs side by side, on another record or else on the fitted one."""
        own = self.experiments.response(self.fit.runs) if record is None else self.validate(record)
        return np.column_stack([one.predicted for one in own.outputs])

    def validate(self, record: Record) -> Response:
        experiments = self.structure.for_record(record).experiments(record)
        runs = self.fit.on(experiments.each)
        cut = cut_at_gaps(experiments)
        if cut and fits_better(cut, afresh := self.fit.on(cut.each), experiments, runs):
            experiments, runs = cut, afresh
        notes = [f"in the validation log, {note}" for note in experiments.notes()]
        if unknown := ", ".join(unknown_starts(self.fit.system)):
            notes.append(f"the validation log's own readings gave its {unknown}")
        return replace(self._response(experiments, runs), notes=tuple(notes))

    def without_outliers(self, record: Record) -> Cleaned:
        outputs = len(self.fit.system.outputs)
        return without_wild_readings(record, outputs, self.predicted, self.structure.dynamic)

    def simulate(self, data: Any, initial: Any) -> dict[str, Column]:
        """See `FittedModel.simulate`."""
        own, rows = self.structure, self.structure.rows.for_other(data)
        record = record_of(data, own.columns, rows, _ignore, own.readings)
        record = self._with_first_readings(own.with_readings(record, _ignore))
        experiments = own.for_record(record).experiments(record)
        if initial is None:
            runs = self.fit.on(experiments.each)
        else:
            pairs = zip(experiments.each, self._starts(initial, len(record.starts)), strict=True)
            runs = [self.fit.on([one], start)[0] for one, start in pairs]
        places = places_in_record(data, record, rows.trial)
        return {name: column[places] for name, column in experiments.by_row(runs).items()}

    def _with_first_readings(self, record: Record) -> Record:
        """The record with the fitted first reading, if a start reads an output that it lacks."""
        system, columns = self.fit.system, record.columns()
        for name, value in zip(system.inputs, self.experiments.each[0].inputs[0], strict=True):
            if name not in system.columns and np.isnan(columns[name]).all():
                columns[name] = np.full(len(record), value)
        return record.with_columns([*columns.items()])

    def _starts(self, initial: Any, count: int) -> list[dict[str, float]]:
        """The caller's starts, checked, for each of so many experiments."""
        states, columns = self.fit.system.states, {}
        if not isinstance(initial, Mapping):
            raise InputError(f"`initial` must map states to values, not {initial!r}")
        for key, value in initial.items():
            name = str(key).removesuffix("(0)")
            if name not in states:
                raise InputError(f"`initial`: {name!r} is no state{hint(name, states)}")
            try:
                columns[name] = np.broadcast_to(np.asarray_chkfinite(value, float), count)
            except (TypeError, ValueError):
                raise InputError(
                    f"`initial` needs a finite number for {name}, or one for each of the {count} "
                    f"experiment(s); not {value!r}"
                ) from None
        return [{name: float(x[n]) for name, x in columns.items()} for n in range(count)]

    def _response(self, experiments: Experiments, runs: list[Run]) -> Response:
        return replace(experiments.response(runs), finer=partial(self._finer, experiments, runs))

    def _finer(self, experiments: Experiments, runs: list[Run]) -> Response:
        """The same runs, with rows put in between if there are few."""
        record, parts = experiments.record, _SMOOTH_ROWS // len(experiments.record)
        if parts < 2 or self.fit.pull or experiments.cut or not self.structure.dynamic:
            return experiments.response(runs)
        record = record.take(experiments.usable)
        # Each trial's last row has nothing after it to fill.
        repeats = np.where(np.isin(np.arange(1, len(record) + 1), record.starts), 1, parts)
        repeats[-1] = 1
        rows = np.repeat(np.arange(len(record)), repeats)
        shares = (np.arange(len(rows)) - rows.searchsorted(rows)) / parts
        times = np.interp(rows + shares, np.arange(len(record)), record.times)
        record = replace(record.take(rows), times=times)
        blanked = [(name, np.where(shares, np.nan, x)) for name, x in record.columns().items()]
        finer = Experiments(self.fit.system, record.with_columns(blanked), self.fit.hold)
        pairs = zip(finer.each, runs, strict=True)
        return finer.response([self.fit.on([one], run.start)[0] for one, run in pairs])

    def _on_line(self) -> OnLine:
        """Estimate the same equations from the same rows, a row at a time."""
        options = replace(self.structure.options, weights=None, guess=None)
        record = self.experiments.record
        try:
            structure = EquationStructure.of(options, record)
            columns = record.columns()
            record = record.with_columns([(x, columns[x]) for x in structure.equation.signals])
            outcome = structure.estimate(
                structure.prepared(record, None, _ignore), options, None, _ignore
            )
        except InputError as error:
            raise InputError(
                f"a {argument('state')} and a history come from a fit on line, which this system "
                f"allows only with {argument('estimator', 'observer')}: {error}"
            ) from None
        on_line = outcome.report(checked=False, history=True).on_line
        assert isinstance(on_line, OnLine)
        return on_line


def _ignore(note: str) -> None:
    """Take a note for which there is no report."""

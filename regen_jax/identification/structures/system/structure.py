"""A system as the model of a record."""

import contextlib
from collections.abc import Collection
from typing import Self

import numpy as np

from ....core.arguments import argument
from ....core.errors import InputError
from ....equations.algebra import TIME
from ....equations.statements import as_texts, read
from ....fitting.arrays import Columns
from ....fitting.system import SystemFit, fit_system
from ....models.samples import HOLDS
from ....records.record import Record
from ....records.sources import RowSelection
from ....records.sparse import with_inputs_held
from ....systems.reading import hint
from ....systems.system import System
from ...checks.outliers import Cleaned, without_wild_readings
from ...results.state import ModelState
from ..base import Outcome, Structure, Tell
from ..options import Options
from .experiments import Experiments, uses_time
from .gaps import cut_at_gaps, fits_better
from .outcome import SystemOutcome
from .reading import checked_guess, checked_weights, unknown_starts, with_known


class SystemStructure(Structure):
    """A system whose simulated outputs are fitted, for logs with the `available` columns.

    Attributes:
        system: It has the fixed values given.
        columns: Those to read. The first `readings` are of the outputs alone.
        unread: The other columns, but for the time, the trials and those listed as `parameters`.
    """

    def __init__(
        self, system: System, options: Options, rows: RowSelection, available: Collection[str]
    ) -> None:
        self.system = system = with_known(system, options)
        if not (system.parameters or unknown_starts(system)):
            raise InputError("every parameter and start is known, which leaves nothing to estimate")
        self.options, self.rows, self.dynamic = options, rows, bool(system.states)
        self.weights = checked_weights(system, options.weights)
        self._guess = checked_guess(system, options.guess)
        if options.hold is not None and options.hold not in HOLDS:
            choices = ", ".join(HOLDS)
            raise InputError(f"{argument('hold')} must be one of {choices}, not {options.hold!r}")
        measured = [name for name in system.columns if name not in system.inputs]
        for name in (name for name in measured if name not in available):
            raise InputError(f"there is no column {name!r}{hint(name, available)}")
        inputs = [name for name in system.inputs if name in system.columns]
        self.columns, self.readings = [*measured, *inputs], len(measured)
        # With no clock, a curve's t is a column like any other.
        unclocked = rows.time is None and rows.dt is None and not self.dynamic
        if unclocked and uses_time(system) and TIME in available:
            self.columns.append(TIME)
        meant = *self.columns, TIME, rows.time, rows.trial, *as_texts(options.parameters or ())
        self.unread = [name for name in available if name and name not in meant]
        self._latest: tuple[Columns, SystemOutcome] | None = None

    def __str__(self) -> str:
        lines = (" ".join(line.text.split()) for line in read([self.system.text]).all)
        return "; ".join(lines) + (", from rest" if self.options.from_rest else "")

    def for_record(self, record: Record) -> Self:
        """The structure, once it is known that the record has the clock that it needs."""
        timeless = not self.dynamic and (TIME in self.columns or not uses_time(self.system))
        if not (record.timed or timeless):
            raise InputError(
                f"an equation with {'derivatives' if self.dynamic else TIME} needs the time: give "
                f"a column ({argument('time')}) or a step ({argument('dt')})"
            )
        return self

    def prepared(self, record: Record, saved: ModelState | None, tell: Tell) -> Record:
        record = self.with_readings(record, tell)
        if np.isnan(record.table()[:, 1 : 1 + len(self.system.outputs)]).all():
            raise InputError(f"there are no readings of {', '.join(self.system.outputs)}")
        return record

    def with_readings(self, record: Record, tell: Tell) -> Record:
        """The record with a column for each output, such as log(y), ahead of its other columns."""
        if not self.dynamic:
            record = with_inputs_held(record, tell, False, self.columns[: self.readings])
        readings = self.system.readings(columns := record.columns())
        others = ((name, column) for name, column in columns.items() if name not in readings)
        return record.with_columns([*readings.items(), *others])

    def experiments(self, record: Record) -> Experiments:
        return Experiments(self.system, record, self.options.hold)

    def without_outliers(self, record: Record) -> Cleaned:
        def predict(record: Record) -> Columns:
            return self._outcome(record).predicted()

        return without_wild_readings(record, len(self.system.outputs), predict, self.dynamic)

    def estimate(
        self, record: Record, options: Options, saved: ModelState | None, tell: Tell
    ) -> Outcome:
        return self._outcome(record)

    def _outcome(self, record: Record) -> SystemOutcome:
        """The best fit. The last is kept, as the search for outliers ends on the rows to fit."""
        table = record.table()
        if self._latest and np.array_equal(table, self._latest[0], equal_nan=True):
            return self._latest[1]
        columns, experiments = record.columns(), self.experiments(record)
        for name in (name for name in self.system.outputs if np.isnan(columns[name]).all()):
            raise InputError(f"{name} has no numbers in the rows to be fitted")
        fit = self._fit(experiments)
        # An input that moved in a gap leaves a transient in the misfit.
        if fit.correlated and (cut := cut_at_gaps(experiments)):
            with contextlib.suppress(InputError):  # too few readings for so many starts
                if fits_better(cut, (other := self._fit(cut)).runs, experiments, fit.runs):
                    experiments, fit = cut, other
        self._latest = table, SystemOutcome(self, experiments, fit)
        return self._latest[1]

    def _fit(self, experiments: Experiments) -> SystemFit:
        from ....drivers.studies.progress import progress_bar  # rich is slow to load

        weights, each = self.weights, experiments.each
        if weights is not None and not weights.all():
            each = [x._replace(outputs=np.where(weights > 0, x.outputs, np.nan)) for x in each]
            weights = np.where(weights > 0, weights, weights.max())
        with progress_bar("Searching", 100, self.options.progress) as show:
            given = weights, self._guess, self.options.hold
            return fit_system(self.system, each, *given, lambda share: show(int(100 * share)))

"""From a record to the experiments that a system is simulated on, and from their runs back."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.errors import InputError
from ....core.findings import Finding
from ....equations.algebra import TIME, Symbol, symbols_in
from ....fitting.arrays import Column, Columns, Mask
from ....fitting.system import Experiment, Run
from ....records.record import Record
from ....systems.system import System
from ...results.prediction import Prediction, Response

_GAP = 10.0  # times the usual step between an input's values; uneven clocks stay within that
_LOST_ROWS = 4.5  # times the step that nine in ten stay below; random times hardly ever reach it


def moving_names(system: System) -> set[str]:
    """The names in the equations and definitions. Any other input is read only by a start."""
    expressions = *system.form.equations, *(formula for _, formula in system.form.definitions)
    return {symbol.name for expression in expressions for symbol in symbols_in(expression)}


def uses_time(system: System) -> bool:
    starts = (symbols_in(start) for _, start in system.form.starts)
    return TIME in moving_names(system) or any(Symbol(TIME) in symbols for symbols in starts)


@dataclass(frozen=True, eq=False)
class Experiments:
    """The trials of a record that has a column for each of a system's outputs and inputs.

    A system with states must be driven through every row, so its blank inputs are filled in. One
    with no states skips such rows. `hold` is what the caller has said of the inputs between rows.
    With `cut`, the rows in the `gaps` are left out, and those after each are an experiment.
    """

    system: System
    record: Record
    hold: str | None = None
    cut: bool = False

    @cached_property
    def each(self) -> list[Experiment]:
        """The `usable` rows of each trial, or of each stretch of it."""
        times = self.record.times_by_trial if self.record.timed else np.zeros(len(self.record))
        times = self._columns.get(TIME, times) if not self.record.timed else times
        outputs, found = self._stacked(self.system.outputs), []
        for stretch in self._stretches:
            if not (rows := stretch[self.usable[stretch]]).size:
                trial = self.record.trial
                where = "" if trial is None else f" of {self.record.trials[trial[stretch[0]]].name}"
                raise InputError(f"no row{where} has the time and every input")
            origin = np.nanmin(times[stretch]) if self.record.timed else 0.0
            found.append(Experiment(times[rows] - origin, self._inputs[rows], outputs[rows]))
        return found

    @cached_property
    def usable(self) -> Mask:
        usable = self._driven.copy()
        for first, after in self.gaps if self.cut else ():
            usable[first:after] = False
        return usable

    @cached_property
    def gaps(self) -> list[tuple[int, int]]:
        """Each long time in which an input may have moved unseen: its first row, and the next."""
        if not any(self._varies(name) for name in self._driving):
            return []
        inputs = np.isfinite(self._stacked(self._driving))
        outputs = np.isfinite(self._stacked(self.system.outputs))
        # An input that most rows lack is written on change, so its blanks are no loss.
        regular = inputs[:, inputs.mean(axis=0) > 0.5].all(axis=1)
        logged, found = self._driven & regular & (inputs.any(axis=1) | outputs.any(axis=1)), []
        for rows in self._trials:
            rows = rows[logged[rows]]
            if (steps := np.diff(self.record.times[rows])).any():
                long = steps > _LOST_ROWS * np.quantile(steps[steps > 0], 0.9)
                found += zip(rows[:-1][long] + 1, rows[1:][long], strict=True)
        return found

    def firsts(self, runs: Sequence[Run]) -> list[Run]:
        """Those of the runs that begin a trial."""
        begins = np.isin([rows[0] for rows in self._stretches], self.record.starts)
        return [*itertools.compress(runs, begins)]

    def by_row(self, runs: Sequence[Run]) -> dict[str, Column]:
        """Each signal of the runs at every row of the record, or NaN in one that is not usable."""
        signals = {name: np.full(len(self.record), np.nan) for name in runs[0].signals}
        for name, column in signals.items():
            column[self.usable] = np.concatenate([run.signals[name] for run in runs])
        return signals

    def response(self, runs: Sequence[Run]) -> Response:
        """The runs beside the readings. One that has failed is infinitely far from them."""
        signals, system = self.by_row(runs), self.system
        inputs, outputs = [*zip(system.inputs, self._inputs.T, strict=True)], []
        for name in system.outputs:
            readings, model = self._columns[name], signals[name]
            failed = self.usable & np.isfinite(readings) & ~np.isfinite(model)
            record = self.record.with_columns([(name, readings), *inputs])
            outputs.append(Prediction(record, np.where(failed, np.inf, model)))
        hidden = {name: signals[name] for name in system.states if name not in system.outputs}
        return Response(tuple(outputs), hidden=hidden)

    def notes(self) -> Iterator[str]:
        """Say which blank inputs were filled in and how, and if the runs were cut."""
        if self.cut:
            yield f"the states were estimated afresh after {len(self.gaps):,} gap(s)"
        for name in self._driving:
            if count := int((np.isnan(self._columns[name]) & self.usable).sum()):
                how = {"next": "held", "previous": "taken from the next value"}
                how = how.get(self._filling(name), "interpolated")
                yield f"{name} is blank in {count:,} row(s), where it was {how}"

    def warnings(self, doubted: bool = False) -> Iterator[Finding]:
        """Warn of each input that is unknown for so long that filling it in is a guess.

        `doubted` says that even an input which holds for many rows may have moved in the `gaps`.
        """
        for name in self._driving:
            column, count = self._columns[name], 0
            for rows in self._stretches:
                rows = rows[self.usable[rows]]
                known = rows[np.isfinite(column[rows])]
                steps = np.diff(self.record.times[[rows[0], *known]])
                if len(known) > 1 and self._moves(name):
                    count += int((steps > _GAP * np.median(steps[1:])).sum())
                else:  # one that is written on change is unknown only before its first value
                    row_steps = np.diff(np.unique(self.record.times[rows]))
                    count += bool(row_steps.size and steps[0] > _GAP * np.median(row_steps))
            if count := max(count, len(self.gaps) if doubted and self._varies(name) else 0):
                text = (
                    f"{name} is unknown across {count:,} long gap(s), and the simulation drifts "
                    "if it moved there. If so, make a trial of each stretch"
                )
                yield Finding("bridged_gaps", text, count=count)

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return self.record.columns()

    @cached_property
    def _driven(self) -> Mask:
        times = self.record.times if self.record.timed else self._columns.get(TIME, 0.0)
        return np.isfinite(times) & np.isfinite(self._inputs).all(axis=1)

    @cached_property
    def _trials(self) -> list[np.ndarray]:
        edges = itertools.pairwise([*self.record.starts, len(self.record)])
        return [np.arange(*pair) for pair in edges]

    @cached_property
    def _stretches(self) -> list[np.ndarray]:
        edges = sorted([*self.record.starts, *(after for _, after in self.gaps if self.cut)])
        return np.split(np.arange(len(self.record)), edges[1:])

    @property
    def _driving(self) -> list[str]:
        moving = moving_names(self.system) if self.system.states else ()
        return [name for name in self.system.inputs if name in moving]

    @cached_property
    def _inputs(self) -> Columns:
        inputs, times = self._stacked(self.system.inputs), self.record.times
        for name, column in zip(self.system.inputs, inputs.T, strict=True):
            if self.system.states and np.isnan(column).any():
                how = self._filling(name)
                for rows in self._trials:
                    rows = rows[np.isfinite(times[rows])]
                    column[rows] = _filled(times[rows], column[rows], how)
        return inputs

    def _stacked(self, names: Sequence[str]) -> Columns:
        return np.reshape([self._columns[x] for x in names], (len(names), len(self.record))).T

    def _varies(self, name: str) -> bool:
        return bool(np.fmax.reduce(self._columns[name]) > np.fmin.reduce(self._columns[name]))

    def _moves(self, name: str) -> bool:
        """Whether an input changes from most rows to the next, as a measured signal does."""
        changes = np.diff(self._columns[name])
        return bool(2 * np.count_nonzero(np.nan_to_num(changes)) > len(changes))

    def _filling(self, name: str) -> str:
        return self.hold or ("linear" if self._moves(name) else "next")


def _filled(times: Column, values: Column, hold: str) -> Column:
    """The values with their blanks filled in. Beyond the first and the last, those hold."""
    known = np.flatnonzero(np.isfinite(values))
    if not known.size:
        return values
    if hold == "linear":
        return np.where(np.isfinite(values), values, np.interp(times, times[known], values[known]))
    rows = np.arange(len(values))
    nearest = known.searchsorted(rows) if hold == "previous" else known.searchsorted(rows + 1) - 1
    return values[known.take(nearest, mode="clip")]

"""A measured record: one output, its inputs, and the time of each row."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.blocks import as_index

_BY_ROW = ("output", "inputs", "times", "trial", "written")

PIECE_ROWS = 256
"""A stream is taken in pieces of at most so many rows."""


class Trial(NamedTuple):
    name: str
    shift: float
    """What was added to the trial's times, to put it after the trial before it."""


@dataclass(frozen=True, eq=False)
class Record:
    """Columns of equal length, with NaN for a missing value. Build one with `make_record`."""

    output_name: str
    input_names: tuple[str, ...]
    output: Float[np.ndarray, " rows"]
    inputs: Float[np.ndarray, "rows inputs"]
    times: Float[np.ndarray, " rows"]
    """In seconds if `timed`, else a count of the rows."""
    timed: bool
    dt: float | None = None
    """The step, if it was stated and not read from a column."""
    origin: float = 0.0
    """The date from which the times count, in seconds since 1970. NaN for clock times."""
    trials: tuple[Trial, ...] = ()
    """The separate experiments that the record joins, if there are several."""
    trial: Int[np.ndarray, " rows"] | None = None
    """The index of the trial that each row belongs to."""
    written: Bool[np.ndarray, "rows inputs"] | None = None
    """Where the log gave each input, if the other rows were filled with the value before."""
    unit_seconds: float = 1.0
    """The seconds in the unit that the user gave for the time column. `times` are converted."""

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        table: Float[np.ndarray, "rows 2+inputs"],
        timed: bool,
        dt: float | None,
        origin: float,
    ) -> "Record":
        """A record from the output's and the inputs' names, and rows in the form of `table()`."""
        columns = table[:, 1], table[:, 2:], table[:, 0]
        return cls(names[0], tuple(names[1:]), *columns, timed, dt and float(dt), origin)

    def __len__(self) -> int:
        return len(self.output)

    @property
    def clocked(self) -> bool:
        """Whether the log gave each row's time. Otherwise the times only count its rows."""
        return self.timed and self.dt is None

    @property
    def driven(self) -> Bool[np.ndarray, " rows"]:
        """The rows whose time and inputs are known."""
        return np.isfinite(self.times) & np.isfinite(self.inputs).all(axis=1)

    @property
    def complete(self) -> Bool[np.ndarray, " rows"]:
        return self.driven & np.isfinite(self.output)

    @property
    def starts(self) -> Int[np.ndarray, " trials"]:
        """The first row of each trial."""
        if self.trial is None:
            return np.zeros(1, int)
        return np.flatnonzero(np.append(True, self.trial[1:] != self.trial[:-1])[: len(self)])

    @property
    def own_times(self) -> Float[np.ndarray, " rows"]:
        """The times as each trial's log gave them, before the trials were joined."""
        if self.trial is None:
            return self.times
        return self.times - np.array([trial.shift for trial in self.trials])[self.trial]

    @property
    def times_by_trial(self) -> Float[np.ndarray, " rows"]:
        """The times, which start from 0 in each of several trials."""
        if self.trial is None:
            return self.times
        firsts = np.fmin.reduceat(self.times, self.starts)
        return self.times - np.repeat(firsts, np.diff(self.starts, append=len(self)))

    def moment(self, row: int) -> str:
        """A row's time and trial, as a message names them."""
        time = self.own_times[row]
        where = "" if self.trial is None else f" of {self.trials[self.trial[row]].name}"
        return (f"{time:.10g} s" if self.timed else f"row {time:.0f} (from 0)") + where

    def each_trial(self) -> list["Record"]:
        edges = itertools.pairwise([*self.starts, len(self)])
        return [dataclasses.replace(self.take(slice(*rows)), trial=None) for rows in edges]

    def take(self, rows: slice | Bool[np.ndarray, " rows"] | Int[np.ndarray, " kept"]) -> "Record":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = as_index(rows)
        columns = {name: getattr(self, name) for name in _BY_ROW}
        return dataclasses.replace(
            self, **{name: column[rows] for name, column in columns.items() if column is not None}
        )

    def table(self) -> Float[np.ndarray, "rows 2+inputs"]:
        """The time, the output and the inputs, side by side."""
        return np.column_stack([self.times, self.output, self.inputs])

    def columns(self) -> dict[str, Float[np.ndarray, " rows"]]:
        """The output and the inputs, by name."""
        names = self.output_name, *self.input_names
        return dict(zip(names, (self.output, *self.inputs.T), strict=True))

    def with_columns(self, columns: Sequence[tuple[str, Float[np.ndarray, " rows"]]]) -> "Record":
        """The same rows with other named columns, of which the first is the output."""
        (name, output), *inputs = columns
        return dataclasses.replace(
            self,
            output_name=name,
            output=output,
            input_names=tuple(name for name, _ in inputs),
            inputs=np.reshape([column for _, column in inputs], (len(inputs), len(self))).T,
            written=None,
        )

    def table_by_trial(self) -> Float[np.ndarray, "rows 2+inputs"]:
        """The rows of `table()`, with `times_by_trial`."""
        return np.column_stack([self.times_by_trial, self.output, self.inputs])

    def preceded_by(self, table: Float[np.ndarray, "earlier 2+inputs"]) -> "Record":
        """This record after earlier rows, given in the form of `table()`."""
        if not len(table):
            return dataclasses.replace(self, written=None)
        joined = np.vstack([table, self.table()])
        return dataclasses.replace(
            self, times=joined[:, 0], output=joined[:, 1], inputs=joined[:, 2:], written=None
        )

"""Where a fit has got to, so that it can go on with later rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...fitting.uncertainty import Factor, accumulate
from ...models import Equation
from ...records.record import Record
from .taken import RowsRepeated, Taken

Memory = Mapping[str, Float[np.ndarray, "..."]]
"""What a model must know of earlier rows, to go on as if it had been given them all at once."""


@dataclass(frozen=True, eq=False, repr=False)
class ModelState:
    """The estimator's state, with what the model and the report remember of the rows so far.

    Attributes:
        signature: The model, the columns and the clock, which a resumed fit must share.
        input_range: The least and the greatest value of each input.
        factor: The triangular factor of the regression's rows since the estimator's last restart.
        origin: The date from which the times count, as in a `Record`.
        equation: The estimator's model, if the fit was of an equation.
        observer: The estimator, if it observes a system.
        taken: What tells the rows so far from new ones.
    """

    signature: str
    input_range: Float[np.ndarray, "2 inputs"]
    estimator_state: Any = None
    memory: Memory = field(default_factory=dict)
    factor: Factor = field(default_factory=lambda: np.zeros((0, 0)))
    rows_in_factor: int = 0
    origin: float = np.nan
    first_time: float = np.nan
    last_time: float = np.nan
    equation: Equation | None = None
    observer: Any = None
    taken: Taken = field(default_factory=Taken)

    def __repr__(self) -> str:
        return f"ModelState({self.signature})"

    def new_rows(self, record: Record, tell: Callable[[str], None], ended: bool) -> Record | None:
        """The record without the rows at its start with which the state ended.

        A longer overlap is refused. Unless the log has `ended`, None says that it is too soon to
        tell. `tell` is given a note of any rows that are left out.
        """
        known = np.flatnonzero(np.isfinite(record.times))
        if np.isnan(self.last_time) or not known.size:
            return record
        rows = record.table()[known]
        if record.clocked:
            rows[:, 0] += self._shift(record)
            origin = max(abs(self.origin), abs(record.origin))
            rounding = 4 * float(np.spacing(origin + abs(self.last_time)))
            if rows[0, 0] < self.last_time - rounding:
                raise InputError(
                    f"these rows start at {rows[0, 0]:.10g} s, but the saved state has reached "
                    f"{self.last_time:.10g} s; give only later rows, as with {argument('start')}"
                )
            count = self.taken.overlap_at(self.last_time, rounding, rows, ended)
        else:
            count = self.taken.overlap_by_values(self.last_time, record.dt or 1.0, rows, ended)
            if count and count > 1:
                raise RowsRepeated
        if not count:
            return None if count is None else record
        tell(f"the saved state had already taken the first {count:,} row(s), which were left out")
        return record.take(slice(known[count - 1] + 1, None))

    def align(self, record: Record) -> tuple[Self, Record]:
        """The state about to take the first new rows of a log, and those rows on its clock."""
        if np.isnan(self.last_time):
            return self, record
        ready = replace(self, taken=replace(self.taken, shift=self._shift(record)))
        return ready, ready.on_clock(record)

    def on_clock(self, record: Record) -> Record:
        """More rows of the latest log, on the clock of the earlier ones."""
        if np.isnan(self.last_time):
            return record
        times = np.maximum(record.times + self.taken.shift, self.last_time)  # despite rounding
        return replace(record, times=times, origin=self.origin)

    def _shift(self, record: Record) -> float:
        """What must be added to the record's times to put them on the state's clock."""
        first = float(np.fmin.reduce(record.times))
        if np.isnan(first):
            return 0.0
        if not record.clocked:
            return self.last_time + (record.dt or 1.0) - first
        shift = record.origin - self.origin
        if np.isnan(shift) or bool(record.origin) != bool(self.origin):
            raise InputError(
                "these times cannot be placed after those of the saved state: both logs need "
                f"seconds, or both clear dates (see {argument('day_first')}); or else give the "
                f"step ({argument('dt')})"
            )
        return shift

    def after(self, record: Record, rows: Float[np.ndarray, "n q+1"], restarted: bool) -> Self:
        """The state with this record's times and inputs, and these rows of its regression, added.

        If the estimator has `restarted`, they take the place of the earlier rows.
        """
        earlier = rows[:0] if restarted or not self.factor.size else self.factor
        inputs = np.vstack([self.input_range, record.inputs[record.driven]])
        return replace(
            self,
            input_range=np.array([np.fmin.reduce(inputs), np.fmax.reduce(inputs)]),
            factor=accumulate(earlier, rows),
            rows_in_factor=len(rows) + (0 if restarted else self.rows_in_factor),
            origin=record.origin,
            first_time=float(np.fmin.reduce(record.times, initial=self.first_time)),
            last_time=float(np.fmax.reduce(record.times, initial=self.last_time)),
            taken=self.taken.after(record),
        )

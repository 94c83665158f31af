"""Where a fit has got to, so that it can go on with later rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...fitting.uncertainty import Factor, accumulate
from ...models import Equation
from ...records.record import Record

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

    def __repr__(self) -> str:
        return f"ModelState({self.signature})"

    def align(self, record: Record) -> Record:
        """The record on the clock of the earlier rows."""
        known = record.times[np.isfinite(record.times)]
        if np.isnan(self.last_time):
            return record
        if not known.size:
            return replace(record, origin=self.origin)
        if record.dt is not None or not record.timed:
            first = self.last_time + (record.dt or 1.0)
            return replace(record, times=record.times - known[0] + first)
        shift = record.origin - self.origin
        if np.isnan(shift) or bool(record.origin) != bool(self.origin):
            raise InputError(
                "these times cannot be placed after those of the saved state: both logs need "
                f"seconds, or both clear dates (see {argument('day_first')}); or else give the "
                f"step ({argument('dt')})"
            )
        if known[0] + shift < self.last_time:
            raise InputError(
                f"these rows start at {known[0] + shift:.10g} s, but the saved state has reached "
                f"{self.last_time:.10g} s; give only later rows, as with {argument('start')}"
            )
        return replace(record, times=record.times + shift, origin=self.origin)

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
        )

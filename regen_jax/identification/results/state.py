"""Where a fit has got to, so that it can go on with later rows."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...fitting.uncertainty import accumulate
from ...models import Equation
from ...records.record import Record
from ..structures.offline import RefinedTransferFunction
from ..structures.regression import Memory, Model, Regression


@dataclass(frozen=True, eq=False, repr=False)
class ModelState:
    """The estimator's state, with what the model and the report remember of the rows so far."""

    signature: str
    """The model, the columns and the clock, which a resumed fit must share."""
    estimator_state: Any
    memory: Memory
    factor: Float[np.ndarray, "kept q+1"] | None
    """The triangular factor of the regression's rows since the estimator last started afresh."""
    rows_in_factor: int
    origin: float
    first_time: float
    last_time: float
    input_range: Float[np.ndarray, "2 inputs"]
    equation: Equation | None = None
    """The estimator's model, if the fit was of an equation."""

    def __repr__(self) -> str:
        return f"ModelState({self.signature})"

    def align(self, record: Record) -> Record:
        """The record on the clock of the earlier rows."""
        known = record.times[np.isfinite(record.times)]
        if np.isnan(self.last_time):
            return record
        if not known.size:
            return dataclasses.replace(record, origin=self.origin)
        if record.dt is not None or not record.timed:
            first = self.last_time + (record.dt or 1.0)
            return dataclasses.replace(record, times=record.times - known[0] + first)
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
        return dataclasses.replace(record, times=record.times + shift, origin=self.origin)

    def after(
        self,
        regression: Regression,
        estimator_state: Any,
        restarted: Bool[np.ndarray, " rows"],
        equation: Equation | None,
    ) -> "ModelState":
        """The state once the estimator has taken this regression."""
        record = regression.record
        rows = np.concatenate([regression.regressor, regression.target[..., None]], axis=-1)
        rows = rows[regression.used_since(restarted)].reshape(-1, rows.shape[-1])
        earlier = rows[:0] if self.factor is None or restarted.any() else self.factor
        inputs = np.vstack([self.input_range, record.inputs[record.driven]])
        return ModelState(
            self.signature,
            estimator_state,
            regression.memory or {},
            accumulate(earlier, rows),
            len(rows) + (0 if restarted.any() else self.rows_in_factor),
            record.origin,
            float(np.fmin.reduce(record.times, initial=self.first_time)),
            float(np.fmax.reduce(record.times, initial=self.last_time)),
            np.array([np.fmin.reduce(inputs), np.fmax.reduce(inputs)]),
            equation,
        )


def starting_state(model: Model, record: Record, saved: ModelState | None) -> ModelState:
    """The saved state if it suits this fit, or a new one if there is none."""
    clock = f"step {record.dt} s" if record.dt else "a time column" if record.timed else "no time"
    signature = f"{model}; {list(record.input_names)} to {record.output_name!r}; {clock}"
    if record.trial is not None:
        if saved is not None:
            raise InputError(
                f"{argument('state')} goes on with one experiment, not with several trials"
            )
        signature += f"; {len(record.trials)} trials"
    if saved is None:
        unseen = np.full((2, len(record.input_names)), np.nan)
        return ModelState(signature, None, {}, None, 0, np.nan, np.nan, np.nan, unseen)
    check_causal(model)
    if not isinstance(saved, ModelState):
        raise InputError(f"state must be a fitted model's .state, not {type(saved).__name__}")
    if saved.signature != signature:
        raise InputError(f"the state is for the fit ({saved.signature}), not for ({signature})")
    return saved


def check_causal(model: Model) -> None:
    if isinstance(model, RefinedTransferFunction):
        raise InputError(
            "a tf model chooses its filter from the whole record, so it cannot be followed or "
            f"resumed unless the filter is fixed: give {argument('bandwidth')}, in rad/s, near "
            "the plant's own"
        )

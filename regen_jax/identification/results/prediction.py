"""A model's outputs on a record, and how well they fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from ...records.record import Record


@dataclass(frozen=True, eq=False)
class Prediction:
    """A record, a model's output at each of its rows, and notes on how the model was started."""

    record: Record
    predicted: Float[np.ndarray, " rows"]
    notes: tuple[str, ...] = ()

    @property
    def misfit(self) -> Float[np.ndarray, " rows"]:
        return self.record.output - self.predicted

    @property
    def judged(self) -> Bool[np.ndarray, " rows"]:
        """The rows that are complete, and that the model can predict."""
        return self.record.complete & np.isfinite(self.predicted)

    @property
    def rows_used(self) -> int:
        return int(self.judged.sum())

    @property
    def rmse(self) -> float:
        """The root mean square of the misfit: NaN with no rows, and infinite if the run is."""
        if np.isinf(self.predicted).any():
            return np.inf
        with np.errstate(over="ignore"):
            return (
                float(np.sqrt(np.mean(self.misfit[self.judged] ** 2))) if self.rows_used else np.nan
            )

    @cached_property
    def fit_percent(self) -> float:
        """100(1 − ‖y − ŷ‖/‖y − mean y‖), or NaN for an output that never changes."""
        if np.isinf(self.predicted).any():
            return -np.inf
        output, misfit = self.record.output[self.judged], self.misfit[self.judged]
        if not output.size or output.min() == output.max():
            return np.nan
        with np.errstate(over="ignore"):
            share = np.linalg.norm(misfit) / np.linalg.norm(output - output.mean())
            return float(100 * (1 - share))


@dataclass(frozen=True, eq=False)
class Response:
    """A `Prediction` of each of a model's outputs, on the same rows.

    The `record`, `predicted` and `fit_percent` are those of the output that fits worst.

    Attributes:
        hidden: Each state that has no readings, at each row.
        finer: Gives the same run with rows put in between, to draw curves through few readings.
    """

    outputs: tuple[Prediction, ...]
    notes: tuple[str, ...] = ()
    hidden: Mapping[str, Float[np.ndarray, " rows"]] = field(default_factory=dict)
    finer: Callable[[], "Response"] | None = None

    @property
    def record(self) -> Record:
        return self._worst.record

    @property
    def predicted(self) -> Float[np.ndarray, " rows"]:
        return self._worst.predicted

    @property
    def misfit(self) -> Float[np.ndarray, " rows"]:
        return self._worst.misfit

    @property
    def fit_percent(self) -> float:
        return self._worst.fit_percent

    @property
    def rmse(self) -> dict[str, float]:
        return {one.record.output_name: one.rmse for one in self.outputs}

    @property
    def rows_used(self) -> int:
        """How many rows have a reading of some output, and the model's value for it."""
        return int(np.any([one.judged for one in self.outputs], axis=0).sum())

    @property
    def _worst(self) -> Prediction:
        return min(self.outputs, key=lambda one: np.nan_to_num(one.fit_percent, nan=np.inf))

"""What every model offers: a record in, a regression out."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from ...estimator import Estimator
from ...fitting.dynamics import Dynamics, Start
from ...fitting.parameters import Parameters
from ...fitting.uncertainty import Spread, spread
from ...records.record import Record

Memory = Mapping[str, Float[np.ndarray, "..."]]
"""What a model must know of earlier rows, to go on as if it had been given them all at once."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(abc.ABC):
    """target ≈ regressor @ θ, with a row for each row of the record, and NaN in unusable ones."""

    record: Record
    parameters: Parameters
    regressor: Float[np.ndarray, "rows *equations q"]
    target: Float[np.ndarray, "rows *equations"]
    scale: Float[np.ndarray, " q"]
    """The model's parameters are θ × scale."""
    memory: Memory | None
    """None if each row of the regression depends on later rows of the record."""
    trusts_first_output: bool = False
    """Whether the output's resting level was read off, so that its error is in every row."""
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    flaw: str = ""
    """Why the model does not suit this record, so that no value is identified."""
    shortest_lag: float = 0.0
    """If a pole is too fast for the sampling, the least time constant that is more than a bound."""

    @cached_property
    def used(self) -> Bool[np.ndarray, " rows"]:
        known = np.isfinite(self.target) & np.isfinite(self.regressor).all(axis=-1)
        return np.asarray(known.reshape(len(known), -1).all(axis=1))

    def used_since(self, restarted: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """The usable rows from the last restart on."""
        return self.used & (np.cumsum(restarted) == restarted.sum())

    def samples(self) -> tuple[Any, Any]:
        """What `fit` is given."""
        return self.regressor, self.target

    def spread(
        self, factor: Float[np.ndarray, "kept q+1"], count: int, rows: Bool[np.ndarray, " rows"]
    ) -> Spread:
        """The covariance from `count` rows with this factor, of which these are at hand."""
        given = self.regressor[rows], self.target[rows]
        return spread(factor, count, *given, shared_error=self.trusts_first_output)

    def bias(
        self, values: Float[np.ndarray, " q"], rows: Bool[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " q"]:
        """How far the method may have put least squares on these rows from the true values."""
        return np.zeros_like(values)

    @abc.abstractmethod
    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        """The model's output: a free run, if the model is dynamic."""

    def predict_other(
        self, model: "Model", record: Record, values: Float[np.ndarray, " q"]
    ) -> tuple[Float[np.ndarray, " rows"], tuple[str, ...]]:
        """The same model's output on another record, and notes on how it was started."""
        return model.regress(record, {}).predict(values), ()

    @abc.abstractmethod
    def dynamics(self, values: Float[np.ndarray, " q"]) -> Dynamics | None:
        """The plant that these values of the parameters describe, or None for a static model."""


class Model(abc.ABC):
    """A model's structure. `str(model)` names it, with all that a resumed fit must share."""

    poles: int
    start: Start
    dynamic: ClassVar[bool]

    @abc.abstractmethod
    def parameters(self, inputs: Sequence[str]) -> Parameters:
        """Those that any record has. Its regression may add nuisances, such as initial states."""

    @abc.abstractmethod
    def regress(self, record: Record, memory: Memory) -> Regression:
        """The regression for these rows. `memory` is empty at the start of a record."""

    def completing(self, estimator: Estimator, record: Record) -> Estimator:
        """The estimator that takes the regression's `samples`."""
        return estimator

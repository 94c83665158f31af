"""The static model y = c + Σ θᵢuᵢ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..data.record import Record
from .regression import Memory, Model, Regression


@dataclass(frozen=True)
class Linear(Model):
    intercept: bool

    poles = 0
    from_rest = False
    dynamic = False

    def __str__(self) -> str:
        return "linear" + " with an intercept" * self.intercept

    def names(self, inputs: Sequence[str]) -> list[str]:
        return ["intercept"] * self.intercept + list(inputs)

    def regress(self, record: Record, memory: Memory) -> Regression:
        regressor = np.hstack([np.ones((len(record), int(self.intercept))), record.inputs])
        return _StaticRegression(
            record=record,
            regressor=regressor,
            target=np.where(record.complete, record.output, np.nan),
            scale=np.ones(regressor.shape[1]),
            memory={},
        )


class _StaticRegression(Regression):
    def predict(self, parameters: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        return self.regressor @ parameters

    def dynamics(self, parameters: Float[np.ndarray, " q"]) -> None:
        return None

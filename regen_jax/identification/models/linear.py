"""The static model y = c + Σ θᵢuᵢ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..data.record import Record
from .parameters import Parameter, Parameters, Role, intercept
from .regression import Memory, Model, Regression


@dataclass(frozen=True)
class Linear(Model):
    intercept: bool

    poles = 0
    from_rest = False
    dynamic = False

    def __str__(self) -> str:
        return "linear" + " with an intercept" * self.intercept

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        weights = (Parameter(name, Role.NUMERATOR, index) for index, name in enumerate(inputs))
        return Parameters((intercept(self.intercept), *weights))

    def regress(self, record: Record, memory: Memory) -> Regression:
        regressor = np.hstack([np.ones((len(record), int(self.intercept))), record.inputs])
        return _StaticRegression(
            record=record,
            parameters=self.parameters(record.input_names),
            regressor=regressor,
            target=np.where(record.complete, record.output, np.nan),
            scale=np.ones(regressor.shape[1]),
            memory={},
        )


class _StaticRegression(Regression):
    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        return self.regressor @ values

    def dynamics(self, values: Float[np.ndarray, " q"]) -> None:
        return None

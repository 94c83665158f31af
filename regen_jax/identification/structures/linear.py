"""The static model y = c + Σ θᵢuᵢ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.parameters import Parameter, Parameters, Role, intercept
from ...records.record import Record
from .regression import Memory, Model, Regression


@dataclass(frozen=True)
class Linear(Model):
    intercept: bool
    drift: bool = False
    fixes: Fixes = ()

    poles = 0
    start = "free"
    dynamic = False

    def __str__(self) -> str:
        return (
            "linear"
            + " with an intercept" * self.intercept
            + ", drift" * self.drift
            + describe(self.fixes)
        )

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        weights = (Parameter(name, Role.NUMERATOR, index) for index, name in enumerate(inputs))
        drift = [Parameter("drift", Role.DRIFT)] * self.drift
        return with_fixes((intercept(self.intercept), *weights, *drift), self.fixes, inputs)

    def regress(self, record: Record, memory: Memory) -> Regression:
        columns, parameters = (
            [np.ones(len(record)), *record.inputs.T],
            self.parameters(record.input_names),
        )
        if self.drift:
            known = record.times[np.isfinite(record.times)]
            memory = memory or ({"first time": known[:1]} if known.size else {})
            columns.append(record.times - memory.get("first time", np.nan))
        output = np.where(record.complete, record.output, np.nan)
        regressor, target = parameters.reduced(table := np.column_stack(columns), output)
        return _StaticRegression(
            record=record,
            parameters=parameters,
            regressor=regressor,
            target=target,
            scale=np.ones(regressor.shape[1]),
            memory=memory,
            columns=table,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _StaticRegression(Regression):
    columns: Float[np.ndarray, "rows entries"]

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        return self.columns @ self.parameters.expanded(values)

    def dynamics(self, values: Float[np.ndarray, " q"]) -> None:
        return None

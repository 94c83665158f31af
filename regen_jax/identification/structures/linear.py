"""The static model y = c + Σ θᵢuᵢ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arguments import argument
from ...core.errors import InputError
from ...fitting.arrays import Indices, Values
from ...fitting.difference import filtered
from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.parameters import Parameter, Parameters, Role, intercept
from ...records.record import Record
from ..checks.misfit import cause
from ..results.prediction import Prediction
from ..results.state import Memory
from .base import check_timed
from .columns import ColumnRegression, Term, squares_and_cubes
from .options import Options
from .regression import Regression, RegressionStructure

_LAGS = (1.0, 4.0, 16.0, 64.0)  # in rows; together they can imitate any lag in that range


@dataclass(frozen=True)
class Linear(RegressionStructure):
    has_intercept: bool
    drift: bool = False
    fixes: Fixes = ()

    poles = 0
    start = "free"

    @classmethod
    def of(cls, options: Options, record: Record) -> Self:
        if not record.input_names and not options.intercept:
            raise InputError(
                f"a linear model needs {argument('inputs')} or {argument('intercept', True)}"
            )
        options.refuse("bandwidth hold delay own_poles", "{} is for tf models, not for linear")
        options.refuse(
            "from_rest from_steady", "{} is for arx and tf models; a linear model has no state"
        )
        if options.drift:
            check_timed(argument("drift", True), record)
        return cls(options.intercept, options.drift, options.fixes)

    def __str__(self) -> str:
        name = "linear with an intercept" if self.has_intercept else "linear"
        return name + (", drift" if self.drift else "") + describe(self.fixes)

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        weights = (Parameter(name, Role.NUMERATOR, index) for index, name in enumerate(inputs))
        drift = [Parameter("drift", Role.DRIFT)] if self.drift else []
        return with_fixes((intercept(self.has_intercept), *weights, *drift), self.fixes, inputs)

    def regress(self, record: Record, memory: Memory) -> Regression:
        columns = np.column_stack([np.ones(len(record)), record.inputs])
        if self.drift:
            known = record.times[np.isfinite(record.times)]
            memory = memory or ({"first time": known[:1]} if known.size else {})
            columns = np.column_stack([columns, record.times - memory.get("first time", np.nan)])
        parameters = self.parameters(record.input_names)
        rows = parameters.reduced(columns, np.where(record.complete, record.output, np.nan))
        return _StaticRegression(self, record, parameters, *rows, columns, memory=memory)


@dataclass(frozen=True, eq=False)
class _StaticRegression(ColumnRegression):
    structure: Linear

    def predict(self, values: Values) -> Prediction:
        return Prediction(self.record, self.columns @ self.parameters.expanded(values))

    def other_terms(self, rows: Indices) -> Iterator[Term]:
        record = self.record
        if self.structure.fixes:
            advice = f"with other values than those of {argument('fix')}"
            yield record.inputs[rows], cause("wrong_fix", advice)
        if not self.structure.drift:
            advice = f"if the output drifts with time: try {argument('drift', True)}"
            if not record.timed:
                advice += f", with the clock ({argument('time')})"
            yield record.times[rows] - np.nanmin(record.times), cause("drift", advice)
        if not record.input_names:
            return
        advice = (
            "with squares and cubes of the inputs, so the relation is nonlinear: write its "
            f"equation ({argument('equation')})"
        )
        yield squares_and_cubes(record.inputs[rows]), cause("nonlinear", advice)
        changes = np.nan_to_num(record.inputs - record.inputs[np.argmax(record.complete)])
        lagged = [filtered([0, 1 / lag], [1, 1 / lag - 1], changes)[rows] for lag in _LAGS]
        advice = "if the output lags behind the inputs, so the plant has dynamics: try "
        advice += argument("model", "tf:1")
        yield np.hstack(lagged), cause("missing_poles", advice, model="tf:1")

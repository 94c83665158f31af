"""The static model y = c + Σ θᵢuᵢ."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.findings import Finding
from ...fitting.arrays import Values
from ...fitting.difference import filtered
from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.parameters import Parameter, Parameters, Role, intercept
from ...records.record import Record
from ..checks.misfit import CLOSE_FIT, cause
from ..checks.missing_terms import Term, best_term, intercept_warnings, squares_and_cubes
from ..results.prediction import Prediction
from ..results.state import Memory
from .base import Regression, Structure, check_timed
from .options import Options
from .passes import Pass

_LAGS = (1.0, 4.0, 16.0, 64.0)  # in rows; together they can imitate any lag in that range


@dataclass(frozen=True)
class Linear(Structure):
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
        output = np.where(record.complete, record.output, np.nan)
        regressor, target = parameters.reduced(columns, output)
        return _StaticRegression(
            structure=self,
            record=record,
            parameters=parameters,
            regressor=regressor,
            target=target,
            scale=np.ones(regressor.shape[1]),
            memory=memory,
            columns=columns,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnRegression(Regression):
    """A regression on plain `columns`, one for each parameter, the fixed ones included.

    Its only nuisance is an intercept that was not asked for, which is fixed at 0. What such a model
    lacks is found by adding more columns.
    """

    columns: Float[np.ndarray, "rows entries"]

    def causes(self, run: Pass) -> Iterable[Finding]:
        has_intercept = not any(entry.nuisance for entry in self.parameters.entries)
        rows = self.regressor[run.rows], self.target[run.rows]
        if not has_intercept and (found := list(intercept_warnings(*rows))):
            return found
        if not run.covers_record or run.prediction.fit_percent > CLOSE_FIT:
            return ()
        terms = list(self.other_terms())
        if not has_intercept:
            advice = f"with a constant term: give {argument('intercept', True)}"
            terms.insert(0, Term(np.ones(len(self.record)), cause("missing_intercept", advice)))
        return best_term(self.regressor, self.target, self.used, terms)

    def other_terms(self) -> Iterable[Term]:
        """The terms that the model may lack, the simplest first."""
        return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class _StaticRegression(ColumnRegression):
    structure: Linear

    def predict(self, values: Values) -> Prediction:
        return Prediction(self.record, self.columns @ self.parameters.expanded(values))

    def other_terms(self) -> Iterator[Term]:
        record = self.record
        if self.structure.fixes:
            advice = f"with other values than those of {argument('fix')}"
            yield Term(record.inputs, cause("wrong_fix", advice))
        if not self.structure.drift:
            advice = f"if the output drifts with time: try {argument('drift', True)}"
            if not record.timed:
                advice += f", with the clock ({argument('time')})"
            yield Term(record.times - np.nanmin(record.times), cause("drift", advice))
        if not record.input_names:
            return
        advice = (
            "with squares and cubes of the inputs, so the relation is nonlinear: write its "
            f"equation ({argument('equation')})"
        )
        yield Term(squares_and_cubes(record.inputs), cause("nonlinear", advice))
        changes = np.nan_to_num(record.inputs - record.inputs[np.argmax(record.complete)])
        lagged = [filtered([0, 1 / lag], [1, 1 / lag - 1], changes) for lag in _LAGS]
        advice = "if the output lags behind the inputs, so the plant has dynamics: try " + argument(
            "model", "tf:1"
        )
        yield Term(np.hstack(lagged), cause("missing_poles", advice, model="tf:1"))

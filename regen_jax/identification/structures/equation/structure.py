"""An equation as the model of a record, whose columns are its signals in their order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from ....core.arguments import argument
from ....core.errors import InputError
from ....core.findings import Finding
from ....drivers.sampled.measured import check_timed
from ....drivers.sampled.monitor import not_at_rest
from ....equations.algebra import TIME, symbols_of
from ....fitting.arrays import Values
from ....fitting.fixing import Fixes
from ....fitting.parameters import Parameter, Parameters, Role
from ....fitting.uncertainty import Root
from ....models import Equation
from ....records.record import Record
from ...checks.misfit import POOR_FIT
from ...results.prediction import Prediction
from ...results.state import Memory, ModelState
from ..options import Options
from ..passes import Course, Pass
from ..regression import Regression, RegressionStructure
from .bandwidth import OPENING_ROWS, chosen_bandwidth, rows_to_choose_from, with_bandwidth
from .filtering import Filtered, filtered
from .noise_trials import Errors, errors_of, noises_for
from .reading import equation_on_columns
from .sampling import sampling_warnings

# In percent. The measurements are on both sides of the equation, so a wrong one still fits well.
_POOR_FILTERED_FIT = 98.0
# Noise explains the residuals if its power is within these shares of theirs. Where it seems to be
# far more, what looked like noise was the plant's own motion.
_NOISE_SHARES = (0.6, 1.6)
_PAIRS = 16  # of noise trials, which give a standard error to within a fifth


class EquationStructure(RegressionStructure):
    """An equation as a model. Its text has the values of the `fixes` in place of their names.

    `chosen` says that its bandwidth was found from the data.
    """

    equation: Equation

    def __init__(self, equation: Equation, fixes: Fixes, chosen: bool = False) -> None:
        self.equation, self.fixes, self.chosen = equation, fixes, chosen  # pyright: ignore[reportIncompatibleVariableOverride]
        self.poles, self.start = 0, "rest" if equation.from_rest else "free"
        self.dynamic = self.compensated = equation.form.order > 0
        self.outputs = equation.form.outputs
        # A filter spreads a wild value over many rows, and each equation has its own misfit.
        self.misfit_shows_outliers = not self.dynamic and len(equation.form.known) == 1

    @classmethod
    def of(cls, options: Options, record: Record) -> Self:
        equation = equation_on_columns(options, [record.output_name, *record.input_names])
        remedy = f"a column ({argument('time')}) or a step ({argument('dt')})"
        check_timed(equation, record.timed, remedy)
        if record.trial is not None and options.chosen_estimator.law.needs_one_trial:
            raise InputError("the estimator iv takes one trial; for several, use robust")
        return cls(equation, options.fixes)

    def __str__(self) -> str:
        equation = self.equation
        name = "; ".join(" ".join(text.split()) for text in equation.text)
        if equation.from_rest:
            name += ", from rest"
        if equation.hold:
            name += f", hold {equation.hold}"
        return f"{name}, bandwidth {float(equation.bandwidth):.15g}" if self.dynamic else name

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        free = (Parameter(name, Role.TERM) for name in self.equation.parameters)
        return Parameters((*free, *(Parameter(name, Role.TERM, fixed=x) for name, x in self.fixes)))

    def adapted(self, record: Record, saved: ModelState | None) -> Self:
        if not self._lacks_bandwidth:
            return self
        if saved is None:
            bandwidth = chosen_bandwidth(self.equation, record.table_by_trial())
        else:  # the state of any other model will be refused
            bandwidth = getattr(getattr(saved, "equation", None), "bandwidth", None) or 1.0
        return type(self)(with_bandwidth(self.equation, bandwidth), self.fixes, saved is None)

    def rows_to_adapt(self, opening: Record) -> int:
        return rows_to_choose_from(opening) if self._lacks_bandwidth else 0

    def adaptation_notes(self) -> Iterator[str]:
        if self._lacks_bandwidth:
            yield (
                f"without {argument('bandwidth')}, one is chosen from the first {OPENING_ROWS:,} "
                "rows, or more if the signals are still at rest. Nothing is printed until they "
                "have come"
            )
        elif self.chosen:
            yield self._filter_note()

    def regress(self, record: Record, memory: Memory) -> "_EquationRegression":
        rows, kept = filtered(self.equation, record.table_by_trial(), memory)
        notes = [self._filter_note()] if self.dynamic else []
        terms = self.equation.form.channels
        has_time = any(symbol.name == TIME for term in terms for symbol in symbols_of(term))
        if has_time and kept and (origin := kept["origin"][0]):
            notes.append(f"t in the equation counts from the first row, at {origin:.10g} s")
        warnings = ()
        if (record.complete & np.isnan(rows).any(axis=(1, 2))).any():
            text = "some rows were left out, as a term of the equation has no value in them"
            warnings = (Finding("undefined_rows", text),)
        sides = rows[..., :-1], rows[..., -1]
        return _EquationRegression(
            self,
            record,
            self.parameters(()),
            *sides,
            rows,
            bool(memory),
            memory=kept,
            notes=notes,
            warnings=warnings,
        )

    @property
    def _lacks_bandwidth(self) -> bool:
        return self.dynamic and self.equation.bandwidth is None

    def _filter_note(self) -> str:
        note = f"state-variable filter of bandwidth {self.equation.bandwidth:.4g} rad/s"
        return f"{note}, chosen from the data" if self.chosen else note


@dataclass(frozen=True, eq=False)
class _EquationRegression(Regression):
    """The filtered terms. The regressor and the target have an axis for the equations."""

    structure: EquationStructure
    rows: Filtered
    resumed: bool

    def predict(self, values: Values) -> Prediction:
        """What the terms with parameters make of the others, in the equation that fits worst."""
        return self._predictions(values)[self._worst(values)]

    def validate(self, record: Record, values: Values) -> Prediction:
        return self.structure.regress(record, {})._predictions(values)[self._worst(values)]

    def prepare_report(self) -> None:
        _ = self._errors

    def standard_errors(self, run: Pass, course: Course) -> Float[np.ndarray, "rows q"]:
        """The estimator's errors, widened for a disturbance. A false `from_rest` is refused."""
        if self.structure.compensated and run.state.estimator_state.faults[1]:
            raise InputError(f"{not_at_rest()}: leave that out, or subtract the resting level")
        errors, has_filter = self._errors, self.structure.dynamic
        # Behind a filter its errors allow for the noise, and those of iv are smaller with reason.
        if has_filter and not (errors.disturbed and errors.unbiased):
            return course.stderr
        usual = run.last.stderr[-1] if has_filter else errors.white
        known = (usual > 0) & (usual < np.inf) & (errors.scatter > 0)
        widening = np.divide(errors.scatter, usual, out=np.ones_like(usual), where=known)
        return course.stderr * (np.maximum(widening, 1) if has_filter else widening)

    def covariance_root(self, run: Pass) -> Root:
        return run.white_root

    def fit_notes(self, run: Pass) -> Iterator[str]:
        known = run.prediction.record.output_name
        yield "estimated on line, by the equation error"
        yield f"the fit is that of the terms with parameters to the others: {known}"
        if len(each := self._predictions(run.values)) > 1:
            fits = ", ".join(f"{one.fit_percent:.4g}%" for one in each)
            yield f"it is the worst of the equations' fits: {fits}"
        if (poor := self._poor_fit(run)) and self._is_noise():
            yield f"{poor}, but noise explains that"

    def misfit_warnings(self, run: Pass, biased: bool) -> Iterator[Finding]:
        equation, form = self.structure.equation, self.structure.equation.form
        yield from sampling_warnings(equation, run)
        if (poor := self._poor_fit(run)) and not self._is_noise():
            text = f"{poor}: a term may be missing or wrong, or a disturbance acts"
            if form.order and form.signals != form.outputs and not equation.hold:
                text += f". If an input holds from row to row, give {argument('hold', 'next')}"
            yield Finding("poor_fit", text, fit_percent=run.prediction.fit_percent)

    def _predictions(self, values: Values) -> list[Prediction]:
        """For each equation, a record whose output is its known terms, with all the signals."""
        equation, suffix = self.structure.equation, ", filtered" if self.structure.dynamic else ""
        record = replace(self.record, input_names=equation.signals, inputs=self._signals)
        sides = zip(equation.form.known, self.target.T, (self.regressor @ values).T, strict=True)
        return [
            Prediction(replace(record, output_name=name + suffix, output=known), others)
            for name, known, others in sides
        ]

    @cached_property
    def _signals(self) -> Float[np.ndarray, "rows signals"]:
        return np.column_stack([self.record.output, self.record.inputs])

    def _worst(self, values: Values) -> int:
        """The number of the equation that fits worst."""
        fits = [one.fit_percent for one in self._predictions(values)]
        return int(np.argmin(np.nan_to_num(fits, nan=np.inf)))

    def _poor_fit(self, run: Pass) -> str | None:
        """The words that say that the fit is poor, or None if it is not."""
        percent, known = run.prediction.fit_percent, self.structure.equation.form.known
        if percent < (_POOR_FILTERED_FIT if self.structure.dynamic else POOR_FIT):
            return f"the fit to {known[self._worst(run.values)]} is only {percent:.3g}%"
        return None

    def _is_noise(self) -> bool:
        """Whether noise on the outputs explains the residuals."""
        least, most = _NOISE_SHARES
        return not self._errors.disturbed and least < self._errors.noise_share < most

    @cached_property
    def _errors(self) -> Errors:
        equation, table = self.structure.equation, self.record.table_by_trial()
        noises = noises_for(equation, table, _PAIRS) if self.structure.dynamic else ()
        return errors_of(equation, table, noises, self.rows, self.resumed)

"""An equation as the model of a record, whose columns are its signals in their order."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ....drivers.sampled.measured import check_clock
from ....equations.algebra import TIME
from ....estimator import Estimator
from ....fitting.dynamics import Start
from ....fitting.fixing import Fixes
from ....fitting.parameters import Parameter, Parameters, Role
from ....fitting.uncertainty import Spread, white_spread
from ....models import Equation
from ....models.form import symbols_of
from ....records.record import Record
from ..regression import Memory, Model, Regression
from .errors import Errors, Values, errors_of
from .filtering import filtered
from .sampling import sampling_error

_PAIRS_OF_TRIALS = 16
# A bias is worth a warning if it is this share of the parameter, and most of its error.
_TOLERABLE_BIAS, _MOST_OF_THE_ERROR = 0.02, 0.8


@dataclass(frozen=True, eq=False)
class WrittenModel(Model):
    """`chosen` says that the bandwidth was found from the data.

    The equation has the values of the `fixes` in place of their names.
    """

    equation: Equation
    chosen: bool = False
    fixes: Fixes = ()

    poles = 0
    dynamic = False

    @property
    def start(self) -> Start:  # pyright: ignore[reportIncompatibleVariableOverride]
        return "rest" if self.equation.from_rest else "free"

    def __str__(self) -> str:
        equation = self.equation
        parts = ["; ".join(" ".join(text.split()) for text in equation.text)]
        parts += ["from rest"] * equation.from_rest + [f"hold {equation.hold}"] * bool(
            equation.hold
        )
        if equation.form.order:
            parts.append(f"bandwidth {float(equation.bandwidth):.15g}")
        return ", ".join(parts)

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        free = (Parameter(name, Role.TERM) for name in self.equation.parameters)
        return Parameters((*free, *(Parameter(name, Role.TERM, fixed=x) for name, x in self.fixes)))

    def completing(self, estimator: Estimator, record: Record) -> Estimator:
        with jax.enable_x64(True):
            return dataclasses.replace(estimator, model=self.equation)

    def regress(self, record: Record, memory: Memory) -> Regression:
        rows, kept = filtered(self.equation, record.table_by_trial(), memory)
        check_clock(self.equation, record.times)
        undefined = int((record.complete & np.isnan(rows).any(axis=(1, 2))).sum())
        lost = "some rows were left out, as a term of the equation has no value in them"
        return WrittenRegression(
            record=record,
            parameters=self.parameters(()),
            regressor=rows[..., :-1],
            target=rows[..., -1],
            scale=np.ones(len(self.equation.parameters)),
            memory=kept,
            notes=tuple(self._notes(kept)),
            cautions=(lost,) if undefined else (),
            equation=self.equation,
        )

    def bandwidth_note(self) -> str:
        source = ", chosen from the data" * self.chosen
        return f"state-variable filter of bandwidth {self.equation.bandwidth:.4g} rad/s{source}"

    def _notes(self, memory: Memory) -> Iterator[str]:
        form = self.equation.form
        if form.order:
            yield self.bandwidth_note()
        timed = any(symbol.name == TIME for term in form.channels for symbol in symbols_of(term))
        if timed and memory and memory["origin"][0]:
            yield f"t in the equation counts from the first row, at {memory['origin'][0]:.10g} s"


@dataclass(frozen=True, eq=False, kw_only=True)
class WrittenRegression(Regression):
    """Its regressor and its target have an axis for the equations."""

    equation: Equation

    def samples(self) -> tuple[Any, Any]:
        return dict(zip(self.equation.signals, self.record.table()[:, 1:].T, strict=True)), None

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, "rows equations"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.regressor @ values

    def dynamics(self, values: Float[np.ndarray, " q"]) -> None:
        return None

    def spread(
        self, factor: Float[np.ndarray, "kept q+1"], count: int, rows: Bool[np.ndarray, " rows"]
    ) -> Spread:
        white = white_spread(factor, count)[0]
        return Spread(white, white, correlated=False)

    @cached_property
    def errors(self) -> Errors:
        rows = np.concatenate([self.regressor, self.target[..., None]], axis=2)
        pairs = _PAIRS_OF_TRIALS if self.equation.form.order else 0
        return errors_of(self.equation, self.record.table_by_trial(), rows, pairs)

    @cached_property
    def sampling_error(self) -> Values:
        """Another path between the rows changes the noise too, and so the bias from that."""
        error, errors = sampling_error(self.equation, self.record.table_by_trial()), self.errors
        return np.where(errors.unbiased & (np.abs(error) >= np.abs(errors.bias)), error, 0)

    def sampling_warnings(self) -> Iterator[str]:
        if names := self._named(self._matters(self.sampling_error)):
            yield (
                f"the rows are too far apart for this motion, which biases {names}; the standard "
                "errors include that. Log faster, or for a linear plant fit a tf model"
            )

    def _matters(self, bias: Values) -> Bool[np.ndarray, " q"]:
        total = np.hypot(self.errors.total, self.sampling_error)
        least = np.maximum(_TOLERABLE_BIAS * np.abs(self.errors.theta), _MOST_OF_THE_ERROR * total)
        return np.abs(bias) > least

    def _named(self, marked: Bool[np.ndarray, " q"]) -> str:
        return ", ".join(itertools.compress(self.equation.parameters, marked))

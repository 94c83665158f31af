"""The result of `identify`."""

import contextlib
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.findings import Finding
from ...fitting.dynamics import Dynamics
from ...fitting.parameters import Role
from ...models import Equation
from ...records.record import Record
from ...systems.system import System
from . import report
from .comparison import Compared, comparison_table
from .derived import Derived, plain
from .named_value import NamedValue
from .observation import Observation
from .on_line import History, OnLine
from .prediction import Response
from .solution import Combination, Solution
from .state import ModelState

if TYPE_CHECKING:
    import pandas as pd

_TITLE_WIDTH = 80


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The result of `identify`. Print it for the report.

    Attributes:
        model: The model's name, with its options.
        parameters: Each with a `name`, a `value`, a `stderr`, whether it is `identified` and, if it
            is not, the `reason`. The value is then NaN, unless the rows give one and the reason
            only casts doubt on it.
        derived_estimates: The values of `derived`, in that same form.
        covariance: Of the `parameters`, in their order. A fixed one has zeros, and one with no
            value has NaN. On line, the correlations are those of least squares, and
            an observer's are NaN.
        response: The outputs and the model's, from which `record`, `predicted` and `rmse` come.
        rows_used: How many rows the fit rests on.
        rows_skipped: How many rows lack a number that the fit needs.
        notes: How the data were read and fitted.
        warnings: What should not be trusted. Each is a string that also has a `code`, and the
            `figures` that it quotes.
        on_line: What the pass of an estimator left. A system that was fitted by its output error
            has a function that makes that pass when it is asked for.
        solution: Of such a system, what `system`, `initial` and `simulate` read.
        observation: Of an observer's pass, what `system` and `observed` read.
        dynamics: The plant's polynomials, which `to_scipy` and `to_control` read, or None
            unless the model is `arx` or `tf`.
        ok: False if the estimator failed.
        rows_dropped: How many rows `drop_outliers` left out.
        validation: With `validate`, its `record`, the model's output there (`predicted`), the
            `fit_percent` and the `rmse`.
        comparison: With `compare`, a row for this model and for each of those. It has `model`,
            `unknowns`, `fit_percent`, `validation_percent`, `bic`, and the first `gain`,
            `time_constant` and `dead_time`.
    """

    model: str
    parameters: tuple[NamedValue, ...]
    derived_estimates: Derived
    covariance: Float[np.ndarray, "q q"]
    response: Response
    rows_used: int
    rows_skipped: int
    notes: tuple[str, ...]
    warnings: tuple[Finding, ...]
    on_line: OnLine | Callable[[], OnLine] | None = None
    solution: Solution | None = None
    observation: Observation | None = None
    dynamics: Dynamics | None = None
    ok: bool = True
    rows_dropped: int = 0
    validation: Response | None = None
    comparison: tuple[Compared, ...] = ()

    @property
    def fit_percent(self) -> float:
        """100(1 − ‖y − ŷ‖/‖y − mean y‖), of the output or the equation that fits worst.

        For a dynamic model, ŷ is a free run: a simulation from the inputs alone. For an equation
        on line, y is the filtered sum of its terms with no parameter, and ŷ is what the other terms
        make of it. An observer's ŷ has seen that row's reading.
        """
        return self.response.fit_percent

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square of y − ŷ, by the name of each output."""
        return self.response.rmse

    @property
    def record(self) -> Record:
        """The `times`, the `inputs` and the `output` y that `fit_percent` is of."""
        return self.response.record

    @property
    def predicted(self) -> Float[np.ndarray, " rows"]:
        """ŷ at each row of the `record`."""
        return self.response.predicted

    @property
    def derived(self) -> dict[str, Any]:
        """What the parameters mean for the plant, in seconds and rad/s.

        It holds what applies of `gain` (a list for several inputs), `time_constants` (slowest
        first), `natural_frequency` and `damping_ratio` (of the pair of poles that lasts longest),
        `offset` (the output at zero input), `integrator_gain`, `dead_time` (a list for several
        inputs) and `drift`. A step that was not logged has a `step_size` and a `step_time`. With
        `own_poles`, what is read from the poles is in a list with a place for each input.

        Of a system, it holds each definition that depends on parameters alone.
        """
        return plain(self.derived_estimates, "value")

    @property
    def derived_stderr(self) -> dict[str, Any]:
        """The standard errors of `derived`, under the same keys."""
        return plain(self.derived_estimates, "stderr")

    @property
    def system(self) -> System:
        """The system with the fitted values given, for a plant or an observer.

        Parameters that cannot be told apart have the values of one of the best fits.
        """
        return (self.observation or self._solution()).system

    @property
    def observed(self) -> dict[str, Float[np.ndarray, " rows"]]:
        """An observer's estimate of each state, definition and output after each row, by name."""
        return self.observation.values if self.observation else {}

    @property
    def observed_stderr(self) -> dict[str, Float[np.ndarray, " rows"]]:
        """The standard errors of `observed`."""
        return self.observation.stderr if self.observation else {}

    @property
    def observed_identified(self) -> dict[str, Bool[np.ndarray, " rows"]]:
        """Whether the sensors had revealed each of `observed` by each row."""
        return self.observation.identified if self.observation else {}

    @property
    def initial(self) -> dict[str, Any]:
        """A system's states at the first row: a number each, or a list for several experiments.

        One that the rows do not determine is NaN.
        """
        return self._solution().initial("value")

    @property
    def initial_stderr(self) -> dict[str, Any]:
        """The standard errors of `initial`: 0 if known, and NaN for a formula in parameters."""
        return self._solution().initial("stderr")

    @property
    def combinations(self) -> tuple[Combination, ...]:
        """The `names` of a system's values that cannot be told apart, and what is `known` of them.

        That is a tuple of values like the `parameters`, with names such as `b/m`.
        """
        return self._solution().combinations

    @property
    def other_optima(self) -> tuple[dict[str, float], ...]:
        """Up to three other sets of a system's parameters that fit equally well."""
        return self._solution().other_optima

    def simulate(
        self, data: Any, initial: Mapping[str, Any] | None = None
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        """Run a fitted system on other data.

        It is a free run, unless the fit has the warning `pulled` and the data have outputs.

        Args:
            data: As for `identify`, with the same columns for the time, the trials and the inputs.
                It needs no outputs.
            initial: States at the first row, by name: a number, or a list with one for each
                experiment. Any other start that the system does not give is estimated from the
                outputs in `data` or, with none, is that of the first fitted experiment.

        Returns:
            Every state, output and definition by name, with a value for each row of `data`. It is
            NaN in a row with no time, and once a run has diverged.
        """
        return self._solution().simulate(data, initial)

    @property
    def history(self) -> History:
        """The parameters' `values` and `stderr` after each row, on line. See `state`."""
        return self._on_line.history

    @property
    def state(self) -> ModelState:
        """Give this to `identify`, with later rows, to go on.

        A system that was fitted by its output error is first estimated on line from the same rows,
        which needs a regression: see `Equation`.
        """
        return self._on_line.state

    @property
    def equation(self) -> Equation | None:
        """The `Equation` of the `state`, with the bandwidth that was used, if there is one."""
        with contextlib.suppress(InputError):
            return self.state.equation

    @property
    def restarts(self) -> list[float]:
        """The times at which the estimator started afresh."""
        return [] if self.solution else self.record.times[self.history.restarted].tolist()

    def to_dict(self) -> dict[str, Any]:
        """The object that `regen-jax fit --json` prints, with None for what is not finite."""
        fields: dict[str, Any] = {
            "model": self.model,
            "parameters": [parameter.to_dict() for parameter in self.parameters],
            "derived": self.derived,
            "derived_stderr": self.derived_stderr,
            "covariance": self.covariance.tolist(),
        }
        if self.solution:
            fields |= {"bandwidth": None, **self.solution.to_dict()}
        elif self.observation:
            fields |= {"bandwidth": None, "observed": [x.to_dict() for x in self.observation.last]}
        elif equation := self.equation:
            fields["bandwidth"] = float(equation.bandwidth) if equation.form.order else None
        for name in "fit_percent", "rmse", "rows_used", "rows_skipped", "rows_dropped":
            fields[name] = getattr(self, name)
        if other := self.validation:
            fields["validation"] = {"fit_percent": other.fit_percent, "rows_used": other.rows_used}
            if self.solution:
                fields["validation"]["rmse"] = other.rmse
        if self.comparison:
            fields["comparison"] = [asdict(row) for row in self.comparison]
        fields |= {
            "restarts": self.restarts,
            "notes": self.notes,
            "warnings": [str(finding) for finding in self.warnings],
            "findings": [finding.to_dict() for finding in self.warnings],
        }
        return _without_nan(fields)

    def columns(self) -> dict[str, np.ndarray]:
        """For each row: the time, each output, the model's, and the estimates after that row.

        A system that was fitted by its output error also has the states that have no readings, and
        has estimates only in the last row. An observer has each state and definition, with its
        error and its mark.
        """
        columns = {}
        for name, column in self._named_columns():
            while name in columns:  # a user's column may be called anything
                name += "_"
            columns[name] = column
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """`columns()` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def to_scipy(self, input: str | None = None, *, pade: int | None = None) -> Any:
        """Convert the model for SciPy, without its offset.

        Args:
            input: Which input's transfer function to give, if there are several.
            pade: The order of the Padé approximation that stands for a dead time, which no ratio
                of polynomials holds exactly. 0 leaves it out. The default is 5, with a warning.

        Returns:
            A `scipy.signal.TransferFunction`. With no input in the model, its numerator is 1.
        """
        from .conversions import for_scipy, rational  # scipy.signal is slow to load

        names, dynamics = self.record.input_names, self._convertible()
        if input not in names and (input is not None or len(names) > 1):
            raise InputError(f"give one of the model's inputs {list(names)}, not {input!r}")
        chosen = [0 if input is None else names.index(input)]
        return for_scipy(rational(dynamics, chosen, pade)[0], dynamics.step)

    def to_control(self, *, pade: int | None = None) -> Any:
        """Convert the model for python-control, without its offset.

        Args:
            pade: As for `to_scipy`.

        Returns:
            A `TransferFunction` from all the inputs. If its coefficients span so many orders of
            magnitude that python-control would simulate it wrongly, the same system as a
            `StateSpace`.
        """
        from .conversions import for_control, rational

        dynamics = self._convertible()
        # python-control keeps the full stop for naming a subsystem's signals.
        output, *inputs = (
            name.replace(".", "_") for name in (self.record.output_name, *self.record.input_names)
        )
        ratios = rational(dynamics, range(len(inputs) or 1), pade)
        return for_control(ratios, dynamics.step, inputs=inputs or None, outputs=[output])

    def summary(self) -> str:
        """The report, without its warnings."""
        return report.as_text(*self._report(()))

    def __repr__(self) -> str:
        return report.as_text(*self._report(self.warnings))

    def _repr_html_(self) -> str:
        return report.as_html(*self._report(self.warnings))

    def _solution(self) -> Solution:
        if self.solution is None:
            raise InputError(
                f"this is only for a {argument('system')} that was fitted by its output error: "
                f"one with no {argument('bandwidth')}, {argument('estimator')} or "
                f"{argument('state')}"
            )
        return self.solution

    @cached_property
    def _on_line(self) -> OnLine:
        assert self.on_line is not None
        return self.on_line() if callable(self.on_line) else self.on_line

    def _named_columns(self) -> Iterator[tuple[str, np.ndarray]]:
        record = self.record
        if record.trial is not None:
            yield "trial", record.trial + 1
        yield "time" if record.timed else "row", record.own_times
        for one in self.response.outputs:
            yield one.record.output_name, one.record.output
            yield f"{one.record.output_name} model", one.predicted
        if self.observation:
            for name in (one.name for one in self.observation.last):
                label = f"{name} model" if name in self.rmse else name
                if label == name:
                    yield name, self.observed[name]
                yield f"{label} stderr", self.observed_stderr[name]
                yield f"{label} identified", self.observed_identified[name]
        else:
            yield from self.response.hidden.items()
        if self.solution:
            # A search has its values only once it has seen every row.
            last = np.arange(len(record))[:, None] == len(record) - 1
            values = np.where(last, [one.value for one in self.parameters], np.nan)
            stderr = np.where(last, [one.stderr for one in self.parameters], np.nan)
            identified = last & np.array([one.identified for one in self.parameters], bool)
            restarted = np.zeros(len(record), bool)
        else:
            history = self.history
            values, stderr, identified = history.values, history.stderr, history.identified
            restarted = history.restarted
        for index, parameter in enumerate(self.parameters):
            yield parameter.name, values[:, index]
            yield f"{parameter.name} stderr", stderr[:, index]
            yield f"{parameter.name} identified", identified[:, index]
        yield "restarted", restarted

    def _convertible(self) -> Dynamics:
        """The dynamics, unless the model has none or a coefficient of theirs has no value."""
        if self.dynamics is None:
            kind = "a linear model has no dynamics"
            if self.solution or self.observation or self.equation:
                kind = "an equation has no transfer function"
            raise InputError(f"{kind}; only arx and tf models convert")
        layout = self.dynamics.parameters
        for index, parameter in zip(layout.listed, self.parameters, strict=True):
            if layout.entries[index].role is not Role.OFFSET and np.isnan(parameter.value):
                raise InputError(f"{parameter.name} was not identified: {parameter.reason}")
        return self.dynamics

    def _report(self, warnings: tuple[str, ...]) -> tuple[str, list[report.Table], list[str]]:
        """The report's title, tables and remarks."""
        record, title = self.record, self.model
        if self.solution or self.observation:
            title = textwrap.shorten(title, _TITLE_WIDTH, placeholder=" …")
        elif not self.equation:
            sources = f"{', '.join(record.input_names)} to " if record.input_names else ""
            title = f"{sources}{record.output_name}: {title}"
        derived = [one for group in self.derived_estimates.values() for one in group]
        groups = {"parameter": self.parameters, "derived": derived}
        if self.solution:
            groups |= self.solution.listed()
        if self.observation:
            groups["observed"] = self.observation.last
        tables = [report.table(name, values) for name, values in groups.items() if values]
        if self.solution:
            tables.append(report.error_table(self.response, self.validation))
        if self.comparison:
            tables.append(comparison_table(self.comparison))
        trials = f" of {len(record.trials):,} trials" if record.trials else ""
        remarks = [
            f"{'fit' if self.dynamics is None else 'free-run fit'} {_percent(self.fit_percent)}; "
            f"{self.rows_used:,} rows{trials} used, {self.rows_skipped:,} skipped"
        ]
        if other := self.validation:
            fit = _percent(other.fit_percent)
            remarks.append(f"validation fit {fit} on {other.rows_used:,} other rows")
        return title, tables, [*remarks, *self.notes, *(f"warning: {one}" for one in warnings)]


def _percent(fit: float) -> str:
    return f"{fit:.4g}%" if np.isfinite(fit) else "undefined"


def _without_nan(value: Any) -> Any:
    """Nested lists and dictionaries, with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value

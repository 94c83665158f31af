"""The result of `identify`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy import signal

from ...core.errors import InputError
from ...equations import Equation
from ..data.record import Record
from ..models.dynamics import Dynamics
from ..models.parameters import Role
from . import report
from .derived import Derived, plain
from .history import History
from .named_value import NamedValue
from .state import ModelState

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The result of `identify`. Print it for the report.

    Attributes:
        model: The model's name, with its options.
        parameters: Each with a `name`, a `value`, a `stderr`, whether it is `identified` and, if it
            is not, the `reason`. The value is then NaN, unless the only doubt is that its signal
            may be no more than noise.
        derived_estimates: The values of `derived`, in that same form.
        fit_percent: 100(1 − ‖y − ŷ‖/‖y − mean y‖). For a dynamic model, ŷ is a free run: a
            simulation from the inputs alone. For an equation, y is the filtered sum of its terms
            with no parameter, and ŷ is what the other terms make of it. Of several equations, the
            one that fits worst counts.
        rows_used: How many equations the fit rests on.
        rows_skipped: How many rows have no number in a column that is in use.
        notes: How the data were read and fitted.
        warnings: What should not be trusted.
        record: The `times`, the `output` and the `inputs` that were fitted. For an equation, the
            output is that y, and the inputs are all its signals.
        predicted: ŷ at each row.
        history: The parameters' `values` and `stderr` after each row.
        dynamics: The plant's polynomials, which `to_scipy` and `to_control` read, or None for a
            static model.
        state: Give this to `identify`, with later rows, to go on.
        ok: False if the estimator failed.
        equation: The `Equation`, with the bandwidth that was used, if one was fitted.
    """

    model: str
    parameters: tuple[NamedValue, ...]
    derived_estimates: Derived
    fit_percent: float
    rows_used: int
    rows_skipped: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    record: Record
    predicted: Float[np.ndarray, " rows"]
    history: History
    dynamics: Dynamics | None
    state: ModelState
    ok: bool
    equation: Equation | None = None

    @property
    def derived(self) -> dict[str, Any]:
        """What the parameters mean for the plant, in seconds and rad/s.

        It holds what applies of `gain` (a list for several inputs), `time_constants` (slowest
        first), `natural_frequency` and `damping_ratio` (of the pair of poles that lasts longest),
        `offset` (the output at zero input) and `integrator_gain`.
        """
        return plain(self.derived_estimates, "value")

    @property
    def derived_stderr(self) -> dict[str, Any]:
        """The standard errors of `derived`, under the same keys."""
        return plain(self.derived_estimates, "stderr")

    @property
    def restarts(self) -> list[float]:
        """The times at which the estimator started afresh."""
        return self.record.times[self.history.restarted].tolist()

    def to_dict(self) -> dict[str, Any]:
        """The object that `regen-jax fit --json` prints, with None for what is not finite."""
        return without_nan(
            {
                "model": self.model,
                "parameters": [parameter.to_dict() for parameter in self.parameters],
                "derived": self.derived,
                "derived_stderr": self.derived_stderr,
                **({} if self.equation is None else {"bandwidth": self._bandwidth()}),
                "fit_percent": self.fit_percent,
                "rows_used": self.rows_used,
                "rows_skipped": self.rows_skipped,
                "restarts": self.restarts,
                "notes": self.notes,
                "warnings": self.warnings,
            }
        )

    def columns(self) -> dict[str, np.ndarray]:
        """For each row: the time, the output, the model's, and the estimates after that row."""
        record, history = self.record, self.history
        named = [
            ("time" if record.timed else "row", record.times),
            (record.output_name, record.output),
            (f"{record.output_name} model", self.predicted),
        ]
        for index, parameter in enumerate(self.parameters):
            named += [
                (parameter.name, history.values[:, index]),
                (f"{parameter.name} stderr", history.stderr[:, index]),
                (f"{parameter.name} identified", history.identified[:, index]),
            ]
        columns = {}
        for name, column in (*named, ("restarted", history.restarted)):
            while name in columns:  # a user's column may be called anything
                name += "_"
            columns[name] = column
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """`columns()` as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def to_scipy(self, input: str | None = None) -> Any:
        """Convert the model for SciPy, without its offset.

        Args:
            input: Which input's transfer function to give, if there are several.

        Returns:
            A `scipy.signal.TransferFunction`. With no input in the model, its numerator is 1.
        """
        numerators, denominator, step = self._polynomials()
        names = self.record.input_names
        if input not in names and (input is not None or len(names) > 1):
            raise InputError(f"give one of the model's inputs {list(names)}, not {input!r}")
        numerator = numerators[0 if input is None else names.index(input)]
        system: Any = signal.TransferFunction([1.0], denominator, **({"dt": step} if step else {}))
        system.num = numerator  # the constructor would drop coefficients that are small in SI units
        return system

    def to_control(self) -> Any:
        """A python-control `TransferFunction` from all the inputs, without the offset."""
        numerators, denominator, step = self._polynomials()
        try:
            import control
        except ImportError:
            raise ImportError("to_control needs python-control: pip install control") from None
        # python-control keeps the full stop for naming a subsystem's signals.
        output, *inputs = (
            name.replace(".", "_") for name in (self.record.output_name, *self.record.input_names)
        )
        return control.tf(
            [list(numerators)],
            [[denominator] * len(numerators)],
            step or 0,
            inputs=inputs or None,
            outputs=[output],
        )

    def summary(self) -> str:
        """The report, without its warnings."""
        return report.as_text(*self._report(()))

    def __repr__(self) -> str:
        return report.as_text(*self._report(self.warnings))

    def _repr_html_(self) -> str:
        return report.as_html(*self._report(self.warnings))

    def _bandwidth(self) -> float | None:
        known = self.equation is not None and self.equation.form.order
        return float(self.equation.bandwidth) if known else None  # pyright: ignore[reportOptionalMemberAccess]

    def _polynomials(
        self,
    ) -> tuple[Float[np.ndarray, "inputs m"], Float[np.ndarray, " n"], float | None]:
        if self.dynamics is None:
            kind = (
                "an equation has no transfer function"
                if self.equation
                else "a linear model has no dynamics"
            )
            raise InputError(f"{kind}; only arx and tf models convert")
        layout = self.dynamics.parameters
        for index, parameter in zip(layout.reported, self.parameters, strict=True):
            if layout.free[index].role is not Role.OFFSET and np.isnan(parameter.value):
                raise InputError(f"{parameter.name} was not identified: {parameter.reason}")
        numerators, denominator = self.dynamics.polynomials()
        return numerators if len(numerators) else np.ones((1, 1)), denominator, self.dynamics.step

    def _report(self, warnings: tuple[str, ...]) -> tuple[str, list[report.Table], list[str]]:
        record = self.record
        sources = f"{', '.join(record.input_names)} to " * bool(record.input_names)
        tables = [report.table("parameter", self.parameters)]
        if derived := [one for group in self.derived_estimates.values() for one in group]:
            tables.append(report.table("derived", derived))
        fit = f"{self.fit_percent:.4g}%" if np.isfinite(self.fit_percent) else "undefined"
        remarks = [
            f"{'fit' if self.dynamics is None else 'free-run fit'} {fit}; "
            f"{self.rows_used:,} rows used, {self.rows_skipped:,} skipped",
            *self.notes,
            *(f"warning: {warning}" for warning in warnings),
        ]
        columns = "" if self.equation else f"{sources}{record.output_name}: "
        return columns + self.model, tables, remarks


def without_nan(value: Any) -> Any:
    """Nested lists and dictionaries, with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value

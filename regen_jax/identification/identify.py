"""The Python entry point: from columns of measurements to a fitted model."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax

from ..core.arguments import argument
from ..core.errors import InputError, warn
from ..equations import Equation
from ..estimator import Estimator
from ..presets import preset
from .data.logged import Log, Selection, record_from_log
from .data.record import Record
from .equation_fits import fit_equation
from .estimation import fit_record
from .results.fitted import FittedModel
from .results.state import ModelState
from .structure import make_model
from .transfer.filters import Hold
from .written.request import Request, check_goes_with_equation, written_model


def identify(
    data: Any,
    *,
    output: Hashable | None = None,
    inputs: Hashable | Iterable[Hashable] = (),
    time: Hashable | None = None,
    dt: float | None = None,
    model: str = "linear",
    estimator: Estimator | str | None = None,
    intercept: bool = False,
    from_rest: bool = False,
    bandwidth: float | None = None,
    hold: Hold | None = None,
    start: Any = None,
    stop: Any = None,
    state: ModelState | None = None,
    equation: str | Sequence[str] | Equation | None = None,
    parameters: Sequence[str] | None = None,
) -> FittedModel:
    """Fit an equation, or a static, ARX or transfer-function model, to a measured record.

    `regen-jax fit` calls this. It computes in float64, whatever JAX's setting. Whatever should not
    be trusted gives an `EstimationWarning`, and is kept in the result's `warnings`.

        linear             y = c + Σθᵢuᵢ
        arx:NA,NB,NK       y[k] = Σaᵢy[k−i] + Σbⱼu[k−NK−j+1] + c
        tf:POLES[,ZEROS]   Y = (b₀sᵐ + … + bₘ)/(sⁿ + a₁sⁿ⁻¹ + … + aₙ) U

    With `equation`, or an estimator that has a model, leave out `output`, `inputs` and `model`.

    Args:
        data: A DataFrame, a mapping from names to arrays, or what `read_log` gives. A row with no
            number in a column that is in use is skipped.
        output: The column to explain.
        inputs: The columns that explain it. With none, a dynamic model fits a free decay.
        time: A column of dates, durations or numbers: seconds, unless its name ends in a unit, as
            in `t (ms)`. An index of dates or durations serves too.
        dt: The step in seconds, in place of `time`.
        model: One of the three above, such as `"arx:2,2,1"` or `"tf:2"`.
        estimator: An estimator or a preset's name. The default is `"robust"`.
        intercept: Adds the constant c to a linear or arx model. A tf model always has an offset.
        from_rest: The plant was at rest at the first row, with zero input before it. An equation's
            signals then start from 0.
        bandwidth: Fixes the filter through which a tf model sees the data, in rad/s. Otherwise the
            model is refined off line, on the whole record. For an equation, one is otherwise
            chosen from the data, and the notes say which.
        hold: What a tf model's inputs do between rows: hold until the `"next"`, apply since the
            `"previous"`, or follow a `"linear"` path. The default is chosen from the data, or is
            `"next"` with `bandwidth`. For an equation, see `Equation`.
        start: The first time to use, in the time's own form.
        stop: The last.
        state: An earlier result's `.state`, to go on from.
        equation: The plant's equation as text, a list of them, or an `Equation`. Its signals are
            columns, by their exact names, and `t` counts from the first row.
        parameters: The equation's unknowns. The default is every name in it that is no column.

    Returns:
        The parameters with their standard errors, the gains and time constants, and the fit.

    Examples:
        >>> t = np.arange(100.0)
        >>> data = {"t": t, "u": np.ones(100), "y": 2 * (1 - np.exp(-t / 20))}
        >>> lag = rj.identify(data, output="y", inputs="u", time="t", model="tf:1", from_rest=True)
        >>> print(f"gain {lag.derived['gain']:.2f}, lag {lag.derived['time_constants'][0]:.1f} s")
        gain 2.00, lag 20.0 s
    """
    if estimator is None or isinstance(estimator, str):
        with jax.enable_x64(True):
            estimator = preset(estimator or "robust")
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an Estimator or a preset's name, not {estimator!r}")
    several = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    columns: list[Any] = [output, *(inputs if several else [inputs])]  # pyright: ignore[reportGeneralTypeIssues]
    options: dict[str, Any] = {"from_rest": bool(from_rest), "bandwidth": bandwidth, "hold": hold}
    notes: list[str] = []

    if equation is not None or estimator.model is not None:
        unwanted = {"output": output is not None, "inputs": len(columns) > 1}
        check_goes_with_equation(**unwanted, model=model != "linear", intercept=intercept)
        request = Request.of(equation, estimator.model, parameters=parameters, time=time, **options)
        written = request.on_columns(_names_in(data))
        record = _record(data, list(written.signals), time, dt, start, stop, notes)
        fitted = fit_equation(record, written_model(written, record, state), estimator, state)
    else:
        if output is None or parameters is not None:
            raise InputError(
                f"give the column to explain ({argument('output')}), or else an "
                f"{argument('equation')} with its parameters"
            )
        record = _record(data, columns, time, dt, start, stop, notes)
        options |= {"timed": record.timed, "intercept": bool(intercept)}
        structure = make_model(model, record.input_names, **options)
        fitted = fit_record(record, structure, estimator, state)
    for message in fitted.warnings:
        warn(message)
    return dataclasses.replace(fitted, notes=(*notes, *fitted.notes))


def _names_in(data: Any) -> list[str]:
    from .data.frames import as_columns  # pandas is slow to load, and `import regen_jax` is not

    names = data.names if isinstance(data, Log) else as_columns(data).keys()
    return [name for name in names if isinstance(name, str)]


def _record(
    data: Any, columns: list[Any], time: Any, dt: Any, start: Any, stop: Any, notes: list[str]
) -> Record:
    """Its output is the first of the columns."""
    from .data.frames import record_from

    if not isinstance(data, Log):
        return record_from(data, columns[0], columns[1:], time, dt, start, stop, notes.append)
    clock, *limits = (None if value is None else str(value) for value in (time, start, stop))
    selection = Selection(str(columns[0]), [str(column) for column in columns[1:]], clock, dt)
    return record_from_log(data, selection, limits[0], limits[1], notes.append)

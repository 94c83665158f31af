"""The Python entry point: from columns of measurements to a fitted model."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from ..core.clock import in_seconds
from ..core.errors import warn
from ..core.estimator import AbstractEstimator
from ..models import Equation
from ..models.samples import Hold
from ..records.sources import RowSelection
from ..systems.system import System
from .pipeline import fit_log
from .results.fitted import FittedModel
from .results.state import ModelState
from .structures.options import Options


def identify(
    data: Any,
    *,
    output: Hashable | None = None,
    inputs: Hashable | Iterable[Hashable] = (),
    time: Hashable | None = None,
    time_unit: str | None = None,
    dt: Any = None,
    model: str = "linear",
    estimator: AbstractEstimator | str | None = None,
    intercept: bool = False,
    from_rest: bool = False,
    bandwidth: float | None = None,
    hold: Hold | None = None,
    start: Any = None,
    stop: Any = None,
    state: ModelState | None = None,
    equation: str | Sequence[str] | Equation | None = None,
    parameters: Sequence[str] | None = None,
    delay: float | str | Sequence[float | str] | Mapping[str, float | str] | None = None,
    from_steady: bool = False,
    no_offset: bool = False,
    fix: Mapping[str, float] | None = None,
    own_poles: bool = False,
    drift: bool = False,
    trial: Hashable | None = None,
    validate: Any = None,
    drop_outliers: bool = False,
    compare: str | Sequence[str] = (),
    system: str | Sequence[str] | System | None = None,
    weights: str | Mapping[str, float] | None = None,
    guess: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> FittedModel:
    """Fit a system, or a static, ARX or transfer-function model, to a measured record.

    It does what `regen-jax fit` does, in float64 whatever JAX's setting. Whatever should not be
    trusted gives an `EstimationWarning`, and is kept in the result's `warnings`.

        linear             y = c + Σθᵢuᵢ
        arx:NA,NB,NK       y[k] = Σaᵢy[k−i] + Σbⱼu[k−NK−j+1] + c
        tf:POLES[,ZEROS]   Y = (b₀sᵐ + … + bₘ)/(sⁿ + a₁sⁿ⁻¹ + … + aₙ) exp(−Ls) U

    With a `system`, an `equation` or an estimator that has a model, leave out `output`, `inputs`
    and `model`. The fit is then that of the simulated outputs, and needs no guess. It is on line
    instead with a `bandwidth`, a `state`, an `estimator` or an `Equation`, or if the equations
    cannot be simulated.

    Args:
        data: A DataFrame, a mapping from names to arrays, or what `read_log` gives; or a list of
            them, from experiments on one plant. A row with no number in a column that is in use is
            skipped, but an input that most rows lack keeps its latest value.
        output: The column to explain.
        inputs: The columns that explain it. With none, a dynamic model fits a free decay, or a tf
            model the response to a step that was not logged.
        time: A column of dates, durations or numbers: seconds, unless its name has a unit, as in
            `t (ms)`. An index of dates or durations serves too.
        time_unit: The unit of the numbers in `time`, whatever its name says: `"s"`, `"ms"`,
            `"days"` and so on. The results are in seconds.
        dt: The step, in seconds or as a duration, in place of `time`.
        model: One of the three above, such as `"arx:2,2,1"` or `"tf:2"`.
        estimator: An estimator or a preset's name. The default is `"robust"`, or with a `state`
            `"observer"` for a system that allows no regression. That, `"ekf"` and `"gpebo"`
            estimate a system's states too, which the result has in `observed`.
        intercept: Adds the constant c to a linear or arx model. A tf model has an offset anyway.
        from_rest: The plant was at rest at the first row, with zero input before it. A system's
            states then start from 0.
        bandwidth: Fixes the filter through which a tf model sees the data, in rad/s. Otherwise the
            model is refined off line, on the whole record. For an equation on line, one is
            otherwise chosen from the data, and the notes say which.
        hold: What the inputs of a tf model or a system do between rows: hold until the `"next"`,
            apply since the `"previous"`, or follow a `"linear"` path. The default is chosen from
            the data, or is `"next"` for tf with `bandwidth`. On line, see `Equation`.
        start: The first time to use, in the time's own form.
        stop: The last.
        state: An earlier result's `.state`, to go on from.
        equation: Text as for `system`, or an `Equation`.
        parameters: The unknowns of the text. The default is every name in it that is nothing else.
        delay: A tf model's dead time L in seconds, or `"auto"` to estimate it. A list, or a mapping
            from the inputs' names, gives each input its own.
        from_steady: The plant had settled by the first row, at that row's input.
        no_offset: The output settles at zero when the inputs are zero.
        fix: Known values by name: of parameters, of `"gain"` (`"gain[u]"` for one input of
            several), of a tf model's `"offset"`, or of a system's start, as `"x(0)"`.
        own_poles: Each input of a tf model has its own denominator.
        drift: Adds a term that grows evenly with time to the output of a linear or tf model.
        trial: A column whose value tells the experiments in one table apart.
        validate: Other data with the same columns, on which the fitted model is tried. `start` and
            `stop` do not apply to them.
        drop_outliers: Leaves out fault values and wild readings, and counts them.
        compare: Other models, to be fitted with the same options and listed beside this one.
        system: A `System`, its text, or a list of its lines. With text, a state or an output that
            has a column is measured, any other column is an input, and any other name is a
            parameter. `t` counts from each experiment's first row.
        weights: What multiplies the errors of a system's outputs: `"equal"`, or a number for each
            output, which is 1 if left out. By default each is divided by its own noise level.
        guess: Values to try first, by the name of a parameter or a start. None is needed. An
            observer starts from them.
        progress: Whether to show a bar during a system's search. By default a terminal or a
            notebook gets one after a second.

    Returns:
        The parameters with their standard errors, the gains and time constants, and the fit.

    Examples:
        >>> t = np.arange(100.0)
        >>> data = {"t": t, "u": np.ones(100), "y": 2 * (1 - np.exp(-t / 20))}
        >>> lag = rj.identify(data, output="y", inputs="u", time="t", model="tf:1", from_rest=True)
        >>> print(f"gain {lag.derived['gain']:.2f}, lag {lag.derived['time_constants'][0]:.1f} s")
        gain 2.00, lag 20.0 s
    """
    continued = state is not None
    arguments = locals()  # each field of `Options` is the variable of the same name
    chosen = {field.name: arguments[field.name] for field in fields(Options)}
    if output is None and model == "linear":  # the default, which an equation would refuse
        del chosen["model"]
    selection = RowSelection(time, in_seconds(dt), start, stop, trial, time_unit)
    fitted = fit_log(data, selection, Options(**chosen), state, validate)
    for finding in fitted.warnings:
        warn(finding)
    return fitted

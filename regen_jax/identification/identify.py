"""The Python entry point: from columns of measurements to a fitted model."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import jax

from ..core.errors import InputError, warn
from ..estimator import Estimator
from ..presets import preset
from .data.logged import Log, Selection, record_from_log
from .estimation import fit_record
from .results.fitted import FittedModel
from .results.state import ModelState
from .structure import make_model
from .transfer.filters import Hold


def identify(
    data: Any,
    *,
    output: Hashable,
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
) -> FittedModel:
    """Fit a static, ARX or transfer-function model to a measured record.

    `regen-jax fit` calls this. It computes in float64, whatever JAX's setting. Whatever should not
    be trusted gives an `EstimationWarning`, and is kept in the result's `warnings`.

        linear             y = c + Σθᵢuᵢ
        arx:NA,NB,NK       y[k] = Σaᵢy[k−i] + Σbⱼu[k−NK−j+1] + c
        tf:POLES[,ZEROS]   Y = (b₀sᵐ + … + bₘ)/(sⁿ + a₁sⁿ⁻¹ + … + aₙ) U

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
        from_rest: The plant was at rest at the first row, with zero input before it.
        bandwidth: Fixes the filter through which a tf model sees the data, in rad/s. Otherwise the
            model is refined off line, on the whole record.
        hold: What a tf model's inputs do between rows: hold until the `"next"`, apply since the
            `"previous"`, or follow a `"linear"` path. The default is chosen from the data, or is
            `"next"` with `bandwidth`.
        start: The first time to use, in the time's own form.
        stop: The last.
        state: An earlier result's `.state`, to go on from.

    Returns:
        The parameters with their standard errors, the gains and time constants, and the fit.

    Examples:
        >>> t = np.arange(100.0)
        >>> data = {"t": t, "u": np.ones(100), "y": 2 * (1 - np.exp(-t / 20))}
        >>> lag = rj.identify(data, output="y", inputs="u", time="t", model="tf:1", from_rest=True)
        >>> print(f"gain {lag.derived['gain']:.2f}, lag {lag.derived['time_constants'][0]:.1f} s")
        gain 2.00, lag 20.0 s
    """
    from .data.frames import record_from  # pandas is slow to load, and `import regen_jax` is not

    several = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    columns: Any = inputs if several else [inputs]
    notes: list[str] = []
    if isinstance(data, Log):
        clock, *limits = (None if value is None else str(value) for value in (time, start, stop))
        selection = Selection(str(output), [str(column) for column in columns], clock, dt)
        record = record_from_log(data, selection, limits[0], limits[1], notes.append)
    else:
        record = record_from(data, output, list(columns), time, dt, start, stop, notes.append)
    structure = make_model(
        model,
        record.input_names,
        timed=record.timed,
        intercept=bool(intercept),
        from_rest=bool(from_rest),
        bandwidth=bandwidth,
        hold=hold,
    )
    if estimator is None or isinstance(estimator, str):
        with jax.enable_x64(True):
            estimator = preset(estimator or "robust")
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an Estimator or a preset's name, not {estimator!r}")
    fitted = fit_record(record, structure, estimator, state)
    for message in fitted.warnings:
        warn(message)
    return dataclasses.replace(fitted, notes=(*notes, *fitted.notes))

"""Checking what a user gives an estimator: a regressor and an output, or signals by name."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.clock import MISSED_THREE_ROWS
from ...core.errors import InputError
from ...core.estimator import MODEL_TAKES_SIGNALS, SIGNALS_NEED_A_MODEL, AbstractEstimator
from ...core.limits import MAX_PARAMETERS, MAX_ROWS, checked_count
from ...core.model import AbstractModel
from ...core.numerics import is_traced
from ...records.columns import Numbers, as_numbers, as_samples, check_aligned
from .clock import array_module
from .state import Shape

CELL_TOO_LARGE = "a cell was taken for missing, as it would make the estimator's state overflow"
# Rows come in bunches if there are this many gaps, and those between last under this share of 1/λ.
_FEWEST_BUNCHES, _SHORT_BUNCH = 5, 0.5


def row_shape(estimator: AbstractEstimator, parameters: int | None, outputs: int) -> Shape:
    """Check the numbers of parameters and of outputs that a user gave."""
    if (model := estimator.model) is None:
        q = checked_count("parameters", parameters, MAX_PARAMETERS)
        return checked_count("outputs", outputs, MAX_PARAMETERS**2), q
    if parameters not in (None, len(model.parameters)):
        raise InputError(f"the model has {len(model.parameters)} parameters, not {parameters!r}")
    return 1, len(model.signals)


def checked_columns(
    estimator: AbstractEstimator, regressor: Any, output: Any, ts: Any
) -> tuple[Numbers, Numbers, tuple[str, ...] | None]:
    """The regressor, the output and the regressor's names. Signals go with an output of zeros."""
    if estimator.model is not None:
        signals = signal_columns(estimator.model, regressor, output, ts)
        return signals, np.zeros(len(signals), signals.dtype), None
    if output is None:
        raise InputError(SIGNALS_NEED_A_MODEL)
    check_aligned("the regressor, the output and ts", [regressor, output, ts])
    names = tuple(map(str, regressor.columns)) if hasattr(regressor, "columns") else None
    return *as_samples(regressor, output), names


def chosen_signals(model: AbstractModel, measured: Any, output: Any) -> list[Any]:
    """Pick the model's signals, in its order, from a mapping by name."""
    if output is not None or not hasattr(measured, "keys"):
        raise InputError(f"{MODEL_TAKES_SIGNALS}. This model's are {', '.join(model.signals)}")
    return model.chosen(measured)


def signal_columns(
    model: AbstractModel, measured: Any, output: Any = None, ts: Any = None
) -> Float[Numbers, "rows signals"]:
    """Stack the model's signals as the columns of one array."""
    chosen = chosen_signals(model, measured, output)
    check_aligned("the signals" if ts is None else "the signals and ts", [*chosen, ts])
    columns = [as_numbers(name, x) for name, x in zip(model.signals, chosen, strict=True)]
    columns = [x[:, 0] if x.shape[1:] == (1,) else x for x in columns]
    if any(x.ndim != 1 or x.shape != columns[0].shape for x in columns):
        shapes = ", ".join(f"{n} {x.shape}" for n, x in zip(model.signals, columns, strict=True))
        raise InputError(f"each signal needs one value a row, but the shapes are: {shapes}")
    checked_count("the number of rows", len(columns[0]), MAX_ROWS)
    return array_module(columns).stack(columns, axis=1)


def check_timed(model: AbstractModel, timed: bool, remedy: str) -> None:
    """Refuse an equation with derivatives if the rows have no times."""
    if model.order and not timed:
        raise InputError(f"an equation with derivatives needs the time: give {remedy}")


def check_not_bunched(model: AbstractModel, times: Float[Numbers, " rows"] | None) -> None:
    """Refuse times that come in bunches, as rounded stamps and those of packets do.

    The model's filter would take each step between bunches for a gap.
    """
    if times is None or is_traced(times, model) or not model.order or model.bandwidth is None:
        return
    times = np.asarray(times, float)
    if not (steps := np.diff(times[np.isfinite(times)])).size:
        return
    # Not `is_gap`: where rows share their times the usual step is 0, and any other is a gap.
    gaps = steps > MISSED_THREE_ROWS * np.median(steps)
    bunches, within = gaps.sum(), steps[~gaps].sum()
    if bunches >= _FEWEST_BUNCHES and float(model.bandwidth) * within <= _SHORT_BUNCH * bunches:
        raise InputError(
            "the rows come in bunches, or share their times, and the filter would start afresh at "
            f"each bunch. If the samples were evenly spaced, give {argument('dt')}"
        )

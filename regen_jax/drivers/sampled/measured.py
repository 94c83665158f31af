"""Measured signals, given by name to an estimator that has a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError, warn
from ...core.limits import MAX_ROWS, checked_count
from ...core.numerics import is_traced
from ...equations import Equation
from ...equations.samples import LONG_GAP
from ...estimator import MODEL_TAKES_SIGNALS
from ..columns import Numbers, as_numbers

# A first value is not 0 if it is this many times the noise, and this share of the signal's range.
_BEYOND_NOISE, _OF_THE_RANGE = 6.0, 0.02
_FIRST_ROWS = 200
# Rows come in bunches if there are this many gaps, and those between last under this share of 1/λ.
_FEWEST_BUNCHES, _SHORT_BUNCH = 5, 0.5


def chosen_signals(model: Equation, measured: Any, output: Any) -> list[Any]:
    if output is not None or not hasattr(measured, "keys"):
        raise InputError(f"{MODEL_TAKES_SIGNALS}. This model's are {', '.join(model.signals)}")
    return model.chosen(measured)


def signal_columns(model: Equation, measured: Any, output: Any) -> Float[Numbers, "rows signals"]:
    chosen = chosen_signals(model, measured, output)
    indexes = [column.index for column in chosen if hasattr(column, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("the signals have different indexes: align them first")
    columns = [as_numbers(name, x) for name, x in zip(model.signals, chosen, strict=True)]
    columns = [x[:, 0] if x.shape[1:] == (1,) else x for x in columns]
    if any(x.ndim != 1 or x.shape != columns[0].shape for x in columns):
        shapes = ", ".join(f"{n} {x.shape}" for n, x in zip(model.signals, columns, strict=True))
        raise InputError(f"each signal needs one value a row, but the shapes are: {shapes}")
    checked_count("the number of rows", len(columns[0]), MAX_ROWS)
    return (jnp if is_traced(columns) else np).stack(columns, axis=1)


def check_timed(model: Equation, timed: bool, remedy: str) -> None:
    if model.form.order and not timed:
        raise InputError(f"an equation with derivatives needs the time: give {remedy}")


def warn_unless_at_rest(model: Equation, signals: Float[Numbers, "rows signals"]) -> None:
    if not is_traced(signals) and (doubt := doubt_of_rest(model, np.asarray(signals, float))):
        warn(doubt)


def warn_of_bunches(model: Equation, times: Float[Numbers, " rows"] | None) -> None:
    known = times is not None and not is_traced(times, model)
    if known and (doubt := doubt_of_clock(model, np.asarray(times, float))):
        warn(doubt)


def doubt_of_clock(model: Equation, times: Float[np.ndarray, " rows"]) -> str | None:
    """Stamps that are rounded, or are those of packets, make every true step look like a gap."""
    steps = np.diff(times[np.isfinite(times)])
    if not (model.form.order and steps.size) or model.bandwidth is None:
        return None
    gaps = steps > LONG_GAP * np.median(steps)
    bunches, within = gaps.sum(), steps[~gaps].sum()
    if bunches < _FEWEST_BUNCHES or float(model.bandwidth) * within > _SHORT_BUNCH * bunches:
        return None
    return (
        "the rows come in bunches, or share their times. The filter starts afresh at each bunch, "
        f"so the estimates are wrong: if the samples were evenly spaced, give {argument('dt')}"
    )


def doubt_of_rest(model: Equation, signals: Float[np.ndarray, "rows signals"]) -> str | None:
    """From rest, a start away from 0 is taken for a jump, which spoils every estimate."""
    rows = signals[np.isfinite(signals).all(axis=1)]
    if not (model.from_rest and model.form.order) or len(rows) < 3:
        return None
    for name in model.form.outputs:
        values = rows[:, model.signals.index(name)]
        noise = np.diff(values[:_FIRST_ROWS], 2).std() / 6**0.5
        if abs(values[0]) > max(_BEYOND_NOISE * noise, _OF_THE_RANGE * np.ptp(values)):
            return (
                f"{argument('from_rest')} takes {name} to start from 0, but it starts at "
                f"{values[0]:.4g}, so the estimates are wrong: leave that out, or subtract the "
                "resting level"
            )
    return None

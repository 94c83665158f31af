"""Measured signals, given by name to an estimator that has a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.clock import MISSED_THREE_ROWS
from ...core.errors import InputError
from ...core.limits import MAX_ROWS, checked_count
from ...core.numerics import is_traced
from ...estimator import MODEL_TAKES_SIGNALS
from ...models import Equation
from ...records.columns import Numbers, as_numbers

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


def check_clock(model: Equation, times: Float[Numbers, " rows"] | None) -> None:
    """Stamps that are rounded, or are those of packets, make every true step look like a gap."""
    if times is None or is_traced(times, model) or not model.form.order or model.bandwidth is None:
        return
    times = np.asarray(times, float)
    if not (steps := np.diff(times[np.isfinite(times)])).size:
        return
    gaps = steps > MISSED_THREE_ROWS * np.median(steps)
    bunches, within = gaps.sum(), steps[~gaps].sum()
    if bunches >= _FEWEST_BUNCHES and float(model.bandwidth) * within <= _SHORT_BUNCH * bunches:
        raise InputError(
            "the rows come in bunches, or share their times, and the filter would start afresh at "
            f"each bunch. If the samples were evenly spaced, give {argument('dt')}"
        )

"""The figure of a sweep over a grid of knobs."""

import functools

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..drivers.studies.sweep import Sweep
from ..drivers.summaries import numbers
from .studies import shown_errors
from .style import (
    REFERENCE,
    Where,
    check_kind,
    draw_panels,
    line_style,
    literal,
    styled,
    symbol,
)

_MOST_LABELS = 12


@styled()
def sweep(sweep: Sweep, axes: Where = None) -> Figure:
    """Draw the RMS error against the first knob, with a curve for each setting of the others.

    Each of the first six parameters, and of an observer's first six states, gets a panel. A cross
    marks a point at which some runs failed, since the error there is that of the other runs alone.

    Args:
        sweep: What `sweep` gave.
        axes: Where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    check_kind(sweep, Sweep)
    shown = shown_errors(sweep.studies.flat[0])
    count, panels = len(shown), [functools.partial(_draw_errors, sweep, index) for index in shown]
    size = 6.5, 1 + 2.4 * count
    figure, drawn = draw_panels(axes, panels, size, lambda f: f.subplots(count, sharex=True))
    if 0 < len(drawn[0].get_legend_handles_labels()[1]) <= _MOST_LABELS:
        drawn[0].legend()
    drawn[-1].set_xlabel(literal(next(iter(sweep.knobs))))
    return figure


def _draw_errors(sweep: Sweep, parameter: int, axes: Axes) -> None:
    """Draw one parameter's RMS error against the first knob, with its bound."""
    (_, values), *others = sweep.knobs.items()
    places = _placed(axes, values)
    order = np.argsort(places)
    each = [study.errors()[parameter] for study in sweep.studies.flat]
    errors = np.reshape([one.rmse for one in each], sweep.studies.shape)
    for index, at in enumerate(np.ndindex(sweep.studies.shape[1:])):
        settings = zip(others, at, strict=True)
        label = literal("; ".join(f"{name} = {numbers(given[i])}" for (name, given), i in settings))
        axes.plot(places[order], errors[order, *at], marker=".", label=label, **line_style(index))
    if (failed := np.nonzero(sweep.failed))[0].size:
        axes.plot(places[failed[0]], errors[failed], "kx", label="some runs failed")
    study = min(sweep.studies.flat, key=lambda study: study.failed)
    bounds = np.reshape([one.bound for one in each], errors.shape)
    bound, clean = study.errors()[parameter].bound, bounds[sweep.failed == study.failed]
    if np.allclose(clean, bound, rtol=1e-3, atol=0, equal_nan=True):
        if 0 < bound < np.inf:
            axes.axhline(bound, label=study.bound_name, **REFERENCE)
    else:  # a design, such as the input's size, moves the bound too
        curves = axes.plot(places[order], bounds[order].reshape(len(order), -1), **REFERENCE)
        curves[0].set_label(study.bound_name)
    if (errors > 0).any():
        axes.set_yscale("log")
    theta = "$" + symbol(r"\theta", parameter, np.size(study.rmse)) + "$"
    axes.set_ylabel(f"RMS error of {theta if study.names is None else literal(each[0].name)}")


def _placed(axes: Axes, values: Float[np.ndarray, "points ..."]) -> Float[np.ndarray, " points"]:
    """Set up the x axis for a knob's values, and return their positions on it."""
    if values.ndim > 1:
        axes.set_xticks(range(len(values)), [numbers(value) for value in values])
        return np.arange(len(values), dtype=float)
    if values.min() > 0 and values.max() >= 10 * values.min():
        axes.set_xscale("log")
    return values

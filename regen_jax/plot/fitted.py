"""The figure of a fitted model: data and model, misfit, inputs, estimates and excitation."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import COLOURS, literal, styled

if TYPE_CHECKING:
    from ..identification import FittedModel

_MOST_PARAMETERS = 6
_MOST_INPUTS = 3
_MOST_POINTS = 4000  # more than the figure has pixels across
_EXCITATION_POINTS = 300
_SHOWN_SHARE = 0.85  # of the estimates; the first few may be wild, and would flatten the rest
_MEASURED = "#777777"


@styled()
def plot_fitted(fitted: "FittedModel") -> Figure:
    """The record and the model on the left; each estimate and the excitation on the right."""
    record = fitted.record
    shown = min(len(fitted.parameters), _MOST_PARAMETERS)
    inputs = min(len(record.input_names), _MOST_INPUTS)
    figure = Figure(figsize=(10, max(5.0, 1.25 * (shown + 1))))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    data = left.subplots(2 + inputs, sharex=True, height_ratios=[3] + [1] * (1 + inputs))
    estimates = right.subplots(shown + 1, sharex=True)

    _draw_output(data[0], data[1], fitted)
    for axes, name, column in zip(data[2:], record.input_names, record.inputs.T, strict=False):
        axes.plot(*_outline(record.times, column), color=COLOURS[2], linewidth=1)
        axes.set_ylabel(literal(name))
    for index in range(shown):
        _draw_estimate(estimates[index], fitted, index)
    _draw_excitation(estimates[-1], fitted, shown)

    some = f", the first {shown} of {len(fitted.parameters)}" * (shown < len(fitted.parameters))
    estimates[0].set_title(f"Estimates ± 2 standard errors{some}", loc="left")
    for axes in (data[-1], estimates[-1]):
        axes.set_xlabel("time (s)" if record.timed else "row")
    left.align_ylabels()
    right.align_ylabels()
    return figure


def _draw_output(axes: Axes, below: Axes, fitted: "FittedModel") -> None:
    record = fitted.record
    dots = {"color": _MEASURED, "marker": ".", "markersize": 3, "linestyle": ""}
    axes.plot(*_outline(record.times, record.output), label="measured", **dots)
    low, high = axes.get_ylim()
    label = "model" if fitted.dynamics is None else "model, free run"
    axes.plot(*_outline(record.times, fitted.predicted), color=COLOURS[1], label=label)
    reach = high - low  # a model that diverges should not hide the data
    axes.set_ylim(*np.clip(axes.get_ylim(), low - reach, high + reach))
    fit = f": fit {fitted.fit_percent:.4g}%" * bool(np.isfinite(fitted.fit_percent))
    axes.set_title(literal(fitted.model + fit), loc="left")
    axes.set_ylabel(literal(record.output_name))
    axes.legend(loc="best", frameon=True, framealpha=0.9, edgecolor="none")
    below.plot(*_outline(record.times, record.output - fitted.predicted), **dots)
    below.set_ylabel("misfit")


def _draw_estimate(axes: Axes, fitted: "FittedModel", index: int) -> None:
    history, colour = fitted.history, COLOURS[index]
    rows = _spaced(len(fitted.record), _MOST_POINTS)
    times, known = fitted.record.times[rows], history.identified[rows, index]
    values = np.where(known, history.values[rows, index], np.nan)
    band = 2 * np.nan_to_num(history.stderr[rows, index], nan=0.0, posinf=0.0)
    axes.set_ylabel(literal(fitted.parameters[index].name))
    if not np.isfinite(values).any():
        axes.text(0.5, 0.5, "not identified", ha="center", va="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    last = np.flatnonzero(np.isfinite(values))[-1]
    reach = max(2 * np.nanquantile(np.abs(values - values[last]), _SHOWN_SHARE), 4 * band[last])
    # An estimate whose error is wider than the axes would only scribble over them.
    values[(band > reach) & (np.arange(len(rows)) < last)] = np.nan
    axes.plot(times, values, color=colour, marker="o", markersize=3, markevery=[last])
    axes.fill_between(times, values - band, values + band, color=colour, alpha=0.2, linewidth=0)
    for time in fitted.restarts[:_EXCITATION_POINTS]:
        axes.axvline(time, color=_MEASURED, linestyle=":", linewidth=1)
    low, high = np.clip(axes.get_ylim(), values[last] - reach, values[last] + reach)
    if low < high:
        axes.set_ylim(low, high)


def _draw_excitation(axes: Axes, fitted: "FittedModel", shown: int) -> None:
    rows = _spaced(len(fitted.record), _EXCITATION_POINTS)
    shares = fitted.history.excitation(rows)
    for share, colour in zip(shares.T[:shown], COLOURS, strict=False):
        axes.plot(fitted.record.times[rows], 100 * share, color=colour)
    axes.set_ylabel("excitation\nso far (%)")


def _spaced(rows: int, most: int) -> Int[np.ndarray, " kept"]:
    return np.unique(np.linspace(rows - 1, 0, min(rows, most)).round().astype(int))


def _outline(
    times: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"]
) -> Sequence[Float[np.ndarray, " kept"]]:
    """The least and the greatest value in each stretch of a long column, so no peak is lost."""
    if len(values) <= _MOST_POINTS:
        return times, values
    lows, highs = np.nan_to_num(values, nan=np.inf), np.nan_to_num(values, nan=-np.inf)
    edges = np.linspace(0, len(values), _MOST_POINTS // 2 + 1).astype(int)
    extremes = [
        (begin + lows[begin:end].argmin(), begin + highs[begin:end].argmax())
        for begin, end in itertools.pairwise(edges)
    ]
    rows = np.unique(extremes)
    return times[rows], values[rows]

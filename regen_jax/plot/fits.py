"""The figure of a fit to samples, or of a model fitted to a record."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..drivers.sampled.fit import Fit
from ..drivers.summaries import parameter_names
from ..identification import FittedModel
from . import records
from .records import MOST_POINTS
from .states import draw_state
from .style import (
    COLOURS,
    GREY,
    MOST_PARAMETERS,
    Where,
    check_kind,
    draw_panels,
    drawable,
    is_whole_figure,
    literal,
    remark,
    styled,
)
from .systems import of_system

_MOST_INPUTS = 3
_EXCITATION_POINTS = 300
_SHOWN_SHARE = 0.85  # of the estimates; the first few may be wild, and would flatten the rest


class _Estimates(NamedTuple):
    names: Sequence[str]
    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows q"]
    stderr: Float[np.ndarray, "rows q"]
    identified: Bool[np.ndarray, "rows q"]
    restarted: Bool[np.ndarray, " rows"]


@styled()
def fit(fit: Fit | FittedModel, axes: Where = None) -> Figure:
    """Draw the estimates row by row, each within two standard errors, for up to six parameters.

    For a `Fit` there is a panel for each estimate, and for the first six names that an observer
    gives. For a `FittedModel` the panels are the measured output with the model's, their
    difference, up to three inputs, each estimate, and the share of the record's information on each
    parameter that has arrived so far. Then come the misfit's correlation with itself and with the
    inputs, and any validation. An estimate is dotted where it is not identified. Early estimates
    that lie far from the last may run off the axes.

    A system that was fitted by its output error has no estimates row by row. Its panels are up to
    six outputs, each beside its misfit, the same for any validation, up to four hidden states and
    four inputs, and the worst misfit's correlation with itself.

    Args:
        fit: What `fit` or `identify` gave.
        axes: Where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    check_kind(fit, Fit, FittedModel)
    if isinstance(fit, Fit):
        return _of_samples(fit, axes)
    return of_system(fit, axes) if fit.solution or fit.observation else _of_model(fit, axes)


def _of_samples(fit: Fit, where: Where) -> Figure:
    if fit.ok.ndim:
        raise InputError("this is a batch of fits, from vmap: draw them one by one")
    rows = len(fit.theta)
    values, stderr, known = (
        np.reshape(x, (rows, x[0].size)) for x in (fit.theta, fit.stderr, fit.identified)
    )
    names = fit.names or parameter_names(values.shape[1])
    estimates = _Estimates(names, np.arange(rows), values, stderr, known, np.asarray(fit.restarted))
    count = min(len(names), MOST_PARAMETERS)
    panels = [functools.partial(_draw_estimate, estimates, index) for index in range(count)]
    # A constant of the text has no error, and nothing to show.
    shown = [x for x in fit.state.observed if np.any(fit.observed_stderr[x])][:MOST_PARAMETERS]
    panels += [functools.partial(draw_state, fit, estimates.times, name) for name in shown]
    size = 6.5, 1.4 + 1.3 * len(panels)
    figure, drawn = draw_panels(where, panels, size, lambda f: f.subplots(len(panels), sharex=True))
    drawn[-1].set_xlabel("row")
    return figure


def _of_model(fitted: FittedModel, where: Where) -> Figure:
    record, history = fitted.record, fitted.history
    names = [parameter.name for parameter in fitted.parameters]
    estimates = _Estimates(
        names, record.times, history.values, history.stderr, history.identified, history.restarted
    )
    shown, inputs = min(len(names), MOST_PARAMETERS), min(len(record.input_names), _MOST_INPUTS)
    title = records.with_fit(fitted.model, fitted.fit_percent)
    label = "model" if fitted.dynamics is None else "model, free run"
    signals = [*zip(record.input_names, record.inputs.T, strict=True)]
    panels = [
        functools.partial(records.draw_output, record, fitted.predicted, title, label),
        functools.partial(records.draw_misfit, record, fitted.predicted),
        *(functools.partial(records.draw_signal, record, *one) for one in signals[:inputs]),
        *(functools.partial(_draw_estimate, estimates, index) for index in range(shown)),
        functools.partial(_draw_excitation, fitted, shown),
        functools.partial(records.draw_autocorrelation, record, fitted.predicted),
    ]
    if inputs:
        panels.append(functools.partial(records.draw_correlation, record, fitted.predicted, inputs))
    heights = [max(5.0, 1.25 * (shown + 1)), 2.0]
    if other := fitted.validation:
        title = records.with_fit("Validation, on other data", other.fit_percent)
        panels.append(
            functools.partial(records.draw_output, other.record, other.predicted, title, label)
        )
        heights.append(2.6)

    def arranged(figure: Figure) -> list[Axes]:
        top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        left, right = top.subfigures(1, 2, squeeze=False)[0]
        data = left.subplots(2 + inputs, sharex=True, height_ratios=[3] + [1] * (1 + inputs))
        results = right.subplots(shown + 1, sharex=True)
        left.align_ylabels()
        right.align_ylabels()
        correlations = below[0].subplots(1, 2 if inputs else 1, squeeze=False)[0]
        return [*data, *results, *correlations, *(row.subplots() for row in below[1:])]

    figure, drawn = draw_panels(where, panels, (10, sum(heights)), arranged)
    lowest = [min(2 + inputs + shown, len(drawn) - 1)]  # of each column of panels that share a time
    if is_whole_figure(where):
        lowest.append(1 + inputs)
    if other and len(drawn) == len(panels):
        lowest.append(-1)
    for last in lowest:
        drawn[last].set_xlabel("time (s)" if record.timed else "row")
    return figure


def _draw_estimate(estimates: _Estimates, index: int, axes: Axes) -> None:
    """Draw one parameter's estimate row by row, scaled to show where it ends."""
    rows, colour = _spaced(len(estimates.times), MOST_POINTS), COLOURS[index]
    times, known = estimates.times[rows], estimates.identified[rows, index]
    values, band = drawable(estimates.values[rows, index]), 2 * estimates.stderr[rows, index]
    values[np.isinf(band)] = np.nan  # the data say nothing yet
    band = np.nan_to_num(band)
    axes.update_datalim([(times[0], 0), (times[-1], 0)], updatey=False)
    axes.autoscale(axis="x")
    axes.set_ylabel(literal(estimates.names[index]))
    if index == 0:
        count = len(estimates.names)
        some = f", the first {MOST_PARAMETERS} of {count}" if count > MOST_PARAMETERS else ""
        axes.set_title(f"Estimates ± 2 standard errors{some}", loc="left")

    if not known[-1]:
        remark(axes, "not identified at the end")
    if not np.isfinite(values).any():
        axes.set_yticks([])
        return
    last = np.flatnonzero(np.isfinite(values))[-1]
    reach = max(2 * np.nanquantile(np.abs(values - values[last]), _SHOWN_SHARE), 4 * band[last])
    # An estimate whose error is wider than the axes would only scribble over them.
    values[band > reach] = np.nan
    sure = np.where(known, values, np.nan)
    axes.plot(times, sure, color=colour, marker="o", markersize=3, markevery=[-1])
    axes.plot(times, values, color=colour, linestyle=":", linewidth=1)
    axes.fill_between(times, sure - band, sure + band, color=colour, alpha=0.2, linewidth=0)
    for time in estimates.times[estimates.restarted][:_EXCITATION_POINTS]:
        axes.axvline(time, color=GREY, linestyle=":", linewidth=1)
    low, high = np.clip(axes.get_ylim(), values[last] - reach, values[last] + reach)
    if low < high:
        axes.set_ylim(low, high)


def _draw_excitation(fitted: FittedModel, shown: int, axes: Axes) -> None:
    """Draw the share of the information on each parameter that has arrived by each time."""
    rows = _spaced(len(fitted.record), _EXCITATION_POINTS)
    shares = fitted.history.excitation(rows)
    for share, colour in zip(shares.T[:shown], COLOURS, strict=False):
        axes.plot(fitted.record.times[rows], 100 * share, color=colour)
    axes.set_ylabel("excitation\nso far (%)")


def _spaced(rows: int, most: int) -> Int[np.ndarray, " kept"]:
    """At most so many evenly spaced row numbers, of which one is the last."""
    return np.unique(np.linspace(rows - 1, 0, min(rows, most)).round().astype(int))

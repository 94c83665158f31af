"""Figures of studies and of tuning."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..drivers.studies.study import Study
from ..drivers.studies.tuning.tune import Tuning
from .style import COLOURS, literal, styled

_MOST_PARAMETERS = 6


def _errors(over_time: Axes, final: Axes, studies: Mapping[str, Study], parameter: int) -> None:
    for colour, (name, study) in zip(cycle(COLOURS), studies.items()):
        assert study.bands is not None and study.ts is not None
        low, median, high = study.bands.reshape(3, study.ts.size, -1)[..., parameter]
        errors = np.sort(np.abs(study.error.reshape(study.runs, -1)[study.ok, parameter]))
        label = literal(name) + (f" ({study.failed:,} failed)" if study.failed else "")
        over_time.plot(study.ts, median, color=colour, label=label)
        over_time.fill_between(study.ts, low, high, color=colour, alpha=0.15, linewidth=0)
        if errors.size:
            shares = np.linspace(0, 1, 1001)
            final.plot(np.quantile(errors, shares), shares, color=colour)
            if errors[-1] > 0:
                over_time.set_yscale("log")
                final.set_xscale("log")
    first = next(iter(studies.values()))
    bound, count = np.ravel(first.bound)[parameter], np.size(first.bound)
    if 0 < bound < np.inf:
        style = {"color": "black", "linestyle": "--", "linewidth": 0.9}
        over_time.axhline(bound, label="least-squares bound at the end (RMS)", **style)
    index = f"_{{{parameter + 1}}}" if count > 1 else ""
    error = rf"$|\hat\theta{index} - \theta{index}|$"
    over_time.set(xlabel="time (s)", ylabel=error, xlim=(0, first.t1))
    final.set(xlabel=f"{error} at the end", ylabel="share of runs below", ylim=(0, 1))
    if parameter == 0:
        over_time.set_title("Median, and 5% to 95% of runs")
        final.set_title("Final errors")


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


@styled()
def study_figure(title: str, studies: Mapping[str, Study]) -> Figure:
    rows = min(np.size(next(iter(studies.values())).bound), _MOST_PARAMETERS)
    figure = Figure(figsize=(7.2, 1 + 2.3 * rows))
    grid = figure.subplots(rows, 2, squeeze=False)
    for parameter, (over_time, final) in enumerate(grid):
        _errors(over_time, final, studies, parameter)
    _legend(figure, grid[0, 0])
    figure.suptitle(literal(title))
    return figure


@styled()
def tuning_figure(title: str, tuning: Tuning, studies: Mapping[str, Study]) -> Figure:
    figure = Figure(figsize=(10, 3.3))
    descent, over_time, final = figure.subplots(1, 3)
    descent.plot(tuning.losses, color=COLOURS[-1], linewidth=0.8, label="fresh batches")
    checks = tuning.validation_steps, tuning.validation_losses
    descent.plot(*checks, "o-", color="black", markersize=3, label="validation runs")
    scale = "log" if np.nanmin(tuning.validation_losses) > 0 else "linear"
    descent.set(title="Tuning", xlabel="step", ylabel="loss", yscale=scale)
    descent.legend()
    _errors(over_time, final, studies, 0)
    _legend(figure, over_time)
    figure.suptitle(literal(title))
    return figure

"""Figures of Monte Carlo studies, alone or side by side."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..core.errors import InputError
from ..drivers.studies.study import Study
from .style import (
    MOST_PARAMETERS,
    Where,
    check_kind,
    draw_panels,
    is_whole_figure,
    line_style,
    literal,
    styled,
    symbol,
)

_MOST_FILLED = 2  # more translucent bands than this blend into colours that belong to none


def study(study: Study, axes: Where = None) -> Figure:
    """Draw one Monte Carlo study, with the panels of `comparison`.

    Args:
        study: What `monte_carlo` gave. With `quantiles`, the error over time is drawn too.
        axes: Where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    return comparison({"": study}, axes)


@styled()
def comparison(studies: Mapping[str, Study], axes: Where = None) -> Figure:
    """Draw several studies together, each in its own colour.

    Each of the first six parameters, and of an observer's first six states, gets a row of panels:
    the error over time, if the studies were made with `quantiles`; the distribution of the final
    errors; and their RMS value beside the bound. Failed runs are left out, and counted in the
    legend. Later curves are thinner, so that one which lies on another does not hide it.

    Args:
        studies: Each study under its label, such as `{"paper": first, "robust": second}`.
        axes: Where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    if not isinstance(studies, Mapping) or not studies:
        raise InputError('studies must map labels to studies, such as {"robust": study}')
    for one in studies.values():
        check_kind(one, Study)
    counts = {np.size(one.rmse) for one in studies.values()}
    if len(counts) > 1:
        raise InputError(f"the studies must have equally many parameters, not {sorted(counts)}")
    grid = [error_panels(studies, index) for index in shown_errors(*studies.values())]
    rows, columns = len(grid), len(grid[0])
    panels = [panel for row in grid for panel in row]
    size = 3.4 * columns, 1 + 2.3 * rows
    figure, drawn = draw_panels(axes, panels, size, lambda figure: figure.subplots(rows, columns))
    add_legend(figure if is_whole_figure(axes) else drawn[0], studies)
    return figure


def shown_errors(first: Study, *others: Study) -> list[int]:
    """The places in `errors()` to draw: parameters, and states if all the studies have the same."""
    count, alike = np.size(first.rmse), all(x.states == first.states for x in others)
    states = range(count, count + len(first.states) * alike)
    if not (shown := [*range(count)[:MOST_PARAMETERS], *states[:MOST_PARAMETERS]]):
        raise InputError("there is no error to draw: no parameter, and no state that all have")
    return shown


def error_panels(studies: Mapping[str, Study], parameter: int) -> list[Callable[[Axes], None]]:
    """The functions that each draw one panel of an entry of `errors()`, given the axes."""
    panels = [_draw_final_errors, _draw_rms_errors]
    if any(study.bands is not None for study in studies.values()):
        panels.insert(0, _draw_over_time)
    return [functools.partial(panel, studies, parameter) for panel in panels]


def add_legend(owner: Figure | Axes, studies: Mapping[str, Study]) -> None:
    """Give the figure or axes a legend of the studies, with their numbers of failed runs."""
    labels = [
        literal(str(name)) + (f" ({study.failed:,} failed)" if study.failed else "")
        for name, study in studies.items()
    ]
    lines = [Line2D([], [], **line_style(index)) for index in range(len(labels))]
    if any(labels) and isinstance(owner, Figure):
        owner.legend(lines, labels, loc="outside lower center", ncols=5)
    elif any(labels):
        owner.legend(lines, labels)


def _draw_over_time(studies: Mapping[str, Study], parameter: int, axes: Axes) -> None:
    described = set()
    for index, study in enumerate(studies.values()):
        curves = study.errors()[parameter].bands
        if curves is None or study.ts is None or study.quantiles is None:
            continue
        levels, style = study.quantiles, line_style(index)
        low, middle, high = levels.argmin(), np.abs(levels - 0.5).argmin(), levels.argmax()
        axes.plot(study.ts, curves[middle], linewidth=_width(index, len(studies)), **style)
        for edge in {low, high} - {middle}:
            axes.plot(study.ts, curves[edge], color=style["color"], linewidth=0.8, linestyle=":")
        if len(studies) <= _MOST_FILLED:
            band = study.ts, curves[low], curves[high]
            axes.fill_between(*band, color=style["color"], alpha=0.1, linewidth=0)
        if (curves > 0).any():
            axes.set_yscale("log")
        edges = " and ".join(f"{100 * levels[i]:g}%" for i in sorted({low, high} - {middle}))
        line = "Median" if levels[middle] == 0.5 else f"{100 * levels[middle]:g}% quantile"
        described.add(f"{line}; dotted: {edges}" if edges else line)
    axes.set(xlabel="time (s)", ylabel=_error_label(studies, parameter))
    axes.margins(x=0)
    if parameter == 0:
        axes.set_title(described.pop() if len(described) == 1 else "Quantiles")


def _draw_final_errors(studies: Mapping[str, Study], parameter: int, axes: Axes) -> None:
    shares = np.linspace(0, 1, 1001)
    for index, study in enumerate(studies.values()):
        errors = np.abs(study.errors()[parameter].final[study.ok])
        if errors.size:
            width = _width(index, len(studies))
            axes.plot(np.quantile(errors, shares), shares, linewidth=width, **line_style(index))
        if errors.any():
            axes.set_xscale("log")
    label = f"{_error_label(studies, parameter)} at the end"
    axes.set(xlabel=label, ylabel="share of runs below", ylim=(0, 1))
    if parameter == 0:
        axes.set_title("Final errors")


def _draw_rms_errors(studies: Mapping[str, Study], parameter: int, axes: Axes) -> None:
    """Draw each study's RMS error beside its bound, which holds for no other panel's figures."""
    each = [study.errors()[parameter] for study in studies.values()]
    errors, bounds = np.array([(x.rmse, x.bound) for x in each]).T
    places = np.arange(len(studies))
    for index in places[np.isfinite(errors)]:
        axes.plot(errors[index], index, "o", color=line_style(index)["color"])
        where = errors[index], index
        above = {"xytext": (0, 10), "textcoords": "offset points", "ha": "center"}
        axes.annotate(f"{errors[index]:.3g}", where, **above)
    known = np.isfinite(bounds) & (bounds > 0)
    axes.scatter(bounds[known], places[known], s=120, marker="|", color="black", zorder=3)
    shown = np.append(errors[np.isfinite(errors)], bounds[known])
    if shown.size and shown.min() > 0 and shown.max() > 10 * shown.min():
        axes.set(xscale="log", xlim=(shown.min() / 2, shown.max() * 2))
    elif shown.any():
        axes.set_xlim(0, 1.2 * shown.max())
    axes.set_yticks(places, [literal(str(name)) for name in studies])
    axes.set(xlabel=f"RMS of {_error_label(studies, parameter)} at the end")
    axes.set_ylim(len(studies) - 0.4, -0.7)
    if parameter == 0:
        tick = next(iter(studies.values())).bound_name
        axes.set_title(f"RMS error; tick: {tick}" if known.any() else "RMS error")


def _width(index: int, count: int) -> float:
    """The width of a study's curves. Later ones are thinner, so that none hides another."""
    return 1.2 + 2.4 * (count - 1 - index) / max(count, 3)


def _error_label(studies: Mapping[str, Study], parameter: int) -> str:
    if (study := next(iter(studies.values()))).states:
        return f"|error| in {literal(study.errors()[parameter].name)}"
    theta = symbol(r"\theta", parameter, np.size(study.rmse))
    return rf"$|\hat{theta} - {theta}|$"

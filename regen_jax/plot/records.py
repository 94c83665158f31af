"""The panels that show a record, a model's output on it, and what is left over."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..records.record import Record
from .style import COLOURS, GREY, literal, remark

MOST_POINTS = 4000  # more than the figure has pixels across
_TITLE_WIDTH = 60
_MOST_LAGS = 60
_MOST_TRIALS_MARKED = 50
_FEW_READINGS = 100  # these get larger dots
_BAND: Any = {"alpha": 0.15, "linewidth": 0}

Column = Float[np.ndarray, " rows"]


def with_fit(title: str, fit_percent: float) -> str:
    return f"{title}: fit {fit_percent:.4g}%" if np.isfinite(fit_percent) else title


def draw_output(record: Record, predicted: Column, title: str, label: str, axes: Axes) -> None:
    """Draw the measured output as dots, and the model's as a line with this label."""
    axes.plot(*_outline(record, record.output), label="measured", **_dots(record))
    low, high = axes.get_ylim()
    axes.plot(*_outline(record, predicted), color="black", linewidth=0.9, label=label)
    reach = high - low  # a model that diverges should not hide the data
    axes.set_ylim(*np.clip(axes.get_ylim(), low - reach, high + reach))
    for first in record.starts[1:_MOST_TRIALS_MARKED]:
        axes.axvline(float(record.times[first]), color=GREY, linestyle=":", linewidth=1)
    axes.set_title(literal(textwrap.fill(title, _TITLE_WIDTH, max_lines=3)), loc="left")
    axes.set_ylabel(literal(record.output_name))
    axes.legend(loc="best")


def draw_misfit(record: Record, predicted: Column, axes: Axes) -> None:
    axes.plot(*_outline(record, record.output - predicted), **_dots(record))
    axes.set_ylabel("misfit")


def draw_signal(record: Record, name: str, values: Column, axes: Axes, colour: str = GREY) -> None:
    axes.plot(*_outline(record, values), color=colour, linewidth=1)
    axes.set_ylabel(literal(name))


def draw_autocorrelation(record: Record, predicted: Column, axes: Axes) -> None:
    """Draw the misfit's correlation with itself, over the band that white noise stays in."""
    misfit, _ = _known(record, predicted)
    if _framed(axes, "Correlation of the misfit with itself", misfit):
        lags, values = _correlation(misfit, misfit)
        axes.axhspan(*np.array([-2, 2]) / np.sqrt(len(misfit)), color=GREY, **_BAND)
        axes.plot(lags[lags > 0], values[lags > 0], color="black", marker=".", linewidth=0.6)


def draw_correlation(record: Record, predicted: Column, count: int, axes: Axes) -> None:
    """Draw the misfit's correlation with each of the first `count` inputs.

    At positive lags it shows dynamics that the model lacks, and at negative ones feedback.
    """
    misfit, inputs = _known(record, predicted)
    if not _framed(axes, "…and with the earlier input", misfit):
        return
    own = _correlation(misfit, misfit)[1]
    for input_, name, colour in zip(inputs.T[:count], record.input_names, COLOURS, strict=False):
        # Bartlett's formula: two slow signals go together by chance more than white ones do.
        chance = 2 * np.sqrt(max(float(own @ _correlation(input_, input_)[1]), 1.0) / len(misfit))
        axes.axhspan(-chance, chance, color=colour, **_BAND)
        axes.plot(*_correlation(misfit, input_), color=colour, linewidth=1, label=literal(name))
    axes.legend(axes.lines, [str(line.get_label()) for line in axes.lines], loc="best")


def _dots(record: Record) -> dict[str, Any]:
    size = 7 if np.isfinite(record.output).sum() <= _FEW_READINGS else 3
    return {"color": GREY, "marker": ".", "markersize": size, "linestyle": ""}


def _known(record: Record, predicted: Column) -> tuple[Column, Float[np.ndarray, "rows inputs"]]:
    """The misfit and the inputs, in the rows that have both."""
    rows = record.complete & np.isfinite(predicted)
    return (record.output - predicted)[rows], record.inputs[rows]


def _framed(axes: Axes, title: str, misfit: Column) -> bool:
    """Label a panel of correlations, and say whether there is a misfit to draw in it."""
    axes.set_title(title, loc="left")
    axes.set_xlabel("lag (rows); shaded: what chance gives")
    if len(misfit) < 4 or misfit.min() == misfit.max():
        remark(axes, "no misfit to show")
        return False
    return True


def _correlation(later: Column, earlier: Column) -> tuple[np.ndarray, Float[np.ndarray, " lags"]]:
    """Lags of either sign, and the correlation of `later` with `earlier` so many rows before."""

    def normalised(column: Column) -> Column:
        column = column / (np.abs(column).max() or 1.0)
        return (column - column.mean()) / (np.linalg.norm(column - column.mean()) or 1.0)

    most = min(_MOST_LAGS, len(later) // 4)
    sums = np.correlate(np.pad(normalised(later), most), normalised(earlier), "valid")
    return np.arange(-most, most + 1), sums


def _outline(record: Record, values: Column) -> Sequence[Float[np.ndarray, " kept"]]:
    """The times and values to draw. Of a long column, they are each stretch's two extremes."""
    # A blank between the trials keeps a line from joining them.
    times, values = (np.insert(x, record.starts[1:], np.nan) for x in (record.times, values))
    if len(values) <= MOST_POINTS:
        return times, values
    lows, highs = np.nan_to_num(values, nan=np.inf), np.nan_to_num(values, nan=-np.inf)
    edges = np.linspace(0, len(values), MOST_POINTS // 2 + 1).astype(int)
    extremes = [
        (begin + lows[begin:end].argmin(), begin + highs[begin:end].argmax())
        for begin, end in itertools.pairwise(edges)
    ]
    rows = np.unique(extremes)
    return times[rows], values[rows]

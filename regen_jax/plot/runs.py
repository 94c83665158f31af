"""The figure of one simulated run."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..drivers.simulation.run import Run
from ..systems.plant import INPUT
from .states import draw_state
from .style import (
    MOST_PARAMETERS,
    REFERENCE,
    Where,
    check_kind,
    draw_panels,
    drawable,
    line_style,
    literal,
    remark,
    styled,
    symbol,
)

_ESTIMATE = "estimate"  # tags a curve, so that a later run on the same axes takes the next colour
# Early estimates are cut off this far from the middle of the later ones, in units of their range.
_FARTHEST = 2
_MOST_LABELS = 8

Times = Float[np.ndarray, " times"]
Curves = Float[np.ndarray, "times q"]


@styled()
def run(run: Run, axes: Where = None, *, regressor: Any = None, label: str | None = None) -> Figure:
    """Draw one run. The panels are θ̂ with the truth, the error, and the regressor if it is given.

    An observer's first six states follow, each within two standard errors and with its truth. One
    is dotted where the sensors have not revealed it. Last come a plant's measurements and input.

    To compare runs, draw each on the same axes, with a `label`. Each gets its own colours.

    Args:
        run: What `simulate` or `replay` gave.
        axes: Where to draw. The default is a new figure.
        regressor: ψ, as the problem's `regressor` or as its values at `run.ts`.
        label: The run's name in the legend.

    Returns:
        The figure.

    Examples:
        >>> problem = rj.Problem(rj.signals.Exponential(0.5), theta=-5.0)
        >>> run = rj.simulate(rj.preset("paper"), problem, t1=30.0, dt=0.01)
        >>> rj.plot.run(run, regressor=problem.regressor).savefig("run.png")
    """
    check_kind(run, Run)
    if run.status.ndim:
        raise InputError("this is a batch of runs, from vmap: draw them one by one")
    ts = np.asarray(run.ts)
    theta, truth = (drawable(x).reshape(ts.size, x[0].size) for x in (run.theta, run.truth))
    panels = [
        lambda axes: _draw_estimates(axes, run, theta, truth, label),
        lambda axes: _draw_errors(axes, ts, np.abs(theta - truth)),
    ]
    panels = panels if theta.size else []
    panels += [functools.partial(draw_state, run, ts, x) for x in run.states[:MOST_PARAMETERS]]
    if regressor is not None:
        psi = np.asarray(regressor(ts) if callable(regressor) else regressor)
        if psi.shape[:1] != ts.shape:
            raise InputError(f"regressor must have a row for each of the run's {ts.size} times")
        panels.append(lambda axes: _draw_regressor(axes, ts, psi))
    if run.measured is not None:
        sensed = {name: x for name, x in run.measured.items() if name != INPUT}
        panels.append(lambda axes: _draw_signals(axes, ts, sensed, "measured"))
        if INPUT in run.measured:
            panels.append(lambda axes: _draw_signals(axes, ts, {INPUT: run.input}, "input"))
    size = 7.2, max(min(2.0 * len(panels), 7.2), 1.4 * len(panels)) + 0.4
    figure, drawn = draw_panels(axes, panels, size, lambda f: f.subplots(len(panels), sharex=True))
    for panel in drawn:
        panel.margins(x=0)
    drawn[-1].set_xlabel("time (s)")
    return figure


def _draw_estimates(axes: Axes, run: Run, theta: Curves, truth: Curves, label: str | None) -> None:
    count, earlier = len(theta.T), _estimates_on(axes)
    view = axes.get_ylim() if earlier else ()
    for index, (column, true) in enumerate(zip(theta.T, truth.T, strict=True)):
        name = "$" + symbol(r"\hat\theta", index, count) + "$"
        name = literal(run.names[index]) if run.names else name
        if label is not None:
            name = f"{literal(label)}: {name}" if count > 1 else literal(label)
        style = line_style(earlier + index)
        axes.plot(run.ts, column, label=name, gid=_ESTIMATE, **style)
        axes.plot(run.ts, true, **REFERENCE | ({"color": style["color"]} if count > 1 else {}))
    if not earlier:
        axes.plot([], [], label="truth", **REFERENCE)
    _limit_view(axes, theta, np.concatenate([truth.ravel(), [0], view]))
    axes.set_ylabel("estimate")
    if earlier + count <= _MOST_LABELS:
        axes.legend(ncols=5)


def _limit_view(axes: Axes, theta: Curves, always: Float[np.ndarray, " n"]) -> None:
    """Set the y limits to show `always`, and all estimates but early ones that dwarf the rest."""
    settled = np.concatenate([theta[len(theta) // 10 :].ravel(), always])
    low, high = np.nanmin(settled), np.nanmax(settled)
    far = np.abs(theta - (low + high) / 2) > _FARTHEST * (high - low)
    shown = np.concatenate([theta[~far], settled])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if low < high:
        axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
        if far.any():
            remark(axes, f"cut off: early estimates reach {max(theta[far], key=abs):.3g}")


def _estimates_on(axes: Axes) -> int:
    """Count the curves that earlier runs have drawn on these axes."""
    return sum(line.get_gid() == _ESTIMATE for line in axes.lines)


def _draw_errors(axes: Axes, ts: Times, errors: Curves) -> None:
    shown = np.where(errors > 0, errors, np.nan)
    for index, column in enumerate(shown.T, _estimates_on(axes)):
        axes.plot(ts, column, gid=_ESTIMATE, **line_style(index))
    if np.isfinite(shown).any():
        axes.set_yscale("log")
    axes.set_ylabel(r"$|\hat\theta - \theta|$")


def _draw_regressor(axes: Axes, ts: Times, psi: Float[np.ndarray, "times ..."]) -> None:
    count = psi.shape[-1] if psi.ndim > 1 else 1
    for index in range(count):
        axes.plot(ts, psi.reshape(ts.size, -1, count)[..., index], **line_style(index))
    axes.set_ylabel(r"regressor $\psi$")


def _draw_signals(axes: Axes, ts: Times, signals: dict[str, Any], title: str) -> None:
    columns = {
        f"{name}{number}" if values.size > ts.size else name: column
        for name, values in signals.items()
        for number, column in enumerate(drawable(values).reshape(ts.size, -1).T, 1)
    }
    for index, (name, column) in enumerate(columns.items()):
        axes.plot(ts, column, label=literal(name), **line_style(index))
    if 0 < len(columns) <= _MOST_LABELS:
        axes.legend(ncols=4)
    axes.set_ylabel(title)

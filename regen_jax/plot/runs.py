"""The figure of one simulated run."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..drivers.simulation.run import Run
from .style import REFERENCE, Where, check_kind, draw_panels, line_style, styled, symbol

_LARGEST = 1e100  # Matplotlib's ticks overflow on a run that has diverged further
_MOST_LABELS = 8


@styled()
def run(run: Run, axes: Where = None, *, regressor: Any = None) -> Figure:
    """Draw one run. The panels are θ̂ with the truth, the error, and the regressor if it is given.

    Args:
        run: What `simulate` or `replay` gave.
        axes: Where to draw. The default is a new figure.
        regressor: ψ, as the problem's `regressor` or as its values at `run.ts`.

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
    theta, truth = (np.reshape(x, (ts.size, -1)) for x in (run.theta, run.truth))
    panels = [
        lambda axes: _draw_estimates(axes, ts, theta, truth),
        lambda axes: _draw_errors(axes, ts, np.abs(theta - truth)),
    ]
    if regressor is not None:
        psi = np.asarray(regressor(ts) if callable(regressor) else regressor)
        if psi.shape[:1] != ts.shape:
            raise InputError(f"regressor must have a row for each of the run's {ts.size} times")
        panels.append(lambda axes: _draw_regressor(axes, ts, psi))
    size = 7.2, 2.0 * len(panels) + 0.4
    figure, drawn = draw_panels(axes, panels, size, lambda f: f.subplots(len(panels), sharex=True))
    drawn[-1].set_xlabel("time (s)")
    return figure


def _draw_estimates(
    axes: Axes,
    ts: Float[np.ndarray, " times"],
    theta: Float[np.ndarray, "times q"],
    truth: Float[np.ndarray, "times q"],
) -> None:
    theta = np.where(np.abs(theta) < _LARGEST, theta, np.nan)
    for index, column in enumerate(theta.T):
        label = symbol(r"\hat\theta", index, len(theta.T))
        axes.plot(ts, column, label=f"${label}$", **line_style(index))
    axes.plot(ts, truth, **REFERENCE)[0].set_label("truth")
    # The first estimates from a few noisy samples can dwarf all the rest.
    settled = np.concatenate([theta[ts.size // 10 :].ravel(), truth.ravel(), [0]])
    low, high = settled[np.isfinite(settled)].min(), settled[np.isfinite(settled)].max()
    if low < high:
        axes.set_ylim(low - (high - low) / 5, high + (high - low) / 5)
    axes.set_ylabel("estimate")
    axes.margins(x=0)
    if len(theta.T) <= _MOST_LABELS:
        axes.legend(ncols=5)


def _draw_errors(
    axes: Axes, ts: Float[np.ndarray, " times"], errors: Float[np.ndarray, "times q"]
) -> None:
    shown = np.where((errors > 0) & (errors < _LARGEST), errors, np.nan)
    for index, column in enumerate(shown.T):
        axes.plot(ts, column, **line_style(index))
    if np.isfinite(shown).any():
        axes.set_yscale("log")
    axes.set_ylabel(r"$|\hat\theta - \theta|$")
    axes.margins(x=0)


def _draw_regressor(
    axes: Axes, ts: Float[np.ndarray, " times"], psi: Float[np.ndarray, "times ..."]
) -> None:
    count = psi.shape[-1] if psi.ndim > 1 else 1
    for index in range(count):
        axes.plot(ts, psi.reshape(ts.size, -1, count)[..., index], **line_style(index))
    axes.set_ylabel(r"regressor $\psi$")
    axes.margins(x=0)

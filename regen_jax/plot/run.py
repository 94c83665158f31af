"""Figures of single runs: the paper's five, and that of any simulation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..drivers.simulation.run import Run
from .style import COLOURS, literal, styled

_TRUTH = {"color": "black", "linestyle": "--", "linewidth": 0.9}


def _panel(axes: Axes, title: str, ts: ArrayLike, curves: Mapping[str, ArrayLike]) -> None:
    for colour, (label, values) in zip(COLOURS, curves.items(), strict=False):
        axes.plot(ts, values, color=colour)[0].set_label(label)
    axes.set(title=title, xlabel="time (s)", xlim=(0, np.max(ts)))
    if len(curves) > 1:
        axes.legend()


def _estimates(axes: Axes, new: Run, old: Run) -> None:
    _panel(axes, "Estimates", new.ts, {"with the generator": new.theta, "without": old.theta})
    axes.plot(new.ts, new.truth, label=r"$\theta$", **_TRUTH)
    axes.legend()


@styled()
def paper_figure(name: str, title: str, new: Run, old: Run) -> Figure:
    """`new` is the paper's estimator, with its internals, and `old` the gradient law alone."""
    assert new.internals is not None
    inside, ts = new.internals, new.ts
    outputs = {"original, $y$": inside["y"], "new, $Y_2$": inside["y2"]}
    if name == "delta4":
        figure = Figure(figsize=(4.6, 3))
        _estimates(figure.subplots(), new, old)
    elif name == "noise":
        figure = Figure(figsize=(7.2, 2.9))
        left, right = figure.subplots(1, 2)
        _panel(left, "Outputs", ts, outputs)
        left.lines[0].set(linewidth=0.4, alpha=0.7)
        _estimates(right, new, old)
    else:
        figure = Figure(figsize=(7.2, 5.2))
        first, second, third, fourth = figure.subplots(2, 2).flat
        regressors = {r"original, $\Delta$": inside["delta"], r"new, $\Phi_{21}$": inside["phi21"]}
        if name == "delta3":
            _panel(first, "Outputs", ts, outputs)
        else:
            _panel(first, "Regressors", ts, regressors)
        _estimates(second, new, old)
        norm = np.sqrt(sum(inside[f"phi{index}"] ** 2 for index in (11, 12, 21, 22)))
        states = {"$z$": inside["z"], r"$\xi_1$": inside["xi1"], r"$\xi_2$": inside["xi2"]}
        _panel(third, "Internal states", ts, {**states, r"$\|\Phi\|_F$": norm})
        low, high = third.get_ylim()
        third.set_ylim(low, high + (high - low) / 5)
        third.legend(ncols=4, loc="upper center", columnspacing=1)
        effort = inside["integral_abs_alpha_delta"]
        _panel(fourth, r"$\int_0^t |\alpha\Delta|\,ds$", ts, {"": effort})
    figure.suptitle(title)
    return figure


@styled()
def run_figure(title: str, run: Run, regressor: ArrayLike) -> Figure:
    figure = Figure(figsize=(7.2, 6))
    top, middle, bottom = figure.subplots(3, 1, sharex=True)
    ts = np.asarray(run.ts)
    theta, truth, psi = (np.reshape(x, (ts.size, -1)) for x in (run.theta, run.truth, regressor))
    count = theta.shape[1]
    labels = (
        [r"$\hat\theta$"] if count == 1 else [rf"$\hat\theta_{{{i + 1}}}$" for i in range(count)]
    )
    top.plot(ts, psi)
    top.set_ylabel(r"regressor $\psi$")
    for line, label in zip(middle.plot(ts, theta), labels, strict=True):
        line.set_label(label)
    middle.plot(ts, truth, **_TRUTH)[0].set_label("truth")
    # The first estimates from a few noisy samples can dwarf all the rest.
    settled = np.concatenate([theta[ts.size // 10 :].ravel(), truth.ravel(), [0]])
    low, high = settled[np.isfinite(settled)].min(), settled[np.isfinite(settled)].max()
    if 0 < high - low < 1e100:
        middle.set_ylim(low - (high - low) / 5, high + (high - low) / 5)
    middle.set_ylabel("estimate")
    middle.legend(ncols=min(count + 1, 7))
    error = np.abs(theta - truth)
    if np.any((error > 0) & (error < 1e100)):
        bottom.semilogy(ts, np.where((error > 0) & (error < 1e100), error, np.nan))
    bottom.set(ylabel=r"$|\hat\theta - \theta|$", xlabel="time (s)", xlim=(0, ts[-1]))
    figure.suptitle(literal(title))
    return figure

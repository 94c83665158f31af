"""The five figures of the paper that introduced the generator."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..drivers.simulation.run import Run
from .style import COLOURS, REFERENCE, styled

# A signal without the generator has one colour in every panel, and a signal with it another.
_WITHOUT_AND_WITH, _INTERNAL = (COLOURS[1], COLOURS[0]), COLOURS[2:]


def _panel(
    axes: Axes,
    title: str,
    ts: ArrayLike,
    curves: Mapping[str, ArrayLike],
    colours: Sequence[str] = _WITHOUT_AND_WITH,
) -> None:
    """Draw some labelled curves over time."""
    for colour, (label, values) in zip(colours, curves.items(), strict=False):
        axes.plot(ts, values, color=colour, label=label)
    axes.set(title=title, xlabel="time (s)", xlim=(0, np.max(ts)))
    if len(curves) > 1:
        axes.legend()


def _estimates(axes: Axes, new: Run, old: Run) -> None:
    _panel(axes, "Estimates", new.ts, {"without the generator": old.theta, "with it": new.theta})
    axes.plot(new.ts, new.truth, label=r"$\theta$", **REFERENCE)
    axes.legend()


@styled()
def paper_figure(name: str, title: str, new: Run, old: Run) -> Figure:
    """Draw the paper's figure `name`, from a run with the generator and one without.

    `new` must have its internals.
    """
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
        _panel(third, "Internal states", ts, {**states, r"$\|\Phi\|_F$": norm}, _INTERNAL)
        low, high = third.get_ylim()
        third.set_ylim(low, high + (high - low) / 5)
        third.legend(ncols=4, loc="upper center", columnspacing=1)
        effort = inside["integral_abs_alpha_delta"]
        _panel(fourth, r"$\int_0^t |\alpha\Delta|\,ds$", ts, {"": effort}, _WITHOUT_AND_WITH[1:])
    figure.suptitle(title)
    return figure

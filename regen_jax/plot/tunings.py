"""The figure of a tuning."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..drivers.studies.study import Study
from ..drivers.tuning.tune import Tuning
from .studies import add_legend, error_panels, shown_errors
from .style import GREY, Where, check_kind, draw_panels, styled


@styled()
def tuning(tuning: Tuning, axes: Where = None) -> Figure:
    """Draw the loss at each step of a tuning, and mark the step whose knobs were kept.

    The curve flattens as the learning rate decays, whether or not the tuning has converged. To see
    the gain itself, give `comparison` a study from before and one from after.

    Args:
        tuning: What `tune` gave.
        axes: Where to draw the one panel. The default is a new figure.

    Returns:
        The figure.
    """
    check_kind(tuning, Tuning)
    panels = [lambda axes: _draw_losses(axes, tuning)]
    return draw_panels(axes, panels, (5, 3.3), Figure.subplots)[0]


@styled()
def tuning_with_studies(tuning: Tuning, studies: Mapping[str, Study]) -> Figure:
    """Draw the losses, and the first parameter's or state's errors before and after the tuning."""
    first = shown_errors(*studies.values())[0]
    panels = [lambda axes: _draw_losses(axes, tuning), *error_panels(studies, first)]
    figure, _ = draw_panels(Figure(), panels, (7.6, 6), lambda figure: figure.subplots(2, 2))
    add_legend(figure, studies)
    return figure


def _draw_losses(axes: Axes, tuning: Tuning) -> None:
    steps, losses = tuning.validation_steps, tuning.validation_losses
    axes.plot(tuning.losses, color=GREY, linewidth=0.8, label="fresh batches")
    axes.plot(steps, losses, "o-", color="black", markersize=3, label="validation runs")
    ring: Any = {"color": "black", "markerfacecolor": "none", "markersize": 9, "label": "kept"}
    axes.plot(tuning.best_step, losses[steps == tuning.best_step], "o", **ring)
    scale = "log" if np.nanmin(losses) > 0 else "linear"
    title = "Tuning" if tuning.converged else "Tuning (not converged)"
    axes.set(title=title, xlabel="step", ylabel="loss", yscale=scale)
    axes.legend()

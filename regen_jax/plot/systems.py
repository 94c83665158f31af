"""The figure of a system that was fitted by its simulated outputs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..identification import FittedModel
from ..identification.results.prediction import Prediction, Response
from ..records.record import Record
from . import records
from .records import Column
from .style import COLOURS, REFERENCE, Where, draw_panels, literal

_MOST_OUTPUTS = 6
_MOST_OTHERS = 4  # hidden states, and inputs

Panel = Callable[[Axes], None]


def of_system(fitted: FittedModel, where: Where) -> Figure:
    """Draw each output beside its misfit, and then the hidden states and the inputs."""
    response, inputs = fitted.response, fitted.record.input_names
    # A curve of one input is drawn against that.
    across = inputs[0] if len(inputs) == 1 and not fitted.system.states else None
    across = None if fitted.record.timed else across
    finer = _finer(response)
    panels = [*_output_panels(response, finer, "", across)]
    if other := fitted.validation:
        panels += _output_panels(other, _finer(other), "Validation, ", across)
    for name, column in [*finer.hidden.items()][:_MOST_OTHERS]:
        panels.append(partial(_draw_signal, finer.record, name, column, "State"))
    for name, column in [*zip(inputs, fitted.record.inputs.T, strict=True)][:_MOST_OTHERS]:
        if name != across and name in fitted.system.columns:
            panels.append(partial(_draw_signal, fitted.record, name, column, "Input"))
    worst = _against(Prediction(fitted.record, fitted.predicted), across)
    panels.append(partial(records.draw_autocorrelation, worst.record, worst.predicted))
    rows = math.ceil(len(panels) / 2)

    def arranged(figure: Figure) -> list[Axes]:
        return [figure.add_subplot(rows, 2, place + 1) for place in range(len(panels))]

    return draw_panels(where, panels, (10, 2.4 * rows), arranged)[0]


def _finer(response: Response) -> Response:
    return response.finer() if response.finer else response


def _output_panels(
    response: Response, finer: Response, prefix: str, across: str | None
) -> Iterator[Panel]:
    for one, curve in [*zip(response.outputs, finer.outputs, strict=True)][:_MOST_OUTPUTS]:
        title = records.with_fit(prefix + one.record.output_name, one.fit_percent)
        yield partial(_draw_output, _against(curve, across), title, across)
        yield partial(_draw_misfit, _against(one, across), across)


def _against(one: Prediction, across: str | None) -> Prediction:
    """The prediction with this input in place of its times, and its rows in that order."""
    if across is None:
        return one
    order = np.argsort(one.record.inputs[:, 0])
    record = replace(one.record, times=one.record.inputs[:, 0], trial=None).take(order)
    return Prediction(record, one.predicted[order])


def _draw_output(one: Prediction, title: str, across: str | None, axes: Axes) -> None:
    records.draw_output(one.record, one.predicted, title, "model", axes)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0, borderaxespad=0.3)
    _label(one.record, axes, across)


def _draw_misfit(one: Prediction, across: str | None, axes: Axes) -> None:
    records.draw_misfit(one.record, one.predicted, axes)
    axes.axhline(0, **REFERENCE)
    axes.set_title(f"RMS error {one.rmse:.4g}" if np.isfinite(one.rmse) else "", loc="left")
    _label(one.record, axes, across)


def _draw_signal(record: Record, name: str, column: Column, title: str, axes: Axes) -> None:
    records.draw_signal(record, name, column, axes, COLOURS[0])
    axes.set_title(title, loc="left")
    _label(record, axes)


def _label(record: Record, axes: Axes, across: str | None = None) -> None:
    """Name no unit of time, since a column that states none may be in hours or years."""
    axes.set_xlabel(literal(across or ("time" if record.timed else "row")))

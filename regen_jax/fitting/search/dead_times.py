"""What the rows cannot tell of a dead time: whatever happens between two of them."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from ...core.arguments import argument
from ...records.record import Record
from ..least_squares import unexplained
from ..parameters import Role
from ..transfer.output_error import Candidate, far_better
from ..uncertainty import white_spread

_COLLINEAR = 1e-6  # what the other columns leave of the dead time's
_MOVES_MOSTLY = 0.5  # of the rows
_APART = 2.0  # standard errors
_TRULY_HELD = 0.2  # of the squared misfit; even a smooth curve can leave a quarter of that of lines
_UNSEEN = 0.1  # the share of an input's movement that may fall in rows which lack it


def centred(fit: Candidate) -> tuple[Candidate, tuple[float, ...]]:
    """The fit with each dead time that only a jump shows fixed amid its row, and the rows' widths.

    Within that row, another dead time and another size of jump give the very same output.
    """
    experiment = fit.experiment
    if experiment.form.zeros < experiment.form.poles or experiment.hold == "linear":
        return fit, ()
    jacobian, step = fit.linearised.projected, experiment.short_step
    delays, widths = list(experiment.form.delays), [0.0] * len(fit.delays)
    for input_, index in zip(
        experiment.unknown_delays, experiment.parameters.where(Role.DELAY), strict=True
    ):
        column = jacobian[:, index]
        left = unexplained(np.delete(jacobian, index, axis=1), column)
        if column.any() and np.linalg.norm(left) < _COLLINEAR * np.linalg.norm(column):
            rows = fit.delays[input_] / step
            last = (
                np.ceil(rows - _COLLINEAR)
                if experiment.hold == "next"
                else np.floor(rows + _COLLINEAR) + 1
            )
            delays[input_], widths[input_] = float(max(last - 0.5, 0) * step), step
    return fit.on(experiment.reformed(delays=tuple(delays))) if any(widths) else fit, tuple(widths)


def with_smooth_inputs(fit: Candidate) -> Candidate | None:
    """The fit with lines between the rows, if inputs keep moving and the rows allow either."""
    experiment = fit.experiment
    if experiment.hold == "linear" or not _keep_moving(fit).any():
        return None
    ramps = fit.on(dataclasses.replace(experiment, hold="linear"))
    # A dead time takes up the half row between the two, and leaves only finer differences.
    if experiment.unknown_delays:
        return None if far_better(fit, ramps, _TRULY_HELD) else ramps
    return None if fit.clearly_beats(ramps) else ramps


def _keep_moving(fit: Candidate) -> Bool[np.ndarray, " inputs"]:
    return np.mean(np.diff(fit.experiment.inputs, axis=0) != 0, axis=0) > _MOVES_MOSTLY


def hold_doubts(fit: Candidate, ramps: Candidate) -> Iterator[str]:
    """A smooth input that is taken to hold comes half a row late, which passes for dead time."""
    experiment, places = fit.experiment, fit.experiment.parameters.where(Role.DELAY)
    if experiment.hold != "next" or not places.size:
        return
    table = np.column_stack([fit.linearised.projected, fit.residual])
    errors = np.linalg.norm(white_spread(table, len(table))[0], axis=1)
    apart = (np.abs(ramps.values - fit.values) > _APART * errors)[places]
    if (apart := apart & _keep_moving(fit)[experiment.unknown_delays]).any():
        held, ramped = (one.values[places[apart][0]] for one in (fit, ramps))
        yield (
            f"the dead time is {held:.4g} s if the input holds from row to row, as a controller's "
            f"output does, but {ramped:.4g} s if it is a measured signal that moves smoothly. The "
            f"rows cannot tell which: give {argument('hold', 'next')} or "
            + argument("hold", "linear")
        )


def timing_doubts(record: Record, fit: Candidate) -> Iterator[str]:
    """An input that changed in rows which lack it is taken to have changed late."""
    experiment = fit.experiment
    unseen = np.diff(np.flatnonzero(record.driven)) > 1
    unseen[experiment.firsts[1:] - 1] = False
    for input_ in experiment.unknown_delays if record.input_names else ():
        changes = np.diff(experiment.inputs[:, input_]) ** 2
        bridged = experiment.hold == "linear" and np.mean(changes > 0) > _MOVES_MOSTLY
        if not bridged and changes[unseen].sum() > _UNSEEN * changes.sum():
            yield (
                f"{record.input_names[input_]} often changes in rows that were skipped, so the "
                "times of those changes are unknown. That biases the dead time by part of a row"
            )

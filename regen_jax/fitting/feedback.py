"""Signs that an input was set by a controller, from the output."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..core.arguments import argument
from ..records.record import Record
from .dynamics import Dynamics
from .uncertainty import noise_level

_FEWEST_SWITCHES = 6
_FEWEST_ROWS = 30
_TRIP_SCATTER = 0.15  # of the output's swing
_STILL_MOVING = 0.07  # of that swing, in the last quarter of the time before a switch
_NOISE_REACH = 2.0  # standard deviations
_MOSTLY = 0.3  # the share of the rows in which a controller moves its output
_HELD_IN_CHECK = 20.0  # time constants of growth, which no open-loop record could hold
_FOLLOWS = 0.85  # correlation of the input's changes with the output's
_ECHOES = 0.25  # and with the changes of its noise
_SURE = 5.0  # standard deviations


def may_be_controlled(record: Record) -> bool:
    """A quick test, with no model. The record's rows are complete."""
    return len(record) >= _FEWEST_ROWS and any(
        _is_relay(input_, record.output) or _moves_mostly(input_) for input_ in record.inputs.T
    )


def feedback_warnings(
    record: Record, dynamics: Dynamics, residual: Float[np.ndarray, " rows"]
) -> Iterator[str]:
    """The record's rows are complete."""
    output = record.output_name
    for index, name in enumerate(record.input_names * (len(record) >= _FEWEST_ROWS)):
        input_ = record.inputs[:, index]
        if _is_relay(input_, record.output):
            yield (
                f"{name} switches whenever {output} reaches one of two levels, so the log was "
                f"taken under on/off feedback. That keeps {output} in a narrow band, where its "
                "slopes show the gain over the time constant, but hardly either alone, and a "
                "disturbance biases both. Log a change of the set point, or give what is known "
                f"({argument('fix')})"
            )
        elif _is_controlled(input_, record, dynamics.seen_by(index), index, residual):
            yield (
                f"{name} follows {output}, so the log was taken under feedback. A disturbance, or "
                "anything that the model lacks, then draws the fit towards the controller's "
                "inverse. The off-line fit of a tf model allows for disturbances, but only "
                "changes of the set point tell the plant from the controller: with none in the "
                "log, the values mean nothing"
            )


def _moves_mostly(input_: Float[np.ndarray, " rows"]) -> bool:
    return bool(np.mean(np.diff(input_) != 0) >= _MOSTLY)


def _is_relay(input_: Float[np.ndarray, " rows"], output: Float[np.ndarray, " rows"]) -> bool:
    """Whether a two-valued input switches at two levels of the output, and not by a timer."""
    switches = np.flatnonzero(np.diff(input_)) + 1
    if len(switches) < _FEWEST_SWITCHES or len(np.unique(input_)) != 2:
        return False
    turns, cycling = (switches[::2], switches[1::2]), output[switches[0] :]
    first, second = (float(np.median(output[at])) for at in turns)
    errors = np.abs(output[switches] - np.resize([first, second], len(switches)))
    swing = float(np.ptp(np.quantile(cycling, [0.02, 0.98])))
    # A steady cycle is as even as a timer's, but no timer waits for the output to get there.
    waited = abs(output[0] - np.median(cycling)) > swing and errors[0] < _TRIP_SCATTER * swing
    if all(map(_is_periodic, turns)) and not waited:
        return False
    # A plant that settles between switches also has two levels, but is no longer moving at them.
    spans = np.maximum(np.diff(switches) // 4, 1)
    approach = output[switches[1:]] - output[switches[1:] - spans]
    approach *= np.sign(np.diff(output[switches]))
    approach = np.array([np.median(approach[turn::2]) for turn in (0, 1)])
    # Only the noise, and the row in which the level is crossed, may scatter the switches.
    allowed = _NOISE_REACH * noise_level(output) + approach.max() / np.median(spans)
    tight = np.quantile(errors, 0.9) < min(allowed, _TRIP_SCATTER * swing)
    return bool(tight and approach.min() > _STILL_MOVING * swing)


def _is_periodic(rows: np.ndarray) -> bool:
    """To within the rounding of each time to its row."""
    counts = np.arange(len(rows))
    return bool(np.abs(np.polyval(np.polyfit(counts, rows, 1), counts) - rows).max() < 0.75)


def _is_controlled(
    input_: Float[np.ndarray, " rows"],
    record: Record,
    dynamics: Dynamics,
    index: int,
    residual: Float[np.ndarray, " rows"],
) -> bool:
    moves = np.diff(input_)
    growth = max((pole.value.real for pole in dynamics.poles), default=0.0)
    duration = np.ptp(record.times) / len(record.starts)
    if dynamics.step is None and growth * duration > _HELD_IN_CHECK * 1.01 and moves.any():
        return True
    # An output that responds at once follows its input just as closely with no feedback.
    at_once = dynamics.delay == 0 if dynamics.step else dynamics.terms > dynamics.order
    if not _moves_mostly(input_) or at_once:
        return False
    echo = _correlation(np.sign(moves), np.sign(np.diff(np.nan_to_num(residual))))
    numerator = dynamics.numerators[index]
    push = np.sign(numerator.sum() if dynamics.step else numerator[-1])
    if dynamics.step is None and abs(echo) > max(_ECHOES, _SURE / np.sqrt(len(moves))):
        return True
    return _opposes(input_ * push, record.output)


def _opposes(input_: Float[np.ndarray, " rows"], output: Float[np.ndarray, " rows"]) -> bool:
    """Whether, between its jumps, the input falls as the output rises.

    A sine that the plant turns by half a cycle does so too, but it has no jumps.
    """
    moves = np.abs(np.diff(input_))
    typical = max(
        np.sqrt(np.mean(np.sort(moves)[: -max(len(moves) // 50, 1)] ** 2)), noise_level(input_)
    )
    jumps = np.abs(np.diff(input_, 2, prepend=input_[0])) > 2 * _SURE * typical
    if not jumps.any():
        return False
    smooth = np.cumsum(np.append(0, np.where(jumps, 0, np.diff(input_))))
    spans = [span for span in (1, 4, 16) if span < len(input_) // _FEWEST_ROWS + 2]
    return any(
        _correlation(smooth[n:] - smooth[:-n], output[n:] - output[:-n]) < -_FOLLOWS for n in spans
    )


def _correlation(first: Float[np.ndarray, " n"], second: Float[np.ndarray, " n"]) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or np.inf))

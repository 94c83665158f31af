"""Signs that an input was set by a controller, from the output."""

from collections.abc import Iterator

import numpy as np

from ..core.arguments import argument
from ..core.findings import Finding
from ..records.record import Record
from .arrays import Column, Indices
from .dynamics import Dynamics
from .significance import CERTAIN, SUGGESTIVE
from .transfer.experiment import OPEN_LOOP_GROWTH
from .uncertainty import noise_level

_FEWEST_ROWS = 30  # in fewer, a correlation must be nearly perfect to be certain
_FEWEST_SWITCHES = 6  # three at each level, the fewest whose median can outvote one
_TRIP_SCATTER = 0.15  # of the output's swing; switches that scatter more are at no one level
_STILL_MOVING = 0.07  # of that swing in the last quarter of a wait; a settled lag moves less
_MOSTLY = 0.3  # of the rows; it lies between a step test's moves and a quantised controller's
_ECHOES = 0.25  # on a long record, a weaker correlation with the noise is significant but harmless
_FOLLOWS = 0.85  # a correlation at which the output accounts for most (72%) of the input's changes


def may_be_controlled(record: Record) -> bool:
    """Whether any input could be a controller's, by a quick test. No cell may be missing."""
    return len(record) >= _FEWEST_ROWS and any(
        _is_relay(input_, record.output) or _moves_mostly(input_) for input_ in record.inputs.T
    )


def feedback_warnings(record: Record, dynamics: Dynamics, residual: Column) -> Iterator[Finding]:
    """Warn of each input that seems to be set by a controller. No cell may be missing."""
    if len(record) < _FEWEST_ROWS:
        return
    output = record.output_name
    for index, name in enumerate(record.input_names):
        if _is_relay(record.inputs[:, index], record.output):
            yield Finding(
                "relay_feedback",
                f"{name} switches whenever {output} reaches one of two levels, so the log was "
                f"taken under on/off feedback. That keeps {output} in a narrow band, where its "
                "slopes show the gain over the time constant, but hardly either alone, and a "
                "disturbance biases both. Log a change of the set point, or give what is known "
                f"({argument('fix')})",
                input=name,
                output=output,
            )
        elif _is_controlled(record, index, dynamics.seen_by(index), residual):
            yield Finding(
                "feedback",
                f"{name} follows {output}, so the log was taken under feedback. A disturbance, or "
                "anything that the model lacks, then draws the fit towards the controller's "
                "inverse. The off-line fit of a tf model allows for disturbances, but only "
                "changes of the set point tell the plant from the controller: with none in the "
                "log, the values mean nothing",
                input=name,
                output=output,
            )


def _moves_mostly(input_: Column) -> bool:
    return bool(np.mean(np.diff(input_) != 0) >= _MOSTLY)


def _is_relay(input_: Column, output: Column) -> bool:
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
    allowed = SUGGESTIVE * noise_level(output) + approach.max() / np.median(spans)
    tight = np.quantile(errors, 0.9) < min(allowed, _TRIP_SCATTER * swing)
    return bool(tight and approach.min() > _STILL_MOVING * swing)


def _is_periodic(rows: Indices) -> bool:
    """Whether these rows are evenly spaced, to within the rounding of each time to its row."""
    counts = np.arange(len(rows))
    return bool(np.abs(np.polyval(np.polyfit(counts, rows, 1), counts) - rows).max() < 0.75)


def _is_controlled(record: Record, index: int, dynamics: Dynamics, residual: Column) -> bool:
    """Whether an input holds an unstable plant, echoes the output's noise, or opposes it."""
    input_, continuous = record.inputs[:, index], dynamics.step is None
    moves, numerator = np.diff(input_), dynamics.numerator(index)
    growth = max((pole.value.real for pole in dynamics.poles), default=0.0)
    duration = np.ptp(record.times) / len(record.starts)
    # A pole that the search has merely held at its limit is no evidence.
    if continuous and growth * duration > 1.01 * OPEN_LOOP_GROWTH and moves.any():
        return True
    # An output that responds at once follows its input just as closely with no feedback.
    at_once = len(numerator) >= len(dynamics.denominator) if continuous else dynamics.delay == 0
    if not _moves_mostly(input_) or at_once:
        return False
    echo = _correlation(np.sign(moves), np.sign(np.diff(np.nan_to_num(residual))))
    if continuous and abs(echo) > max(_ECHOES, CERTAIN / np.sqrt(len(moves))):
        return True
    push = np.sign(numerator[-1] if continuous else numerator.sum())
    return _opposes(input_ * push, record.output)


def _opposes(input_: Column, output: Column) -> bool:
    """Whether, between its jumps, the input falls as the output rises.

    A sine that the plant turns by half a cycle does so too, but it has no jumps.
    """
    moves = np.abs(np.diff(input_))
    ordinary = np.sort(moves)[: -max(len(moves) // 50, 1)]
    typical = max(np.sqrt(np.mean(ordinary**2)), noise_level(input_))
    jumps = np.abs(np.diff(input_, 2, prepend=input_[0])) > 2 * CERTAIN * typical
    if not jumps.any():
        return False
    smooth = np.cumsum(np.append(0, np.where(jumps, 0, np.diff(input_))))
    spans = [span for span in (1, 4, 16) if span < len(input_) // _FEWEST_ROWS + 2]
    return any(
        _correlation(smooth[n:] - smooth[:-n], output[n:] - output[:-n]) < -_FOLLOWS for n in spans
    )


def _correlation(first: Column, second: Column) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or np.inf))

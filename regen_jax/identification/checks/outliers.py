"""Leaving out the rows in which a sensor gave a fault value, or a wild one.

The signals alone point out suspects, which could otherwise ruin the first fit. From then on a row
is judged by its misfit, so that a suspect which the model explains is taken back.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...fitting.least_squares import solve
from ...records.record import Record
from ..structures.regression import Model

_WILD = 5.0  # robust standard deviations of the misfit
_MAD_TO_STD = 1.4826
_WINDOW = 7  # rows; a spike is shorter than half of this
_SPIKE = 8.0  # times the signal's usual change in a row
_FAR = 10.0  # times the range of the other values
_MOST_FAULTS = 0.4  # of the rows
_JUMP = 0.5  # of the misfit
_USUAL_FAULTS = (999, 9999, 99999, 999999, 32767, 32768, 65535)
_HUGE = 1e30
_AS_GOOD = 1.5
_MANY = 0.1  # of the rows
_ROUNDS = 3
_ROUNDING = 1e-9

Rows = Bool[np.ndarray, " rows"]


class Cleaned(NamedTuple):
    record: Record
    dropped: int = 0
    note: str = ""
    warning: str = ""


def without_outliers(
    record: Record, model: Model | None, in_time: bool, outputs: Sequence[str] = ()
) -> Cleaned:
    """The record with those cells blank. With no model, all the suspects are left out.

    `in_time` says that each row follows on from the one before, so that a spike is suspect.
    `outputs` names inputs of the record that are measured outputs of an equation.
    """
    wild = suspects = _suspects(record.output, record) if in_time else _far_values(record.output)
    faults = np.zeros(record.inputs.shape, bool)
    for index, (name, column) in enumerate(zip(record.input_names, record.inputs.T, strict=True)):
        faults[:, index] = _suspects(column, record) if name in outputs else _far_values(column)
        if model is None and name not in outputs:
            faults[:, index] &= np.isin(np.abs(column), _USUAL_FAULTS) | (np.abs(column) > _HUGE)
    for index in np.flatnonzero(faults.any(axis=0)).tolist():
        if model and _acts(model, record, faults, index, suspects):
            faults[:, index] = False
    record = _without_inputs(record, faults)
    for _ in range(_ROUNDS):
        if model is None:
            break
        misfit, before = _misfit(model, record, wild), wild
        wild = _wild(misfit, record.output, suspects if in_time else None)
        wild |= suspects & ~np.isfinite(misfit)
        if np.array_equal(wild, before):
            break

    dropped = np.flatnonzero(wild | faults.any(axis=1))
    first = f", the first at {record.moment(int(dropped[0]))}" if dropped.size else ""
    note = f"{len(dropped):,} row(s) were left out as fault values or outliers{first}"
    # A fault value may well come many times, but so many different wild readings are no accident.
    many = len(np.unique(record.output[wild])) > _MANY * record.complete.sum()
    warning = "so many rows were left out as outliers that the model may be at fault" * bool(many)
    return Cleaned(_blanked(record, wild), len(dropped), note, warning)


def _without_inputs(record: Record, cells: Bool[np.ndarray, "rows inputs"]) -> Record:
    return dataclasses.replace(record, inputs=np.where(cells, np.nan, record.inputs))


def _acts(
    model: Model,
    record: Record,
    faults: Bool[np.ndarray, "rows inputs"],
    input_: int,
    left_out: Rows,
) -> bool:
    """Whether an input's far values are real moves, which the output answers."""
    others = faults & (np.arange(faults.shape[1]) != input_)
    kept, blank = (_misfit(model, _without_inputs(record, x), left_out) for x in (others, faults))
    common = np.isfinite(kept + blank) & ~left_out
    return bool(np.abs(kept[common]).sum() <= _AS_GOOD * np.abs(blank[common]).sum())


def _blanked(record: Record, rows: Rows) -> Record:
    return dataclasses.replace(record, output=np.where(rows, np.nan, record.output))


def _misfit(model: Model, record: Record, left_out: Rows) -> Float[np.ndarray, " rows"]:
    """Of every row, from least squares on the others."""
    regression = model.regress(_blanked(record, left_out), {})
    regressor, target = regression.regressor[regression.used], regression.target[regression.used]
    if not len(target):
        return np.full(len(record), np.nan)
    values = solve(regressor.reshape(-1, regressor.shape[-1]), target.ravel()) * regression.scale
    if model.dynamic:
        with np.errstate(over="ignore", invalid="ignore"):
            return record.output - regression.predict(values)
    whole = model.regress(record, {})
    return (whole.target - whole.regressor @ values).ravel()


def _suspects(signal: Float[np.ndarray, " rows"], record: Record) -> Rows:
    marked = _far_values(signal)
    for rows in np.split(np.arange(len(signal)), record.starts[1:]):
        known = rows[np.isfinite(signal[rows]) & ~marked[rows]]
        if len(known) > _WINDOW:
            marked[known] = _stuck(signal[known]) | _spikes(signal[known])
    return marked


def _far_values(signal: Float[np.ndarray, " rows"]) -> Rows:
    """A number such as -9999, which lies far outside the range of all the others."""
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    for low, high in ((2, 2), (2, 1), (1, 2), (1, 1), (2, 0), (0, 2), (1, 0), (0, 1)):
        kept = values[low : len(values) - high]
        if (
            len(kept) > 1
            and counts[low : len(values) - high].sum() > (1 - _MOST_FAULTS) * counts.sum()
        ):
            others = np.setdiff1d(values, kept)
            if (np.maximum(kept[0] - others, others - kept[-1]) > _FAR * np.ptp(kept)).all():
                return np.isin(signal, others)
    return np.zeros(len(signal), bool)


def _usual_change(signal: Float[np.ndarray, " rows"]) -> float:
    changes = np.abs(np.diff(signal))
    return float(np.quantile(changes[changes > 0], 0.6)) if changes.any() else np.inf


def _stuck(signal: Float[np.ndarray, " rows"]) -> Rows:
    """Runs of one value, which the signal jumps to and then back from."""
    firsts = np.flatnonzero(np.diff(signal, prepend=np.nan) != 0)
    lengths, jumps = np.diff(firsts, append=len(signal)), np.diff(signal[firsts])
    if not jumps.size:
        return np.zeros(len(signal), bool)
    into, back = np.append(-jumps[0], jumps), np.append(jumps, -jumps[-1])
    apart = (into * back < 0) & (
        np.minimum(np.abs(into), np.abs(back)) > _SPIKE * _usual_change(signal)
    )
    return np.repeat(apart & (lengths < _MOST_FAULTS * len(signal)), lengths)


def _spikes(signal: Float[np.ndarray, " rows"]) -> Rows:
    ndimage = scipy.ndimage
    nearby = ndimage.maximum_filter1d(
        ndimage.median_filter(np.abs(np.diff(signal, prepend=signal[0])), 3 * _WINDOW), _WINDOW
    )
    usual = np.maximum(nearby, _usual_change(signal))
    return np.abs(signal - ndimage.median_filter(signal, _WINDOW, mode="mirror")) > _SPIKE * usual


def _wild(
    misfit: Float[np.ndarray, " rows"], output: Float[np.ndarray, " rows"], suspects: Rows | None
) -> Rows:
    """With `suspects`, the rows are a signal in time, and any other fault must come with a jump."""
    wild, rows = np.zeros(len(misfit), bool), np.flatnonzero(np.isfinite(misfit))
    if not rows.size:
        return wild
    left = misfit[rows] - np.median(misfit[rows])
    # A quantised output can have most of its misfits equal, and those of a clean one are rounding.
    steps = np.diff(np.unique(output[rows]))
    quantum = steps.min() if len(steps) > _WINDOW else 0.0
    least = max(quantum / 2, _ROUNDING * np.median(np.abs(output[rows])))
    far = np.abs(left) > _WILD * max(_MAD_TO_STD * np.median(np.abs(left)), least)
    wild[rows] = (
        far if suspects is None else far & (suspects[rows] | _sudden(far * left, output[rows]))
    )
    return wild


def _sudden(misfit: Float[np.ndarray, " rows"], output: Float[np.ndarray, " rows"]) -> Rows:
    """The runs of misfit that the output jumps into and out of. Any other is the model's."""
    sudden, jumps = np.zeros(len(misfit), bool), np.diff(output, prepend=np.nan, append=np.nan)
    for begin, end in itertools.pairwise(
        np.flatnonzero(np.diff(np.sign(misfit), prepend=0, append=0))
    ):
        if misfit[begin]:
            shares = np.array([jumps[begin] / misfit[begin], -jumps[end] / misfit[end - 1]])
            sudden[begin:end] = not (shares < _JUMP).any()
    return sudden

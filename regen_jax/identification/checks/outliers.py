"""Leaving out the rows in which a sensor gave a fault value, or a wild one.

The signals alone point out suspects, which could otherwise ruin the first fit. From then on a row
is judged by its misfit, so that a suspect which the model explains is taken back.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool

from ...core.arguments import argument
from ...core.findings import Finding
from ...fitting.arrays import Column, Columns, Mask
from ...fitting.significance import CERTAIN, NEGLIGIBLE
from ...records.record import Record

_MAD_TO_STD = 1.4826  # for normal noise
_WINDOW = 7  # rows; a spike is shorter than half of this
_SPIKE = 8.0  # times the signal's usual change in a row, which is then 9 times its noise
_FAR = 10.0  # times the range of the other values, which no sensor's scale leaves room for
_MOST_FAULTS = 0.4  # of the rows; near a half, the faults could not be told from the readings
_FAULT_CODES = (999, 9999, 99999, 999999, 32767, 32768, 65535)
_OVERLOAD = 1e30  # instruments send 9.9e37
_WORSE = 1.5  # the ratio of two sums of misfits that is more than a few rows make by chance
_MANY = 0.1  # of the rows
_ROUNDS = 3  # of fitting and judging, by when the choice has nearly always settled

Cells = Bool[np.ndarray, "rows columns"]
Misfit = Callable[[Record, Mask], Column]
"""Gives the misfit of every row of a record, after a fit that leaves out these rows."""


class Cleaned(NamedTuple):
    """A record, with how many of its rows were blanked and what to report of that."""

    record: Record
    dropped: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()


def without_outliers(
    record: Record, misfit_of: Misfit | None, in_time: bool, outputs: Sequence[str]
) -> Cleaned:
    """The record with its outliers blank. With no misfit to judge by, every suspect is left out.

    `in_time` says that each row follows on from the one before, so that a spike is suspect.
    `outputs` names inputs of the record that are measured outputs of an equation.
    """
    suspects = _suspects(record.output, record) if in_time else _far_values(record.output)
    wild, faults = suspects, np.zeros(record.inputs.shape, bool)
    for index, (name, column) in enumerate(zip(record.input_names, record.inputs.T, strict=True)):
        if name in outputs:
            faults[:, index] = _suspects(column, record)
        else:
            faults[:, index] = _far_values(column) if misfit_of else _fault_codes(column)
    if misfit_of is not None:
        for index in np.flatnonzero(faults.any(axis=0)).tolist():
            # An input's far values are real moves if the fit is no worse with them.
            others = faults & (np.arange(len(record.input_names)) != index)
            kept, blank = (misfit_of(_without_inputs(record, x), wild) for x in (others, faults))
            common = np.isfinite(kept + blank) & ~suspects
            if np.abs(kept[common]).sum() <= _WORSE * np.abs(blank[common]).sum():
                faults = others
        sound = _without_inputs(record, faults)
        wild = _judged(
            lambda cells: misfit_of(sound, cells[:, 0])[:, None],
            record.output[:, None],
            suspects[:, None],
            in_time,
        )[:, 0]
    return _blanked(record, np.column_stack([wild, faults]), 1)


def without_wild_readings(
    record: Record, outputs: int, predict: Callable[[Record], Columns], in_time: bool
) -> Cleaned:
    """`without_outliers` for a record whose first columns are so many `outputs`.

    `predict` gives the model's outputs, after a fit to a record. Inputs lose only fault codes.
    """
    columns = record.table()[:, 1:]
    readings, cells = columns[:, :outputs], np.column_stack([*map(_fault_codes, columns.T)])
    suspects = [_suspects(one, record) if in_time else _far_values(one) for one in readings.T]

    def misfit(left_out: Cells) -> Columns:
        cells[:, :outputs] = left_out
        return readings - predict(_blanked(record, cells, outputs).record)

    cells[:, :outputs] = _judged(misfit, readings, np.column_stack(suspects), in_time)
    return _blanked(record, cells, outputs)


def fault_warnings(record: Record) -> Iterator[Finding]:
    """Warn of each input that has a number such as -999, far from its others."""
    for name, column in zip(record.input_names, record.inputs.T, strict=True):
        if (rows := np.flatnonzero(_fault_codes(column))).size:
            yield Finding(
                "fault_values",
                f"{name} is {column[rows[0]]:.6g} at {record.moment(int(rows[0]))}, far from its "
                f"other values. If that is a fault, give {argument('drop_outliers', True)}",
                input=name,
                count=len(rows),
            )


def _judged(
    misfit_without: Callable[[Cells], Columns], readings: Columns, suspects: Cells, in_time: bool
) -> Cells:
    """The wild readings, found by fitting without the suspects, judging all, and fitting again."""
    wild = suspects
    for _ in range(_ROUNDS):
        misfit, before = misfit_without(wild), wild
        each = zip(misfit.T, readings.T, suspects.T, strict=True)
        wild = np.column_stack([_wild(m, y, s if in_time else None) for m, y, s in each])
        wild |= suspects & ~np.isfinite(misfit)
        if np.array_equal(wild, before):
            break
    return wild


def _blanked(record: Record, cells: Cells, outputs: int) -> Cleaned:
    """The record without these cells of its output and inputs, the first of which are `outputs`."""
    dropped = np.flatnonzero(cells.any(axis=1))
    first = f", the first at {record.moment(int(dropped[0]))}" if dropped.size else ""
    note = f"{len(dropped):,} row(s) were left out as fault values or outliers{first}"
    warnings = ()
    for column, wild in zip([record.output, *record.inputs.T], cells.T[:outputs], strict=False):
        # A fault value may well come many times, but so many different wild ones are no accident.
        if len(np.unique(column[wild])) > _MANY * np.isfinite(column).sum():
            text = "so many rows were left out as outliers that the model may be at fault"
            warnings = (Finding("many_outliers", text, count=len(dropped)),)
    record = _without_inputs(record, cells[:, 1:])
    record = replace(record, output=np.where(cells[:, 0], np.nan, record.output))
    return Cleaned(record, len(dropped), (note,), warnings)


def _fault_codes(signal: Column) -> Mask:
    """The rows with a far value that instruments are known to send for a fault."""
    sizes = np.abs(signal)
    return _far_values(signal) & (np.isin(sizes, _FAULT_CODES) | (sizes > _OVERLOAD))


def _without_inputs(record: Record, cells: Cells) -> Record:
    return replace(record, inputs=np.where(cells, np.nan, record.inputs)) if cells.any() else record


def _suspects(signal: Column, record: Record) -> Mask:
    """The rows in which a signal in time has a far value, a stuck one or a spike."""
    marked = _far_values(signal)
    for rows in np.split(np.arange(len(signal)), record.starts[1:]):
        known = rows[np.isfinite(signal[rows]) & ~marked[rows]]
        if len(known) > _WINDOW:
            marked[known] = _stuck(signal[known]) | _spikes(signal[known])
    return marked


def _far_values(signal: Column) -> Mask:
    """The rows with a number such as -9999, which lies far outside the range of all the others."""
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    # Up to two of the lowest values and two of the highest may be such.
    for low, high in ((2, 2), (2, 1), (1, 2), (1, 1), (2, 0), (0, 2), (1, 0), (0, 1)):
        kept, rows = values[low : len(values) - high], counts[low : len(values) - high].sum()
        if len(kept) > 1 and rows > (1 - _MOST_FAULTS) * counts.sum():
            others = np.setdiff1d(values, kept)
            if (np.maximum(kept[0] - others, others - kept[-1]) > _FAR * np.ptp(kept)).all():
                return np.isin(signal, others)
    return np.zeros(len(signal), bool)


def _usual_change(signal: Column) -> float:
    changes = np.abs(np.diff(signal))
    return float(np.quantile(changes[changes > 0], 0.6)) if changes.any() else np.inf


def _stuck(signal: Column) -> Mask:
    """The runs of one value that the signal jumps to, and then back from."""
    firsts = np.flatnonzero(np.diff(signal, prepend=np.nan) != 0)
    lengths, jumps = np.diff(firsts, append=len(signal)), np.diff(signal[firsts])
    if not jumps.size:
        return np.zeros(len(signal), bool)
    into, back = np.append(-jumps[0], jumps), np.append(jumps, -jumps[-1])
    far = np.minimum(np.abs(into), np.abs(back)) > _SPIKE * _usual_change(signal)
    return np.repeat(far & (into * back < 0) & (lengths < _MOST_FAULTS * len(signal)), lengths)


def _spikes(signal: Column) -> Mask:
    """The rows that are far from the median about them, for how fast the signal moves there."""
    ndimage = scipy.ndimage
    changes = ndimage.median_filter(np.abs(np.diff(signal, prepend=signal[0])), 3 * _WINDOW)
    usual = np.maximum(ndimage.maximum_filter1d(changes, _WINDOW), _usual_change(signal))
    return np.abs(signal - ndimage.median_filter(signal, _WINDOW, mode="mirror")) > _SPIKE * usual


def _wild(misfit: Column, output: Column, suspects: Mask | None) -> Mask:
    """The rows whose misfit is far beyond the usual one.

    With `suspects`, they are a signal in time, and any other row must also come with a jump.
    """
    wild, rows = np.zeros(len(misfit), bool), np.flatnonzero(np.isfinite(misfit))
    if not rows.size:
        return wild
    left = misfit[rows] - np.median(misfit[rows])
    # A quantised output can have most of its misfits equal, and those of a clean one are rounding.
    steps = np.diff(np.unique(output[rows]))
    quantum = steps.min() if len(steps) > _WINDOW else 0.0
    least = max(quantum / 2, NEGLIGIBLE * np.median(np.abs(output[rows])))
    far = np.abs(left) > CERTAIN * max(_MAD_TO_STD * np.median(np.abs(left)), least)
    wild[rows] = far
    if suspects is not None:
        wild[rows] &= suspects[rows] | _sudden(far * left, output[rows])
    return wild


def _sudden(misfit: Column, output: Column) -> Mask:
    """The runs of misfit that the output jumps into and out of. Any other is the model's."""
    sudden, jumps = np.zeros(len(misfit), bool), np.diff(output, prepend=np.nan, append=np.nan)
    edges = np.flatnonzero(np.diff(np.sign(misfit), prepend=0, append=0))
    for begin, end in itertools.pairwise(edges):
        if misfit[begin]:
            shares = np.array([jumps[begin] / misfit[begin], -jumps[end] / misfit[end - 1]])
            sudden[begin:end] = not (shares < 1 / 2).any()
    return sudden

"""Leaving out the rows in which a sensor gave a fault value, or a wild one.

The signals alone point out suspects, which could otherwise ruin the first fit. From then on a row
is judged by its misfit, so that a suspect which the model explains is taken back.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ..data.record import Record
from ..models.uncertainty import noise_level

_WILD = 5.0  # robust standard deviations of the misfit
_MAD_TO_STD = 1.4826
_WINDOW = 7  # rows; a spike is shorter than half of this
_SPIKE = 8.0  # times the signal's usual change in a row
_FAR = 10.0  # times the range of the other values
_MOST_FAULTS = 0.4  # of the rows
_JUMP = 0.4  # of the largest misfit in a run of wild rows
_ROUNDS = 3
_ROUNDING = 1e-9

Rows = Bool[np.ndarray, " rows"]


def without_outliers(
    record: Record,
    misfit_of: Callable[[Record], Float[np.ndarray, " rows"]] | None,
    dynamic: bool,
    outputs: Sequence[str] = (),
) -> tuple[Record, Rows]:
    """The record with those cells blank, and their rows.

    `misfit_of` fits the record that it is given, and returns the misfit of every original row. With
    none, the suspects are left out. `outputs` are inputs of the record that may have spikes too.
    """
    cells = (
        np.array([_far_values(column) for column in record.inputs.T], bool)
        .reshape(-1, len(record))
        .T
    )
    for index in np.flatnonzero(np.isin(record.input_names, list(outputs))):
        cells[:, index] |= _suspects(record.inputs[:, index], record)
    record = dataclasses.replace(record, inputs=np.where(cells, np.nan, record.inputs))
    dropped = _suspects(record.output, record) if dynamic else _far_values(record.output)
    suspects = dropped

    def blanked() -> Record:
        return dataclasses.replace(record, output=np.where(dropped, np.nan, record.output))

    for _ in range(_ROUNDS if misfit_of else 0):
        misfit = misfit_of(blanked())  # pyright: ignore[reportOptionalCall]
        wild = _wild(misfit, record.output, dynamic) | (suspects & ~np.isfinite(misfit))
        if np.array_equal(wild, dropped):
            break
        dropped = wild
    return blanked(), dropped | cells.any(axis=1)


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
            len(kept) > 2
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
    nearby = ndimage.maximum_filter1d(
        ndimage.median_filter(np.abs(np.diff(signal, prepend=signal[0])), 3 * _WINDOW), _WINDOW
    )
    usual = np.maximum(nearby, _usual_change(signal))
    return np.abs(signal - ndimage.median_filter(signal, _WINDOW, mode="mirror")) > _SPIKE * usual


def _wild(
    misfit: Float[np.ndarray, " rows"], output: Float[np.ndarray, " rows"], dynamic: bool
) -> Rows:
    wild, rows = np.zeros(len(misfit), bool), np.flatnonzero(np.isfinite(misfit))
    if not rows.size:
        return wild
    left = misfit[rows] - np.median(misfit[rows])
    # A quantised output can have most of its misfits equal, and those of a clean one are rounding.
    steps = np.diff(np.unique(output[rows]))
    least = max(
        steps.min() / 2 if len(steps) > _WINDOW else 0, _ROUNDING * np.median(np.abs(output[rows]))
    )
    limit = _WILD * max(
        _MAD_TO_STD * np.median(np.abs(left)),
        noise_level(left[np.abs(left) <= np.quantile(np.abs(left), 0.8)]),
        least,
    )
    far = np.abs(left) > limit
    if dynamic:
        # A fault comes with a jump of the output. A misfit that grows by degrees is the model's.
        edges = np.flatnonzero(np.diff(far * np.sign(left), prepend=0, append=0))
        jumps = np.diff(output[rows], prepend=np.nan, append=np.nan)
        for begin, end in itertools.pairwise(edges):
            moves = (
                np.array([jumps[begin] / left[begin], -jumps[end] / left[end - 1]])
                if far[begin]
                else np.zeros(1)
            )
            sizes = np.abs(left[[begin, end - 1]]) / np.abs(left[begin:end]).max()
            far[begin:end] &= not (moves * sizes < _JUMP).all(where=np.isfinite(moves))
    wild[rows] = far
    return wild

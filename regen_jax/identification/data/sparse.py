"""Inputs that a log gives only now and then: when they change, or on rows of their own."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Bool, Float

from .record import Record

_FEWEST_COMPLETE = 0.02  # of the output's rows; with more, a static model has no need to guess


def with_inputs_held(
    record: Record, tell: Callable[[str], None], dynamic: bool, outputs: Collection[str] = ()
) -> Record:
    """An input that most of the output's rows lack keeps its latest value in them.

    An input that lacks a value here and there is left alone, as that is a fault of the log.
    `outputs` names inputs of the record that an equation takes for outputs.
    """
    measured, given = np.isfinite(record.output), np.isfinite(record.inputs)
    sparse = 2 * given[measured].sum(axis=0) < measured.sum()
    sparse &= ~np.isin(record.input_names, list(outputs))
    if not sparse.any() or (
        not dynamic and record.complete.sum() > _FEWEST_COMPLETE * measured.sum()
    ):
        return record
    held = np.vstack([_held(trial.inputs, np.nan) for trial in record.each_trial()])
    tell(_note(record, sparse))
    return dataclasses.replace(record, inputs=np.where(sparse, held, record.inputs), written=given)


class Holder:
    """Does the same for a stream, where only the rows so far can show that an input is sparse."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._latest, self._lacking = tell, np.nan, 0

    def __call__(self, record: Record) -> Record:
        measured, given = np.isfinite(record.output)[:, None], np.isfinite(record.inputs)
        # The rows that lack it, less those that have it.
        lacking = self._lacking + np.cumsum(np.where(given, -1, 1) * measured, axis=0)
        held = _held(record.inputs, self._latest)
        filled = (lacking >= 0) & ~given & np.isfinite(held)
        self._latest, self._lacking = held[-1], lacking[-1]
        if filled.any():
            self._tell(_note(record, filled.any(axis=0)))
        return dataclasses.replace(record, inputs=np.where(filled, held, record.inputs))


def _held(
    inputs: Float[np.ndarray, "rows inputs"], earlier: Float[np.ndarray, " inputs"] | float
) -> Float[np.ndarray, "rows inputs"]:
    table = np.vstack([np.broadcast_to(earlier, inputs.shape[1:]), inputs])
    latest = np.maximum.accumulate(np.isfinite(table) * np.arange(len(table))[:, None])
    return np.take_along_axis(table, latest, axis=0)[1:]


def _note(record: Record, sparse: Bool[np.ndarray, " inputs"]) -> str:
    names = ", ".join(
        name for name, chosen in zip(record.input_names, sparse, strict=True) if chosen
    )
    lacking = f"most rows of {record.output_name} have no value of {names}"
    return f"{lacking}, so the values that are given were carried across them"

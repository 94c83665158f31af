"""Collecting a study's results chunk by chunk, from the start or from a checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from . import bands
from .checkpoint import Checkpoint, reproduces

# The results of each run, and each device's histogram of the errors.
Chunk = tuple[dict[str, Any], Int[Array | np.ndarray, "devices times q bins"] | None]


class Gathered(NamedTuple):
    """The results of the first `done` runs: each run's by name, and their summed histogram."""

    done: Int[np.ndarray, ""]
    each: dict[str, Any]
    counts: Int[np.ndarray, "times q bins"] | None


def gather(
    compute: Callable[[int], Chunk],
    runs: int,
    chunk: int,
    checkpoint: Checkpoint[Gathered],
    show: Callable[[int], None],
) -> Gathered:
    """Collect `compute(first run)` for each chunk, saving and showing the progress on the way."""
    show(0)
    opening = compute(0)  # its shapes say what a checkpoint must hold
    each = {name: np.zeros((runs, *x.shape[1:]), x.dtype) for name, x in opening[0].items()}
    counts = None if opening[1] is None else np.zeros(opening[1].shape[1:], np.int32)
    fresh = Gathered(np.zeros((), np.int32), each, counts)

    def agrees(kept: Gathered) -> bool:
        """Whether most of the first runs agree. This shows a changed callback, as no digest can."""
        count = min(int(kept.done), chunk)
        names = [name for name in each if name.partition(".")[0] in ("theta", "observed")]
        same = [reproduces(kept.each[x][:count], opening[0][x][:count]) for x in names]
        return not count or bool(np.column_stack(same).any(axis=1).mean() >= 0.5)

    def adopted(kept: Gathered) -> Gathered | None:
        """The progress to go on from, of another version's, or None if its results differ."""
        if not _starts_with(kept, opening, min(int(kept.done), chunk)):
            return None
        return kept if kept.done > chunk else fresh  # all of it has just been computed again

    gathered = checkpoint.resumed(fresh, adopted, agrees)
    for first in range(int(gathered.done), runs, chunk):
        each, counts = compute(first) if first else opening
        end = min(first + chunk, runs)
        for name, values in each.items():
            gathered.each[name][first:end] = values[: end - first]
        if counts is not None:
            counts = np.asarray(gathered.counts) + np.sum(counts, axis=0, dtype=np.int32)
        gathered = Gathered(np.array(end, np.int32), gathered.each, counts)
        checkpoint.save(gathered, now=end == runs)
        show(end)
    return gathered


def _starts_with(kept: Gathered, first: Chunk, count: int) -> bool:
    """Whether the first `count` saved runs agree, to rounding, with a fresh first chunk."""
    if not count:
        return True
    old, new = ({name: x[:count] for name, x in each.items()} for each in (kept.each, first[0]))
    finished = new["status"] == 0
    if not np.array_equal(old["status"] == 0, finished):
        return False
    same = np.ones(count, bool)
    for name in new.keys() - {"status", "suggested_dt"}:
        # Without noise an error is pure rounding, so it is judged by the size of θ̂.
        kind, _, own = name.partition(".")
        estimate = new[f"observed.{own}" if own else "theta"]
        scale = estimate if kind.endswith(("error", "stderr")) else 0.0
        same &= np.column_stack([reproduces(old[name], new[name], scale)]).all(axis=1)
    if same[finished].sum() < 0.99 * finished.sum():  # a rare run magnifies rounding
        return False
    whole_chunk = count == min(len(first[0]["status"]), len(kept.each["status"]))
    if kept.counts is None or first[1] is None or not whole_chunk:
        return True
    return bands.contains(kept.counts, np.sum(first[1], axis=0))

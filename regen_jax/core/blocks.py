"""Working on a long record a block at a time, so that only the results take memory for each row."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

_ROWS = 16_384
_FEWEST = 4  # a shorter record is one block, so the excerpts that a search works on are too


def blocks(count: int, fewest: int = _FEWEST) -> list[slice]:
    """Consecutive slices that cover so many rows. Up to the `fewest` are joined into one."""
    if count <= fewest * _ROWS:
        return [slice(0, count)]
    return [slice(first, min(first + _ROWS, count)) for first in range(0, count, _ROWS)]


def gathered(parts: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Concatenate parts that have so many rows in all, without holding them all at once."""
    whole, done = np.empty(0), 0
    for part in parts:
        if not done:
            whole = np.empty((count, *part.shape[1:]), part.dtype)
        whole[done : done + len(part)] = part
        done += len(part)
    return whole


def as_index(chosen: Bool[np.ndarray, " rows"]) -> slice | Bool[np.ndarray, " rows"]:
    """A mask as a slice if it has no holes, since indexing with that copies nothing."""
    first = int(np.argmax(chosen)) if chosen.size else 0
    rows = slice(first, first + int(np.count_nonzero(chosen)))
    return rows if chosen[rows].all() else chosen

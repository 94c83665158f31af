"""Searches with no gradient: for a better start, and at the end to test for convergence."""

import math
from collections.abc import Iterator

import numpy as np

from ...core.errors import warn
from .coordinates import Shifts
from .objective import Batch, batch_score

# In the knobs' own coordinates. The far ones cross the plateau beside the end of a range.
_DISTANCES = (0.5, 2.0, 5.0)
# Other knobs are clearly better if they take this share off the loss.
_GAIN = 0.1
_BANDWIDTH, _OCTAVES = "model.bandwidth", (-4, -3, -2, -1, 1, 2, 3, 4)


def better_start(batch: Batch, start: Shifts, failed: float, loss: float) -> Shifts:
    """Move the model's bandwidth to the best of some octaves around it, if that is clearly better.

    Descent alone can stop at the local minimum where the bias from noise changes its sign.
    """
    if _BANDWIDTH not in start:
        return start
    tried = [start | {_BANDWIDTH: start[_BANDWIDTH] + n * math.log(2)} for n in _OCTAVES]
    losses = np.nan_to_num([_loss_at(batch, shifts, failed, loss) for shifts in tried], nan=np.inf)
    return tried[np.argmin(losses)] if _is_clearly_less(losses.min(), loss) else start


def has_converged(
    batch: Batch, best: Shifts, failed: float, least: float, movable: list[str]
) -> bool:
    """Whether no move along a knob takes the loss clearly under `least`. If one does, warn.

    Small last steps prove nothing, since the learning rate decays; nor does a small gradient.
    """
    lowest, move = least, ""
    for name, direction in _directions(best, movable):
        latest = least
        for distance in _DISTANCES:
            shifts = {path: best[path] + distance * direction.get(path, 0) for path in best}
            if not (loss := _loss_at(batch, shifts, failed, least)) <= latest:
                break
            latest = loss
        if latest < lowest:
            lowest, move = latest, name
    if improves := _is_clearly_less(lowest, least):
        warn(
            f"tuning has not converged: {move} takes the loss from {least:.3g} to {lowest:.3g}. "
            "Tune again from the result, with more steps or from another start"
        )
    return not improves


def _is_clearly_less(loss: float, other: float) -> bool:
    return loss < other - _GAIN * abs(other)


def _loss_at(batch: Batch, shifts: Shifts, failed: float, least: float) -> float:
    """The loss, for a search that must beat `least`. It is infinite if over `failed` runs fail."""
    result = batch_score(batch, shifts, verify=False)
    losses = np.asarray(result.each.loss)[np.isfinite(result.each.loss)]
    hoped = float(batch.loss.weights(losses) @ losses)
    if (result.each.suggested_dt > 0).any() and hoped < least:
        # Verifying the step takes a compilation. A small gain only leads the search on.
        if not _is_clearly_less(hoped, least):
            return hoped
        result = batch_score(batch, shifts)
    return float(result.loss) if result.failed <= failed else np.inf


def _directions(best: Shifts, movable: list[str]) -> Iterator[tuple[str, dict]]:
    """Yield each direction to search, with its description: by knob, then the way so far."""
    for path in movable:
        yield f"raising {path}", {path: 1.0}
        yield f"lowering {path}", {path: -1.0}
    furthest = max(np.abs(shift).max() for shift in best.values())
    if furthest > 0 and sum(shift.size for shift in best.values()) > 1:
        yield "going on the same way", {path: shift / furthest for path, shift in best.items()}

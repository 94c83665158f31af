"""Searches with no gradient: for a better start, and at the end to test for convergence."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .coordinates import Shifts

# In the knobs' own coordinates. The far ones cross the plateau beside the end of a range.
_DISTANCES = (0.5, 2.0, 5.0)
# Other knobs are clearly better if they take this share off the loss.
_GAIN = 0.1
_BANDWIDTH, _OCTAVES = "model.bandwidth", (-4, -3, -2, -1, 1, 2, 3, 4)


def is_clearly_less(loss: float, other: float) -> bool:
    """Whether a loss is less than another by enough to matter."""
    return loss < other - _GAIN * abs(other)


def better_start(loss_at: Callable[[Shifts], float], start: Shifts, loss: float) -> Shifts:
    """Move the model's bandwidth to the best of some octaves around it, if that is clearly better.

    Descent alone can stop at the local minimum where the bias from noise changes its sign.
    """
    if _BANDWIDTH not in start:
        return start
    tried = [start | {_BANDWIDTH: start[_BANDWIDTH] + n * math.log(2)} for n in _OCTAVES]
    losses = np.nan_to_num([loss_at(shifts) for shifts in tried], nan=np.inf)
    return tried[np.argmin(losses)] if is_clearly_less(losses.min(), loss) else start


def better_nearby(
    loss_at: Callable[[Shifts], float], best: Shifts, least: float, movable: list[str]
) -> tuple[str, float] | None:
    """Search along each knob for a loss clearly under `least`, which is the loss at `best`.

    Return the best move, in words, with its loss; or None, which means that tuning has converged.
    Small last steps prove nothing, since the learning rate decays; nor does a small gradient.
    """
    tried = []
    for name, direction in _directions(best, movable):
        latest = least
        for distance in _DISTANCES:
            loss = loss_at({path: best[path] + distance * direction.get(path, 0) for path in best})
            if not loss <= latest:
                break
            latest = loss
        tried.append((latest, name))
    loss, name = min(tried, key=lambda pair: pair[0], default=(least, ""))
    return (name, loss) if is_clearly_less(loss, least) else None


def _directions(best: Shifts, movable: list[str]) -> Iterator[tuple[str, dict]]:
    """Yield each direction to search, with its description: by knob, then the way so far."""
    for path in movable:
        yield f"raising {path}", {path: 1.0}
        yield f"lowering {path}", {path: -1.0}
    furthest = max(np.abs(shift).max() for shift in best.values())
    if furthest > 0 and sum(shift.size for shift in best.values()) > 1:
        yield "going on the same way", {path: shift / furthest for path, shift in best.items()}

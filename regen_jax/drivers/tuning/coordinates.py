"""The coordinates of tuning: each free knob's shift from its start. No shift leaves its range."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.knobs import find_knobs, with_knobs
from ...core.ranges import Range
from ..studies.design import all_knobs, with_values
from ..studies.ensemble import Ensemble

Shifts = dict[str, Float[Array, "..."]]
Freeze = str | Iterable[str] | Callable[[Any], Any]


def zero_shifts(ensemble: Ensemble, freeze: Freeze | None) -> Shifts:
    """A shift of 0 for each knob that is tunable and not frozen, under the knob's path."""
    knobs = all_knobs(ensemble.estimator, ensemble.design)
    if callable(freeze):
        # Equal knobs can be one object, so each is first made an object of its own.
        copies = {found.path: found.value + 0 for found in find_knobs(ensemble.estimator)}
        chosen = set(map(id, jax.tree.leaves(freeze(with_knobs(ensemble.estimator, copies)))))
        names = [path for path, value in copies.items() if id(value) in chosen]
    elif isinstance(freeze, list | tuple | set):
        names = list(freeze)
    else:
        names = [freeze] if freeze else []
    for name in names:
        if not any(found.answers_to(str(name)) for found in knobs):
            paths = ", ".join(found.path for found in knobs if found.tunable) or "none"
            raise InputError(f"cannot freeze {name!r}; the knobs are: {paths}")
    return {
        found.path: jax.device_put(np.zeros(found.value.shape, found.value.dtype))
        for found in knobs
        if found.tunable and not any(found.answers_to(str(name)) for name in names)
    }


def shifted(ensemble: Ensemble, shifts: Shifts) -> Ensemble:
    """Copy the ensemble, with the knobs of its estimator and its design moved by the shifts."""
    knobs = all_knobs(ensemble.estimator, ensemble.design)
    starts = {found.path: (found.allowed, found.value) for found in knobs if found.path in shifts}
    estimator, design = with_values(ensemble.estimator, ensemble.design, _moved(starts, shifts))
    return ensemble._replace(estimator=estimator, design=design)


@eqx.filter_jit  # or each of its operations would be compiled by itself
def _moved(starts: dict[str, tuple[Range, Array]], shifts: Shifts) -> dict[str, Array]:
    return {path: allowed.moved(value, shifts[path]) for path, (allowed, value) in starts.items()}

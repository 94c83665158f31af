"""An estimator's free knobs as shifts from where they started. Any shift keeps them in range."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....core.errors import InputError
from ....core.knobs import find_knobs, with_knobs
from ....estimator import Estimator

Shifts = dict[str, Float[Array, "..."]]
Freeze = str | Iterable[str] | Callable[[Estimator], Any]


def zero_shifts(estimator: Estimator, freeze: Freeze | None) -> Shifts:
    """One for each knob that is tunable and not frozen, by its path."""
    knobs = find_knobs(estimator)
    if callable(freeze):
        # Equal knobs can be one object, so each is first made an object of its own.
        marked = with_knobs(estimator, {found.path: found.value + 0 for found in knobs})
        chosen = {id(leaf) for leaf in jax.tree.leaves(freeze(marked))}
        names = [found.path for found in find_knobs(marked) if id(found.value) in chosen]
    else:
        names = list(freeze) if isinstance(freeze, list | tuple | set) else [freeze] * bool(freeze)
    for name in names:
        if not any(found.answers_to(str(name)) for found in knobs):
            paths = ", ".join(found.path for found in knobs if found.tunable) or "none"
            raise InputError(f"cannot freeze {name!r}; the knobs are: {paths}")
    return {
        found.path: jnp.zeros_like(found.value)
        for found in knobs
        if found.tunable and not any(found.answers_to(str(name)) for name in names)
    }


def shifted(estimator: Estimator, shifts: Shifts) -> Estimator:
    moved = {
        found.path: found.allowed.moved(found.value, shifts[found.path])
        for found in find_knobs(estimator)
        if found.path in shifts
    }
    return with_knobs(estimator, moved)

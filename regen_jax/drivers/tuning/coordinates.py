"""The coordinates of tuning: each free knob's shift from its start. No shift leaves its range."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.knobs import Found, find_knobs, with_knobs
from ...core.ranges import Range
from ..studies.design import Designed, design_knobs, with_values
from ..studies.family import Family

Shifts = dict[str, Float[Array, "..."]]
Freeze = str | Iterable[str] | Callable[[Any], Any]


def all_knobs(estimator: AbstractEstimator, family: Family) -> list[Found]:
    """The knobs of the estimator, and then those of the family's design."""
    designed = design_knobs(family.design) if isinstance(family, Designed) else []
    return [*find_knobs(estimator), *designed]


def zero_shifts(estimator: AbstractEstimator, family: Family, freeze: Freeze | None) -> Shifts:
    """A shift of 0 for each knob that is tunable and not frozen, under the knob's path."""
    knobs = all_knobs(estimator, family)
    if callable(freeze):
        # Equal knobs can be one object, so each is first made an object of its own.
        marked = with_knobs(
            estimator, {found.path: found.value + 0 for found in find_knobs(estimator)}
        )
        chosen = {id(leaf) for leaf in jax.tree.leaves(freeze(marked))}
        names = [found.path for found in find_knobs(marked) if id(found.value) in chosen]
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


def shifted(
    estimator: AbstractEstimator, family: Family, shifts: Shifts
) -> tuple[AbstractEstimator, Family]:
    """Copy the estimator and the family, with their knobs moved by the shifts."""

    def moved(knobs: list[Found]) -> Shifts:
        chosen = [found for found in knobs if found.path in shifts]
        pairs = [(found.value, shifts[found.path]) for found in chosen]
        values = _moved(tuple(found.allowed for found in chosen), pairs)
        return {found.path: value for found, value in zip(chosen, values, strict=True)}

    if isinstance(family, Designed):
        design = with_values(family.design, moved(design_knobs(family.design)))
        family = Designed(family.family, design)
    return with_knobs(estimator, moved(find_knobs(estimator))), family


@eqx.filter_jit  # or each of its operations would be compiled by itself
def _moved(ranges: tuple[Range, ...], pairs: list[tuple[Array, Array]]) -> list[Array]:
    return [allowed.moved(*pair) for allowed, pair in zip(ranges, pairs, strict=True)]

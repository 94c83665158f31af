"""The classical fourth-order Runge–Kutta step."""

from collections.abc import Callable
from typing import Any

import jax

from .numerics import Scalar, Tree, advance


def rk4_step(
    field: Callable[[Tree, Any], Tree], h: Scalar, state: Tree, inputs: tuple[Any, ...]
) -> tuple[Tree, tuple[Tree, ...]]:
    """One step of state' = field(state, input), given the input at its start, middle and end.

    It gives the new state and the four slopes.
    """
    start, middle, end = inputs
    first = field(state, start)
    second = field(advance(state, h / 2, first), middle)
    third = field(advance(state, h / 2, second), middle)
    fourth = field(advance(state, h, third), end)
    slopes = first, second, third, fourth
    total = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *slopes)
    return advance(state, h / 6, total), slopes

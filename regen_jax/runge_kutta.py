"""The classical fourth-order Runge–Kutta step."""

from collections.abc import Callable
from typing import Any

import jax

from .numerics import Scalar, Tree, advance

Barrier = Callable[[Callable[[], Any]], Any]


def no_barrier(compute: Callable[[], Tree]) -> Tree:
    return compute()


def rk4_step(
    field: Callable[[Tree, Any], Tree],
    h: Scalar,
    state: Tree,
    inputs: tuple[Any, Any, Any],
    barrier: Barrier = no_barrier,
) -> Tree:
    """One step of state' = field(state, input), given the input at its start, middle and end.

    `barrier` runs each stage, and may keep the compiler from merging it with the next.
    """
    start, middle, end = inputs
    second = barrier(lambda: advance(state, h / 2, field(state, start)))
    third = barrier(lambda: advance(state, h / 2, field(second, middle)))
    fourth = barrier(lambda: advance(state, h, field(third, middle)))
    # The first three slopes are read back from the stages, so that no stage has two results.
    return jax.tree.map(
        lambda x, a, b, c, slope: x + (((a - x) + 2 * (b - x) + (c - x)) * (1 / 3) + h / 6 * slope),
        state,
        second,
        third,
        fourth,
        field(fourth, end),
    )

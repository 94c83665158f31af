"""One step of an optax optimizer on the logarithm of the loss."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ...core.errors import InputError
from ...core.numerics import divide
from .coordinates import Shifts

# In the knobs' own coordinates, where 1 is a factor of about e.
_LEARNING_RATE = 0.15


def descent(optimizer: Any, steps: int, start: Shifts) -> tuple[Callable[..., Any], Any]:
    """Return the function that takes one step, and the optimizer's memory at the start.

    The function maps (shifts, memory, gradient, loss) to the next (shifts, memory). The memory is
    optax's state, and the slow copy of the shifts if the optimizer looks ahead.
    """
    if optimizer is None:
        rate = optax.cosine_decay_schedule(_LEARNING_RATE, max(steps, 1), alpha=0.05)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be like optax.adam(0.1), not {optimizer!r}")

    @eqx.filter_jit
    def update(shifts: Shifts, memory: Any, gradient: Shifts, loss: Array) -> tuple[Any, Any]:
        relative = jax.tree.map(lambda x: divide(x, jnp.abs(jnp.nan_to_num(loss))), gradient)
        state, slow = memory
        given: Any = shifts if slow is None else optax.LookaheadParams(shifts, slow)
        try:
            change, state = optimizer.update(relative, state, given)
            moved: Any = optax.apply_updates(given, change)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                "the optimizer must work from the gradient alone, as optax.adam does; a line "
                f"search cannot, since every step has a fresh batch ({error})"
            ) from error
        return (moved, (state, None)) if slow is None else (moved.fast, (state, moved.slow))

    init = eqx.filter_jit(optimizer.init)
    if _looks_ahead(optimizer, start):
        return update, (init(optax.LookaheadParams(start, start)), start)
    return update, (init(start), None)


def _looks_ahead(optimizer: optax.GradientTransformation, start: Shifts) -> bool:
    """Whether the optimizer contains `optax.lookahead`, which needs a slow copy of the knobs."""

    def found(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = eqx.filter_eval_shape(optimizer.init, optax.LookaheadParams(start, start))
    except Exception:  # it picks knobs by name, so it cannot be looking ahead
        return False
    return any(map(found, jax.tree.leaves(state, is_leaf=found)))

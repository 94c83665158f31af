"""An equation's regression on a whole record."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....core.numerics import select
from ....core.pytrees import from_arrays, to_arrays
from ....models import Equation
from ....records.record import padded
from ..regression import Memory

Filtered = Float[np.ndarray, "rows equations q+1"]
"""[ψᵀ | w] of each equation, with NaN in the rows that cannot be used."""


def filtered(
    equation: Equation, table: Float[np.ndarray, "rows 1+signals"], memory: Memory
) -> tuple[Filtered, Memory]:
    """From the times and the signals. `memory` is empty at the start of a record.

    Where the time goes back, another trial begins, and the filters start afresh.
    """
    timed = np.flatnonzero(np.isfinite(table[:, 0]))
    trials = np.split(table, timed[1:][np.diff(table[timed, 0]) < 0])
    parts = [_of_trial(equation, trial, memory) for trial in trials]
    return np.concatenate([rows for rows, _ in parts]), parts[-1][1]


def _of_trial(
    equation: Equation, table: Float[np.ndarray, "rows 1+signals"], memory: Memory
) -> tuple[Filtered, Memory]:
    known = table[np.isfinite(table[:, 0]), 0]
    origin = memory.get("origin", known[:1] if known.size else None)
    times = table[:, 0] - (0 if origin is None else origin[0])
    with jax.enable_x64(True):
        state = _shapes_of_state(equation)
        if memory:
            state = from_arrays(state, memory, "the state")
        else:
            state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)
        state, rows = _scanned(equation, state, padded(times), padded(table[:, 1:]))
    kept = {} if origin is None else to_arrays(state) | {"origin": origin}
    return np.asarray(rows)[: len(table)], kept


def held_signals(equation: Equation, memory: Memory) -> Bool[np.ndarray, " signals"]:
    """Those that the filter took to be level between rows, by the end of its pass."""
    with jax.enable_x64(True):
        state = from_arrays(_shapes_of_state(equation), memory, "the state")
        sampler = eqx.filter_eval_shape(equation.sampler, np.zeros(len(equation.signals)))
    return np.asarray(sampler.held(np.asarray(state.movement)))


def _shapes_of_state(equation: Equation) -> Any:
    """Through `jit`, which keeps its trace: one fit filters its record dozens of times."""
    return _first_state.eval_shape(equation, np.zeros(len(equation.signals)))


@jax.jit
def _first_state(equation: Equation, sample: Any) -> Any:
    return equation.init_sampled(sample)


@jax.jit
def _scanned(equation: Equation, state: Any, times: Any, samples: Any) -> tuple[Any, Array]:
    def take(state: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
        t, sample = row
        usable = jnp.isfinite(t) & jnp.isfinite(sample).all() & equation.is_defined(t, sample)
        after = equation.step(t, t - state.time, state, sample)
        return select(usable, after, state), jnp.where(usable, after.rows.augmented, jnp.nan)

    return jax.lax.scan(take, state, (times, samples))

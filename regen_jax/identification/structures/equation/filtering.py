"""Running an equation's filters over a record, to give its regression with no estimator."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....core.blocks import blocks
from ....core.numerics import select
from ....core.placement import on_the_host
from ....core.pytrees import from_arrays, to_arrays
from ....fitting.least_squares import condensed, solve
from ....kernels import streams
from ....kernels.switch import rewrites_are_on
from ....models import Equation
from ...results.state import Memory

Table = Float[np.ndarray, "rows 1+signals"]
"""The times, and the signals in the equation's order."""
Filtered = Float[np.ndarray, "rows equations q+1"]
"""[ψᵀ | w] of each equation, with NaN in the rows that cannot be used."""


def filtered(equation: Equation, table: Table, memory: Memory) -> tuple[Filtered, Memory]:
    """The regression's rows, and the filters' state after them. `memory` is their state before.

    That is empty at the start of a record. Where the time goes back, another trial begins.
    """
    shape = len(table), len(equation.form.known), len(equation.parameters) + 1
    whole, running = np.empty(shape), _Filters(equation, memory)
    for rows in blocks(len(table)):
        whole[rows] = running.take(table[rows])
    return whole, running.memory()


def filtered_blocks(equation: Equation, tables: Iterable[Table]) -> Iterator[Filtered]:
    """The rows that `filtered` gives with no memory, for each part of one table in turn."""
    return map(_Filters(equation, {}).take, tables)


class _Filters:
    """The filters on their way through a table. Each trial starts from the same memory."""

    def __init__(self, equation: Equation, memory: Memory) -> None:
        with jax.enable_x64(True), on_the_host():
            knobs, form = jax.tree.flatten(equation)
            first, self._layout = jax.tree.flatten(_state_in(memory, equation))
            self._stream = _stream(form, tuple(map(jax.typeof, knobs)), rewrites_are_on())
        self._constants, self._state, self._latest = [*knobs, *first], first, -np.inf
        self._origin, self._own_origins = memory.get("origin"), "origin" not in memory

    def take(self, table: Table) -> Filtered:
        t, timed, opens = table[:, 0], np.isfinite(table[:, 0]), np.zeros(len(table), bool)
        times = np.append(self._latest, t[timed])
        opens[timed], self._latest = np.diff(times) < 0, times[-1]
        if self._origin is None and timed.any():
            self._origin = times[1:2].copy()
        origins = np.zeros(1) if self._origin is None else self._origin
        if self._own_origins and opens.any():
            origins = np.append(origins, t[opens])[np.cumsum(opens)]
            self._origin = origins[-1:].copy()
        with jax.enable_x64(True):
            given = [t - origins, table[:, 1:], opens]
            self._state, (rows,), _ = self._stream.run(self._constants, self._state, given)
        return rows

    def memory(self) -> Memory:
        if self._origin is None:
            return {}
        return to_arrays(self._layout.unflatten(self._state)) | {"origin": self._origin}


def usable(rows: Filtered) -> Filtered:
    known = np.isfinite(rows)
    return rows if known.all() else rows[known.all(axis=(1, 2))]


def stacked(rows: Filtered) -> Float[np.ndarray, "usable q+1"]:
    return usable(rows).reshape(-1, rows.shape[2])


def least_squares(parts: Iterable[Filtered]) -> Float[np.ndarray, " q"]:
    """θ from the usable rows, with no compensation for noise."""
    factor = condensed(map(stacked, parts))
    return solve(factor[:, :-1], factor[:, -1])


def held_signals(equation: Equation, memory: Memory) -> Bool[np.ndarray, " signals"]:
    """Which signals the filter took to be level between rows, by the end of its pass."""
    with jax.enable_x64(True):
        state = _state_in(memory, equation)
        sampler = eqx.filter_eval_shape(equation.sampler, np.zeros(len(equation.signals)))
    return np.asarray(sampler.held(np.asarray(state.movement)))


def _state_in(memory: Memory, equation: Equation) -> Any:
    """The filters' state, or zeros. `jit` keeps the trace of its shapes, which is often needed."""
    shapes = _first_state.eval_shape(equation, np.zeros(len(equation.signals)))
    if memory:
        return from_arrays(shapes, memory, "the state")
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@jax.jit
def _first_state(equation: Equation, sample: Any) -> Any:
    return equation.init_sampled(sample)


@functools.lru_cache(maxsize=64)
def _stream(form: Any, kinds: tuple[Any, ...], in_c: bool) -> streams.Stream:
    """The filters' step, compiled once for any bandwidth and length. `in_c` is only a key."""

    def take(given: tuple[Equation, Any], state: Any, row: tuple[Array, ...]) -> tuple[Any, Array]:
        (equation, first), (t, sample, opens_trial) = given, row
        state = jax.lax.cond(opens_trial, lambda: first, lambda: state)
        usable = jnp.isfinite(t) & jnp.isfinite(sample).all() & equation.is_defined(t, sample)
        after = equation.step(t, t - state.time, state, sample)
        return select(usable, after, state), jnp.where(usable, after.rows.augmented, jnp.nan)

    equation = form.unflatten([np.ones(kind.shape, kind.dtype) for kind in kinds])
    state, row = _state_in({}, equation), (0.0, np.zeros(len(equation.signals)), False)
    examples = (equation, state), state, jax.tree.map(np.asarray, row)
    return streams.compiled(streams.traced(take, lambda *_: jnp.zeros(1), *examples))

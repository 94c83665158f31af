"""Least squares over a long record, with many stretches of it stepped at once.

To least squares, a stretch of rows is the same as the q + 1 rows of its QR factor. So the state
at the start of every stretch can be found cheaply, and the stretches then run as a batch.
"""

import collections
import dataclasses
import functools
import math
import operator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...configuration import usable_cores
from ...core.numerics import Scalar, all_finite
from ...core.regression import Estimate, Rows
from ...drem import Elimination
from ...estimator import Estimator, State
from ...generator import LeastSquaresGenerator
from ...kernels import apart, batched, whole
from ...laws import LeastSquares, Ratio
from .loop import FitState, Report
from .monitor import Monitor, noise_floor, watched

_STRETCHES, _LENGTH = 64, 1000
_BLOCK = _STRETCHES * _LENGTH
# Blocks are finished side by side. More threads than this would wait for the starting states.
_THREADS = min(usable_cores(), 4)
# This path takes a few seconds more to compile, once for any number of rows.
_FEWEST_ROWS, _MOST_PARAMETERS = 500_000, 6
# XLA takes over a NumPy array without a copy if it starts at a multiple of this many bytes.
_ALIGNMENT = 64

Columns = Float[Array, "q+1 stretches length"]


def suits(estimator: Estimator, rows: int, outputs: int, q: int) -> bool:
    """Whether the record is long, and the estimator weighs all rows alike, as `robust` does."""
    stages = tuple(type(stage) for stage in (estimator.drem, estimator.generator, estimator.law))
    alike = stages == (Elimination, LeastSquaresGenerator, Ratio) or (
        stages == (type(None), type(None), LeastSquares) and bool(estimator.law.forgetting == 1)
    )
    large = rows >= _FEWEST_ROWS and outputs == 1 and q <= _MOST_PARAMETERS
    others = estimator.restart, estimator.model, estimator.lower, estimator.upper
    return alike and large and all(part is None for part in others)


def run_long_record(
    estimator: Estimator,
    state: FitState,
    psi: Float[np.ndarray, "rows q"],
    w: Float[np.ndarray, " rows"],
    times: Float[np.ndarray, " rows"] | None,
    dt: float | None,
) -> tuple[FitState, Report, Bool[np.ndarray, " rows"], Bool[Array, ""]]:
    """What `run_rows` gives, to rounding."""
    count, dtype = len(w), state.clock.latest.dtype
    padded = math.ceil(count / _BLOCK) * _BLOCK
    results = [_aligned((padded, psi.shape[1]), kind) for kind in (dtype, dtype)]
    results.append(np.empty(padded, bool))
    own, pending, compiled = state.estimator, collections.deque(), None
    wide = jnp.result_type(float) == np.float64
    monitor, excited = state.monitor, _aligned((padded, psi.shape[1]), bool)

    def finish(
        span: slice, program: Any, starts: State, columns: Columns, used: Array
    ) -> tuple[slice, Columns]:
        with jax.enable_x64(wide):  # each thread has its own setting
            fields = jax.block_until_ready((*program(estimator, starts, columns), [used]))
        for result, values in zip(results, fields, strict=True):
            stretches = result[span].reshape(_STRETCHES, _LENGTH, -1)
            for index, column in enumerate(values):
                stretches[:, :, index] = np.asarray(column)
        return span, columns

    def watch(span: slice, columns: Columns) -> None:
        """The monitor takes the blocks in order, while later ones are being finished."""
        nonlocal monitor
        theta, stderr = (jax.device_put(x[span], may_alias=True) for x in results[:2])
        floor = noise_floor(estimator, dtype)
        monitor, excited[span] = _watched(monitor, columns, theta, stderr, floor)

    with ThreadPoolExecutor(_THREADS) as pool:
        for first in range(0, count, _BLOCK):
            span = slice(first, first + _BLOCK)
            columns = _columns(psi[span], w[span], None if times is None else times[span], dtype)
            own, starts, columns, used = _starts(estimator, own, columns)
            compiled = compiled or _estimates.lower(estimator, starts, columns).compile()
            pending.append(pool.submit(finish, span, compiled, starts, columns, used))
            if len(pending) > 2 * _THREADS:
                watch(*pending.popleft().result())
        for job in pending:
            watch(*job.result())

    *estimates, used = (result[:count] for result in results)
    theta, stderr = (jax.device_put(x, may_alias=True) for x in estimates)
    determined, restarted = jnp.isfinite(stderr), jnp.asarray(np.zeros(count, bool))
    report = Report(theta, stderr, determined & excited[:count], determined, determined, restarted)
    clock, row = state.clock, state.row
    if used.any():
        last = count - 1 - np.argmax(used[::-1])
        row = Rows(jnp.asarray(psi[last][None], dtype), jnp.asarray(w[last][None], dtype))
        clock = clock._replace(used=jnp.minimum(clock.used + min(int(used.sum()), 2), 2))
        clock = clock if times is None else clock._replace(latest=jnp.asarray(times[last], dtype))
    if dt is not None:
        latest = clock.latest + dt * (count - 1 + clock.started)
        clock = clock._replace(latest=latest, started=jnp.ones_like(latest))
    state = dataclasses.replace(state, estimator=own, row=row, clock=clock, monitor=monitor)
    return state, report, used, jax.jit(all_finite)(own)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _columns(psi: np.ndarray, w: np.ndarray, times: np.ndarray | None, dtype: Any) -> Columns:
    """[ψ | w] for one block, a column after a column, with NaN for rows that are not there."""
    columns = _aligned((psi.shape[1] + 1, _BLOCK), dtype)
    columns[:-1, : len(w)], columns[:, len(w) :] = psi.T, np.nan
    columns[-1, : len(w)] = w if times is None else np.where(np.isfinite(times), w, np.nan)
    return jax.device_put(columns.reshape(-1, _STRETCHES, _LENGTH), may_alias=True)


def _take(estimator: Estimator, state: State, row: Float[Array, " q+1"]) -> tuple[State, Estimate]:
    state = estimator.step(0.0, 1.0, state, row[:-1], row[-1])
    return state, estimator.output(0.0, state, row[:-1], row[-1])


@jax.jit
def _starts(
    estimator: Estimator, state: State, columns: Columns
) -> tuple[State, State, Columns, Bool[Array, "stretches length"]]:
    """The state after the block and before each stretch, the rows without NaN, and those used."""
    used = functools.reduce(operator.and_, jnp.isfinite(columns))
    columns = jnp.where(used, columns, 0)  # a row of zeros changes nothing in least squares
    factors = jnp.linalg.qr(jnp.moveaxis(columns, 0, 2), mode="r")
    filled = functools.reduce(operator.or_, columns != 0), (factors != 0).any(axis=2)
    uncounted = (filled[0].sum(axis=1) - filled[1].sum(axis=1)).astype(columns.dtype)

    def skip(state: State, stretch: tuple[Array, Scalar]) -> tuple[State, State]:
        after, _ = jax.lax.scan(functools.partial(_take, estimator), state, stretch[0])
        return _recounted(after, stretch[1]), state

    return *jax.lax.scan(skip, state, (factors, uncounted)), columns, used


@jax.jit
def _estimates(estimator: Estimator, starts: State, columns: Columns) -> list[list[Array]]:
    """θ̂ and its standard error after every row, each as a list of columns."""

    def step(state: State, row: list[Scalar]) -> tuple[State, Any]:
        state, estimate = _take(estimator, whole(state), jnp.stack(row))
        return apart((state, (estimate.theta, estimate.stderr)))

    run = batched(lambda stretch: jax.lax.scan(step, apart(stretch[0]), stretch[1])[1])
    return [jax.tree.leaves(field) for field in run((starts, list(columns)))]


@functools.partial(jax.jit, static_argnames="floor")
def _watched(
    monitor: Monitor,
    columns: Columns,
    theta: Float[Array, "rows q"],
    stderr: Float[Array, "rows q"],
    floor: float,
) -> tuple[Monitor, Bool[Array, "rows q"]]:
    def step(monitor: Monitor, given: tuple[Array, Array, Array]) -> tuple[Monitor, Array]:
        row, theta, stderr = given
        best = Estimate(theta, stderr, jnp.isfinite(stderr))
        return watched(monitor, Rows.split(row[None]), best, floor)

    return jax.lax.scan(step, monitor, (columns.reshape(len(columns), -1).T, theta, stderr))


def _recounted(state: State, more: Scalar) -> State:
    if state.generator is None:
        return state._replace(law=dataclasses.replace(state.law, count=state.law.count + more))
    return state._replace(generator=state.generator._replace(rows=state.generator.rows + more))

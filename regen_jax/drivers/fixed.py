"""Integration on a fixed grid, with a step cut short wherever a signal jumps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..kernels import apart, on_cpu, whole, worth_taking_apart
from ..numerics import Scalar, Tree
from ..regression import Rows
from ..timing import Timing, rounding
from .settings import Settings
from .source import Values
from .status import Status
from .stepping import fixed_step
from .system import State, System

# A gradient keeps the state once in this many steps, and works the rest out again.
_BLOCK = 256
# RK4 makes a decay grow once rate × step is beyond this.
_RK4_LIMIT = 2.785


class Loop(NamedTuple):
    """Between two steps. `passed` counts the points of the grid that have been reached.

    `stiffest` is the largest product so far of a step and the law's rate of convergence.
    """

    passed: Int[Array, ""]
    t: Scalar
    state: State
    carried: Values
    stiffest: Scalar


def integrate_on_grid(
    system: System, settings: Settings, ts: Float[Array, " times"] | None
) -> tuple[State, State | None, Int[Array, ""]]:
    """The final state, the states at `ts`, and a status."""
    assert settings.dt is not None
    timing = system.timing().off_grid(settings.dt).sorted()
    steps = settings.checked_steps(settings.grid_steps() + timing.count(settings.t1))

    def step(loop: Loop) -> Loop:
        end, passed = _step_end(loop, settings, timing)
        state, rows, carried = fixed_step(system, settings, loop.t, end, loop.state, loop.carried)
        state = system.after_step(loop.t, end, loop.state, state, rows[-1])
        stiffness = (end - loop.t) * _rate(system, settings, loop.t, loop.state, rows[0])
        stiffest = jax.lax.stop_gradient(jnp.maximum(loop.stiffest, stiffness))
        return Loop(passed, end, state, carried, stiffest)

    zero, t = jnp.zeros((), jnp.int32), jnp.zeros((), settings.dtype)
    loop = Loop(zero, t, system.init(t), system.source.carried(t), t)
    turn = step
    if settings.batched and on_cpu() and worth_taking_apart(step, loop):
        loop, turn = apart(loop), lambda loop: apart(step(whole(loop)))
    turn = jax.checkpoint(turn, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    if ts is None:
        loop = whole(_repeated(turn, loop, steps))
        return loop.state, None, _status(system, settings, loop)

    def kept(slots: Tree, loop: Loop) -> Tree:
        """Each step's start goes into the slot of the first save time that is still to come."""
        t = whole(loop.t)
        slot = jnp.searchsorted(ts, t - rounding(t))

        def put(column: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                column, value, slot, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, slots, (loop.t, loop.state))

    slots = jax.tree.map(
        lambda x: jnp.full((ts.size + 1, *x.shape), -1, x.dtype), (loop.t, loop.state)
    )
    slots, loop = _repeated(lambda pair: (kept(*pair), turn(pair[1])), (slots, loop), steps)
    starts, states = jax.vmap(whole)(kept(slots, loop))
    # Save times within one step share the slot of the first of them.
    source = jax.lax.cummax(jnp.where(starts >= 0, jnp.arange(starts.size), 0))[:-1]

    def finish(slot: Array, end: Scalar) -> State:
        start, state = jax.tree.map(lambda x: x[slot], (starts, states))
        end = jnp.where(end <= start + rounding(start), start, end)
        return fixed_step(system, settings, start, end, state, system.source.carried(start))[0]

    loop = whole(loop)
    return loop.state, jax.vmap(finish)(source, ts), _status(system, settings, loop)


def _rate(system: System, settings: Settings, t: Scalar, state: State, rows: Rows) -> Scalar | int:
    """The law's fastest rate, if it tells it and RK4 is the solver."""
    if settings.solver is not None:
        return 0
    told = system.estimator.internals(t, state.estimator, rows.regressor, rows.output)
    return told["convergence_rate"].max() if "convergence_rate" in told else 0


def _status(system: System, settings: Settings, loop: Loop) -> Int[Array, ""]:
    """An unstable step need not blow up. It may only leave a wrong number."""
    assert settings.dt is not None
    rate = _rate(system, settings, loop.t, loop.state, system.source.at(loop.t))
    stiffest = jnp.maximum(loop.stiffest, rate * min(settings.dt, settings.t1))
    return jnp.where(stiffest > _RK4_LIMIT, Status.DIVERGED.value, Status.OK.value)


def _step_end(loop: Loop, settings: Settings, timing: Timing) -> tuple[Scalar, Int[Array, ""]]:
    """The next point of the grid, or the next jump. Once t1 is reached, steps have no length."""
    following = loop.passed + 1
    grid = following.astype(settings.dtype) * settings.dt  # pyright: ignore[reportOperatorIssue]
    grid = jnp.where(following >= settings.grid_steps(), settings.t1, grid)
    if not (timing.jumps or timing.holds):
        return grid, following
    jump = timing.next_jump(loop.t)
    # A jump on the grid still ends the step itself, so that its time has a gradient.
    end = jnp.where(jump <= grid + rounding(grid), jump, grid)
    return jnp.where(end < loop.t, loop.t, end), loop.passed + (jump >= grid - rounding(grid))


def _repeated(step: Callable[[Tree], Tree], start: Tree, times: int) -> Tree:
    blocks = math.ceil(times / _BLOCK)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(state: Tree, _: None) -> tuple[Tree, None]:
        return jax.lax.scan(lambda x, _: (step(x), None), state, length=math.ceil(times / blocks))

    return jax.lax.scan(block, start, length=blocks)[0]

"""Integration on a fixed grid, with a step cut short wherever a signal jumps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Bool, Float, Int

from ....core.numerics import Scalar, Tree, select
from ....core.timing import Timing, rounding
from ....kernels import rewrites_are_on
from ....kernels.jaxprs import pruned
from .settings import Settings
from .source import Halfway, Values
from .status import Status
from .step_error import OFF_GRID, StepError
from .stepping import fixed_step
from .symmetry import symmetric
from .system import CoupledSystem, SystemState

# A gradient keeps the state once in this many steps, and works the rest out again.
BLOCK = 256


class Integrated(NamedTuple):
    """The state at t1, the states at the times asked for, and how the integration went."""

    final: SystemState
    saved: SystemState | None
    status: Int[Array, ""] | int = Status.OK.value
    error: StepError | None = None


class Loop(NamedTuple):
    """What the loop carries from one step to the next.

    Attributes:
        passed: how many points of the grid have been reached.
        midway: whether this is the cut in a step, if steps are split.
    """

    passed: Int[Array, ""]
    t: Scalar
    state: SystemState
    carried: Values
    error: StepError | None
    midway: Bool[Array, ""] | None


def integrate_on_grid(
    system: CoupledSystem,
    settings: Settings,
    ts: Float[Array, " times"] | None,
    split: bool = False,
) -> Integrated:
    """Integrate from 0 to t1 in steps of dt, and keep the states at `ts`.

    With `split`, each step is taken in two parts, and discrete updates stay where they were.
    """
    grid = settings.grid(timing := system.timing())
    timing, empty = timing.with_periods(grid.periods).sorted(), int(system.has_empty_first_step)
    steps = (grid.steps + empty) * (1 + split)
    shortcuts = settings.batched and rewrites_are_on()
    halving = shortcuts and not split and not timing.jumps
    halfway = Halfway.of(system.source, settings.dt, grid.even) if halving else None

    def halved(loop: Loop) -> Loop:
        return loop._replace(state=symmetric(system, loop.state)) if shortcuts else loop

    def step(loop: Loop) -> Loop:
        loop = halved(loop)
        end, passed = _step_end(loop, settings, grid.points, timing)
        if loop.midway is not None:
            cut = loop.t + OFF_GRID * (end - loop.t), loop.passed
            end, passed = select(loop.midway, (end, passed), cut)
        taken = fixed_step(system, settings, loop.t, end, loop.state, loop.carried, halfway)
        state = system.after_step(loop.t, end, loop.state, taken.state, taken.given[-1])
        error = loop.error and loop.error.after(system, loop.t, end - loop.t, loop.state, taken)
        if loop.midway is None:
            return Loop(passed, end, state, taken.carried, error, None)
        state = select(loop.midway, state, taken.state)
        return Loop(passed, end, state, taken.carried, error, ~loop.midway)

    zero, t = jnp.zeros((), jnp.int32), jnp.zeros((), settings.dtype)
    state = system.init(t)
    # The library's sampled steps approximate nothing: they are the estimator as `fit` runs it.
    exact = system.sampled and not system.watched_stages()
    exact &= system.plant_state(state) is None
    watched = settings.check_step and not exact
    error = StepError.none(system, t, state, measuring=split) if watched else None
    midway = zero > 0 if split else None
    loop = Loop(zero - empty, t, state, system.source.carried(t), error, midway)
    turn = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    if ts is None:
        loop = halved(_repeated(turn, loop, steps))
        return Integrated(loop.state, None, error=loop.error)

    def kept(slots: Tree, loop: Loop) -> Tree:
        """Each step's start goes into the slot of the first save time that is still to come."""
        slot = jnp.searchsorted(ts, loop.t - rounding(loop.t))

        def put(column: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                column, value, slot, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, slots, (loop.t, loop.state))

    slots = jax.tree.map(
        lambda x: jnp.full((ts.size + 1, *x.shape), -1, x.dtype), (loop.t, loop.state)
    )
    slots, loop = _repeated(lambda pair: (kept(*pair), turn(pair[1])), (slots, loop), steps)
    starts, states = kept(slots, loop)
    # Save times within one step share the slot of the first of them.
    source = jax.lax.cummax(jnp.where(starts >= 0, jnp.arange(starts.size), 0))[:-1]

    def finish(slot: Array, end: Scalar) -> SystemState:
        start, state = jax.tree.map(lambda x: x[slot], (starts, states))
        end = jnp.where(end <= start + rounding(start), start, end)
        return fixed_step(system, settings, start, end, state, system.source.carried(start)).state

    return Integrated(loop.state, settings.mapped(finish, source, ts), error=loop.error)


def _step_end(
    loop: Loop, settings: Settings, points: Any, timing: Timing
) -> tuple[Scalar, Int[Array, ""]]:
    """Give the step's end, at the next grid point or jump, and the grid points passed by then.

    Once t1 is reached, steps have no length.
    """
    following = loop.passed + 1
    grid = following.astype(settings.dtype) * settings.dt  # pyright: ignore[reportOperatorIssue]
    grid = jnp.where(following >= points, settings.t1, grid)
    if not (timing.jumps or timing.holds):
        return grid, following
    jump = timing.next_jump(loop.t)
    # A jump on the grid still ends the step itself, so that its time has a gradient.
    end = jnp.where(jump <= grid + rounding(grid), jump, grid)
    return jnp.where(end < loop.t, loop.t, end), loop.passed + (jump >= grid - rounding(grid))


def _repeated(step: Callable[[Tree], Tree], start: Tree, times: Any) -> Tree:
    """Apply `step` at least so many times. A known number goes in blocks, for a gradient's sake."""
    if not isinstance(times, int):
        # JAX drops the dead code of a scan but not of a while, and most of a step may be that.
        closed, (leaves, layout) = jax.make_jaxpr(step)(start), jax.tree.flatten(start)
        turn = core.jaxpr_as_fun(closed.replace(jaxpr=pruned(closed.jaxpr), consts=closed.consts))
        return layout.unflatten(jax.lax.fori_loop(0, times, lambda _, x: turn(*x), leaves))
    blocks = math.ceil(times / BLOCK)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(state: Tree, _: None) -> tuple[Tree, None]:
        return jax.lax.scan(lambda x, _: (step(x), None), state, length=math.ceil(times / blocks))

    return jax.lax.scan(block, start, length=blocks)[0]

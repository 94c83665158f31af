"""One simulation of one experiment, as a JAX function that is traced once for each system.

It goes through the rows, and gives the triangular factor of [∂ŷ/∂z | y − ŷ] for each output, where
z holds the unknown starts and then the parameters. That is all that a descent needs, so memory does
not grow with the rows. Each unknown and each output is in units of its own typical size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.numerics import Scalar
from ...equations.algebra import TIME, Symbol
from ...equations.statements import start_name
from .layout import Layout
from .steps import Motion, Path, advanced, explicit_step

SPARE_ROWS = 100
_LEAST_NUDGED = 0.1


class Shared(NamedTuple):
    """What all the runs of a batch have in common.

    Attributes:
        table: The time, the inputs and the outputs, with one experiment after another.
        known: The values of the layout's known names.
        sizes: The unit of each entry of z.
        output_sizes: The unit of each output.
        floor: For each state, a change too small to matter.
        hold: At a share s of a step, an input has made hold[0] + s·hold[1] of its change.
        pull: The share of the way by which a measured state is moved to each reading.
        pulled_slopes: If not, the derivatives are those of a free run along the pulled one's way.
        allowance: The steps that a run may take for each row so far, and for `SPARE_ROWS` more.
        begin: The first row to take, in each experiment. If it is not 0, a motion is continued.
        end: The row before which to stop.
    """

    table: Any
    known: Any
    sizes: Any
    output_sizes: Any
    floor: Any
    hold: Any
    pull: Any
    pulled_slopes: Any
    tolerance: Any
    allowance: Any
    begin: Any
    end: Any


class Own(NamedTuple):
    """What each run has for itself: z, its experiment's place in the table, and where it is."""

    unknowns: Any
    first_row: Any
    rows: Any
    motion: Motion


class Result(NamedTuple):
    """The end of a run. `slopes` and `signals` are rings, in which row k is at k modulo the length.

    Attributes:
        squares: With `rows`, the factor, whose row j is √squares[j] times [1, rows[j]…].
        slopes: The rows of [∂ŷ/∂z | y − ŷ].
        signals: The layout's signals.
    """

    motion: Motion
    squares: Any
    rows: Any
    slopes: Any
    signals: Any


def packed_size(layout: Layout) -> int:
    return sum(x.size for x in jax.tree.leaves(_blank(layout)))


def packed_run(layout: Layout, stiff: bool, kept: int, shared: Shared, own: Array) -> list[Array]:
    """A run whose `Own` is one vector. It gives the motion likewise, the factors and the rings."""
    leaves, structure = jax.tree.flatten(_blank(layout))
    parts = jnp.split(own, np.cumsum([x.size for x in leaves[:-1]]))
    given = structure.unflatten(
        x.reshape(like.shape) for x, like in zip(parts, leaves, strict=True)
    )
    end = _one_run(layout, stiff, kept, shared, given)
    ones = jnp.ones((1, len(layout.outputs)))
    rows = [
        jnp.sqrt(square) * jnp.concatenate([jnp.zeros((j, ones.size)), ones, *end.rows[j : j + 1]])
        for j, square in enumerate(end.squares)
    ]
    motion = jnp.concatenate([x.ravel() for x in end.motion])
    return [motion, jnp.stack(rows).transpose(2, 0, 1), end.slopes, end.signals]


def _blank(layout: Layout) -> Own:
    count, states = layout.unknowns, len(layout.form.states)
    shapes = (1 + count, states), (), states, states, (), ()
    return Own(np.zeros(count), *np.zeros(2), Motion(*map(np.zeros, shapes)))  # pyright: ignore


def _one_run(layout: Layout, stiff: bool, kept: int, shared: Shared, own: Own) -> Result:
    """Simulate from `shared.begin` to `shared.end`, and keep the last `kept` rows."""
    form, count, z = layout.form, layout.unknowns, own.unknowns
    inputs, outputs = len(layout.inputs), len(layout.outputs)

    def values(t: Scalar, u: Array, x: Any, z: Array) -> dict[Symbol, Any]:
        names = *layout.known, *layout.inputs, *layout.parameters, TIME
        given = *shared.known, *u, *(z * shared.sizes)[len(layout.free) :], t
        return dict(zip((*map(Symbol, names), *form.states), (*given, *x), strict=False))

    def with_slopes(function: Callable[[Array, Array], Array], path: Path) -> Array:
        """A function of x and z, followed by its derivative with respect to each unknown."""
        if layout.jumps:  # a derivative would miss that a jump comes sooner or later
            nudges = jnp.sqrt(shared.tolerance) * jnp.maximum(abs(z), _LEAST_NUDGED)[:, None]
            near = jax.vmap(function)(path[0] + nudges * path[1:], z + nudges * np.eye(count))
            value = function(path[0], z)
            return jnp.concatenate([value[None], (near - value) / nudges])
        value, linear = jax.linearize(function, path[0], z)
        return jnp.concatenate([value[None], jax.vmap(linear)(path[1:], np.eye(count))])

    def stacked(numbers: Any) -> Array:
        return jnp.stack([jnp.asarray(x, float) for x in numbers]) if numbers else jnp.zeros(0)

    def row_at(k: Array) -> tuple[Scalar, Array, Array]:
        row = shared.table[own.first_row.astype(np.int32) + k]
        return row[0], row[1 : 1 + inputs], row[1 + inputs :]

    def start(_: Array, z: Array) -> Array:
        given = values(*row_at(jnp.zeros((), np.int32))[:2], (), z)
        starts = form.started(given) | dict(zip(layout.free, z * shared.sizes, strict=False))
        return stacked([given.get(Symbol(start_name(x)), starts.get(str(x))) for x in form.states])

    def take_row(k: Array, before: Result) -> Result:
        (earlier, held, _), (t, u, y) = row_at(jnp.maximum(k - 1, 0)), row_at(k)
        # A shorter experiment idles while others in the batch go on.
        y, duration = jnp.where(k < own.rows, y, jnp.nan), jnp.where(k < own.rows, t - earlier, 0)
        motion = before.motion
        jump, rate = (u - held) * shared.hold[0], (u - held) * shared.hold[1] / duration

        @jax.jit
        def field(since: Scalar, path: Path) -> Path:
            now = earlier + since, held + jump + since * rate
            return with_slopes(lambda x, z: stacked(form.slopes(values(*now, x, z))), path)

        def signals(x: Array, z: Array) -> Array:
            named = form.named(values(t, u, x, z))
            return stacked([named[name] for name in layout.signals])

        if form.states:
            limits = shared.tolerance, shared.floor, shared.allowance * (k + SPARE_ROWS)
            motion = advanced(step, field, motion, duration, *limits)
        seen = with_slopes(signals, motion.path)
        slopes = jnp.concatenate([seen[1:, :outputs], (y - seen[0, :outputs])[None]])
        slopes /= shared.output_sizes

        def pulled(x: Array, z: Array) -> Array:
            return _pulled(layout, lambda x: signals(x, z), x, y, shared.pull, duration)

        def moved(path: Path) -> Path:
            new = with_slopes(pulled, path)
            return jnp.concatenate([new[:1], jnp.where(shared.pulled_slopes, new, path)[1:]])

        if layout.pulls:
            path = jax.lax.cond(shared.pull > 0, moved, lambda path: path, motion.path)
            motion = motion._replace(path=path)
        return Result(
            motion,
            *_absorbed(before.squares, before.rows, jnp.where(jnp.isnan(y), 0, slopes)),
            jax.lax.dynamic_update_index_in_dim(before.slopes, slopes, k % kept, 0),
            jax.lax.dynamic_update_index_in_dim(before.signals, seen[0], k % kept, 0),
        )

    step = explicit_step
    if stiff:
        from .stiff import implicit_step as step  # diffrax is slow to load

    path = with_slopes(start, jnp.zeros_like(own.motion.path))
    fresh = Motion(path, jnp.full((), jnp.inf, float), path[0], path[0], *jnp.zeros(2))
    first = Result(
        jax.tree.map(lambda a, b: jnp.where(shared.begin > 0, a, b), own.motion, fresh),
        tuple(jnp.zeros(outputs) for _ in range(count + 1)),
        tuple(jnp.zeros((count - j, outputs)) for j in range(count)),
        jnp.zeros((kept, count + 1, outputs)),
        jnp.zeros((kept, len(layout.signals))),
    )
    return jax.lax.fori_loop(shared.begin, shared.end, take_row, first)


def _pulled(
    layout: Layout,
    signals: Callable[[Array], Array],
    x: Float[Array, " states"],
    readings: Float[Array, " outputs"],
    share: Scalar,
    duration: Scalar,
) -> Float[Array, " states"]:
    """The state, moved so that each output goes a share of the way to its reading.

    A velocity moves with its position, as in a critically damped α–β filter. Otherwise nothing
    would hold an inverted pendulum.
    """
    moves: list[Any] = [0.0] * len(x)
    for output, state, velocity in layout.pulls:
        value, slope = jax.jvp(signals, (x,), (np.eye(len(x))[state],))
        miss = (readings[output] - value[output]) / slope[output]
        usable = jnp.isfinite(miss)
        moves[state] = jnp.where(usable, share * miss, 0)
        if velocity is not None:
            gain = (1 - jnp.sqrt(1 - share)) ** 2 / duration
            moves[velocity] = jnp.where(usable & (duration > 0), gain * miss, 0)
    return x + jnp.stack(moves)


def _absorbed(squares: Any, rows: Any, new: Float[Array, "columns outputs"]) -> tuple[Any, Any]:
    """Each output's factor with one more row, by Gentleman's rotations, which need no root."""
    weight, new_squares, new_rows = 1.0, [], []
    for square, row in zip(squares, rows, strict=False):
        lead, rest = new[0], new[1:]
        total = square + weight * lead**2
        # A column that is zero so far, or so small that its square is, leaves the row as it is.
        empty = total < 1e-200
        inverse = jnp.where(empty, 0, 1 / total)
        keep = jnp.where(empty, 1, square * inverse)
        new_squares.append(total)
        new_rows.append(keep * row + weight * lead * inverse * rest)
        weight, new = weight * keep, rest - lead * row
    return (*new_squares, squares[-1] + weight * new[0] ** 2), tuple(new_rows)

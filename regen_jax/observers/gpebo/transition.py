"""From one row to the next: what the inputs did in between, and the transition matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.clock import MISSED_ROW, MISSED_THREE_ROWS, is_gap
from ...core.numerics import Scalar, divide, matrix_product, select, squarable, updated_if
from ...models.samples import Hold

_JUMP = 10.0  # a change that is this many times the one before is a step
_FADING = 0.999  # of the sums that tell a rough input from a smooth one, at each row
# The first change has none before it. It counts as so rough that the second is held too, since
# holding a smooth input for two rows does less harm than ramping a rough one.
_FIRST_BEND = 2.5
_BRIDGED = 0.5  # the most radians that a smooth signal may turn in a gap, and still be followed
_WHOLE = 0.01  # a step this near to a multiple of the shortest is on the same clock
# A matrix is halved until its norm is under this. The series then ends at rounding.
_SMALL, _TERMS, _MOST_HALVINGS = 0.125, 9, 40


class Inputs(NamedTuple):
    """The latest inputs, and what has been seen of their movement and of the clock.

    Attributes:
        change: Since the row before.
        trend: The same where it was measured and smooth, and otherwise 0.
        bend: How much that was above the trend before it, or 0 if either is 0.
        step: The time since the row before, or 0 if there was none.
        usual: The usual step, or 0 before the second row.
        tick: The shortest step.
        changes: The sum of the squared changes, but for steps.
        bends: Likewise, of the second differences.
        moved: 1 for an input that has ever changed.
    """

    value: Float[Array, " inputs"]
    change: Float[Array, " inputs"]
    trend: Float[Array, " inputs"]
    bend: Float[Array, " inputs"]
    step: Scalar
    usual: Scalar
    tick: Scalar
    changes: Float[Array, " inputs"]
    bends: Float[Array, " inputs"]
    moved: Float[Array, " inputs"]

    @classmethod
    def at(cls, value: Float[Array, " inputs"]) -> "Inputs":
        zeros, zero = jnp.zeros_like(value), jnp.zeros((), value.dtype)
        return cls(value, zeros, zeros, zeros, zero, zero, zero, zeros, zeros, zeros)

    def after(
        self, cells: Float[Array, " inputs"], h: Scalar, hold: Hold | None
    ) -> tuple["Inputs", Float[Array, "3 inputs"], Bool[Array, ""]]:
        """Go on by h seconds to these cells. A smooth input is carried on over a missing one.

        Returns:
            The new state, the inputs at the step's start, middle and end, and whether rows are
            missing in which the inputs may have done anything.
        """
        present, gap, ratio = squarable(cells), self.is_gap(h), divide(h, self.step)
        value = jnp.where(present, cells, self.value + jnp.where(gap, 0, ratio * self.trend))
        change, expected, first = value - self.value, ratio * self.change, self.usual == 0
        bend = change - expected
        jump = abs(change) > _JUMP * abs(expected)
        counted = first | ~(jump | gap)
        rough = jnp.where(first, _FIRST_BEND * change**2, jnp.minimum(bend**2, 4 * change**2))
        changes = _FADING * self.changes + jnp.where(counted, change**2, 0)
        bends = _FADING * self.bends + jnp.where(counted, rough, 0)

        if hold is None:  # the parabola through three rows, unless the first two were not smooth
            held = jump | (bends > changes)
            sag = divide(h, h + self.step) * bend / 4
            sag, trend = (
                jnp.where(self.trend == 0, 0, sag),
                jnp.where(held | ~present | gap, 0, change),
            )
        else:
            held, sag, trend = jnp.full(value.shape, hold != "linear"), 0, self.trend
        smooth = jnp.stack([self.value, self.value + change / 2 - sag, value])
        path = jnp.where(held, value if hold == "previous" else self.value, smooth)

        moved = jnp.maximum(self.moved, (change != 0) & ((h > 0) | ~first))
        if hold is None:
            slow = self.bends * h**2 < self.changes * (_BRIDGED * self.usual) ** 2
            bridged = (moved == 0) | (slow & ~held & (self.trend != 0))
            unseen = (gap & ~bridged) | (self._missed_a_row(h) & held & (change != 0))
        else:
            unseen = gap & (change != 0)
        usual = jnp.where(first, h, 0.9 * self.usual + 0.1 * jnp.minimum(h, 3 * self.usual))
        tick = jnp.where(first, h, jnp.minimum(self.tick, h))
        bend = jnp.where((trend != 0) & (self.trend != 0), bend, 0)
        after = Inputs(value, change, trend, bend, h, usual, tick, changes, bends, moved)
        return select(h > 0, after, self._replace(value=value, moved=moved)), path, unseen.any()

    def leads(self, after: "Inputs") -> Float[Array, "3 inputs"]:
        """How far each smooth input is ahead of a held one, in the step's start, middle and end.

        It is extrapolated. A controller's new output has the new reading's noise in it, and a lag
        that used it would fit that noise. Only the first two rows of a trend are taken as they are.
        """
        h = after.step
        span = jnp.where(self._missed_a_row(h), self.tick, h)
        span = jnp.where(self.is_gap(h), self.usual, span)
        end = jnp.where(self.bend == 0, after.trend, self.trend + self.bend)
        leads = jnp.stack([jnp.zeros_like(end), end / 2 - self.bend / 8, end])
        return jnp.where(after.trend == 0, 0, divide(span, self.step) * leads)

    def _missed_a_row(self, h: Scalar) -> Bool[Array, ""]:
        """Whether the clock is steady, and has skipped a tick, at which an input may step."""
        ticks = divide(h, self.tick)
        whole = (abs(ticks - jnp.round(ticks)) < _WHOLE) & ~is_gap(h, self.tick, MISSED_THREE_ROWS)
        steady = (self.usual < MISSED_ROW * self.tick) & is_gap(h, self.usual, MISSED_ROW)
        return steady | (whole & (ticks > MISSED_ROW))

    def is_gap(self, h: Scalar) -> Bool[Array, ""]:
        return is_gap(h, self.usual, MISSED_THREE_ROWS)


def increment(path: Float[Array, "3 n columns"]) -> Float[Array, "n columns"]:
    """The matrix E for which x gains E·z over a step, where z = (x, θ, 1) at its start.

    `path` is h·[A B b] at the step's start, middle and end. The result is exact if A is constant
    and the rest is linear in time, and otherwise of the fourth order. It is stable at any step.
    """
    start, middle, end = path
    count, tilt = len(start), end - start
    mean = middle + (start - 2 * middle + end) / 6
    first, second = _phi_functions(mean[:, :count])
    change = matrix_product(first, mean)
    moved = matrix_product(tilt[:, :count], change)
    return (
        change
        + matrix_product(second - first / 2, tilt + moved)
        + matrix_product(first, moved) / 12
    )


def _phi_functions(a: Float[Array, "n n"]) -> tuple[Array, Array]:
    """φ₁ = (eᴬ − I)/A and φ₂ = (φ₁ − I)/A, by halving A and doubling back, with no solve."""
    identity = jnp.eye(len(a), dtype=a.dtype)
    norm = jax.lax.stop_gradient(abs(a).sum(axis=1).max(initial=0.0))

    def halved(scale: Scalar, _: None) -> tuple[Scalar, None]:
        return jnp.where(scale * norm > _SMALL, scale / 2, scale), None

    def scale_for(one: Scalar) -> Scalar:
        return jax.lax.scan(halved, one, length=_MOST_HALVINGS)[0]

    large = norm > _SMALL
    scale = updated_if(large, scale_for, jnp.ones_like(norm))
    small, second = scale * a, identity / 2
    for term in range(_TERMS + 1, 2, -1):
        second = identity / 2 + matrix_product(small, second) / term
    first = identity + matrix_product(small, second)

    def doubled(parts: tuple[Array, ...]) -> tuple[Array, ...]:
        scale, zeroth, first, second = parts  # the zeroth is eᴬ − I, which keeps slow modes' digits
        return (
            2 * scale,
            2 * zeroth + matrix_product(zeroth, zeroth),
            first + matrix_product(first, zeroth) / 2,
            matrix_product(first, first) / 4 + second / 2,
        )

    def restored(parts: tuple[Array, ...]) -> tuple[Array, ...]:
        def step(parts: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            return updated_if(parts[0] < 1, doubled, parts), None

        return jax.lax.scan(step, parts, length=_MOST_HALVINGS)[0]

    parts = updated_if(large, restored, (scale, matrix_product(small, first), first, second))
    return parts[2], parts[3]


def is_long(path: Float[Array, "3 n columns"]) -> Bool[Array, ""]:
    """Whether the states turn too far in a step for a straight line to follow a reading."""
    own = path[1, :, : path.shape[1]]
    return abs(own * own.T).sum() > _BRIDGED**2  # no change of the states' units alters this

"""From one row to the next: what the inputs did in between, and the transition matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.clock import MISSED_ROW, MISSED_THREE_ROWS, is_gap
from ...core.numerics import Scalar, divide, matrix_product, select, updated_if
from ...models.samples import Hold

_JUMP = 10.0  # a change that is this many times the one before is a step
_FADING = 0.999  # of the sums that tell a rough input from a smooth one, at each row
# The first change has none before it. It counts as so rough that the second is held too, since
# holding a smooth input for two rows does less harm than ramping a rough one.
_FIRST_BEND = 2.5
# A matrix is halved until its norm is under this. The series then ends at rounding.
_SMALL, _TERMS, _MOST_HALVINGS = 0.125, 9, 40


class Inputs(NamedTuple):
    """The latest inputs, and what has been seen of their movement and of the clock.

    Attributes:
        change: Since the row before.
        step: The time since then, or 0 if there was none or a gap.
        usual: The usual step, or 0 before the second row.
        changes: The sum of the squared changes, but for steps.
        bends: Likewise, of the second differences.
        moved: 1 once any input has changed.
    """

    value: Float[Array, " inputs"]
    change: Float[Array, " inputs"]
    step: Scalar
    usual: Scalar
    changes: Float[Array, " inputs"]
    bends: Float[Array, " inputs"]
    moved: Scalar

    @classmethod
    def at(cls, value: Float[Array, " inputs"]) -> "Inputs":
        zeros, zero = jnp.zeros_like(value), jnp.zeros((), value.dtype)
        return cls(value, zeros, zero, zero, zeros, zeros, zero)

    def after(
        self, value: Float[Array, " inputs"], h: Scalar, hold: Hold | None
    ) -> tuple["Inputs", Float[Array, "3 inputs"], Bool[Array, ""]]:
        """Go on by h seconds to these values.

        Returns:
            The new state, the inputs at the step's start, middle and end, and whether rows are
            missing in which the inputs may have done anything.
        """
        change, first = value - self.value, self.step == 0
        expected = self.change * divide(h, self.step)
        bend = change - expected
        jump = abs(change) > _JUMP * abs(expected)
        counted = first | ~jump
        rough = jnp.where(first, _FIRST_BEND * change**2, jnp.minimum(bend**2, 4 * change**2))
        changes = _FADING * self.changes + jnp.where(counted, change**2, 0)
        bends = _FADING * self.bends + jnp.where(counted, rough, 0)

        if hold is None:  # the parabola through three rows, unless the first two had a step
            held = jump | (bends > changes)
            sag = divide(h, h + self.step) * bend / 4
            sag = jnp.where(abs(expected) > _JUMP * abs(change), 0, sag)
        else:
            held, sag = jnp.full(value.shape, hold != "linear"), 0
        smooth = jnp.stack([self.value, self.value + change / 2 - sag, value])
        path = jnp.where(held, value if hold == "previous" else self.value, smooth)

        moved, gap = jnp.maximum(self.moved, (change != 0).any()), self.is_gap(h)
        if hold is None:
            # On a steady clock, a step in a missing row could have come at either end of it.
            missed = is_gap(h, self.usual, MISSED_ROW) & (abs(self.step - self.usual) < h / 100)
            unseen = (gap & (moved > 0)) | (missed & (held & (change != 0)).any())
        else:
            unseen = gap & (change != 0).any()
        usual = 0.9 * self.usual + 0.1 * jnp.minimum(h, 3 * self.usual)
        usual = jnp.where(self.usual > 0, jnp.minimum(usual, jnp.where(first, h, usual)), h)
        after = Inputs(value, change, jnp.where(gap, 0, h), usual, changes, bends, moved)
        return select(h > 0, after, self._replace(value=value, moved=moved)), path, unseen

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

    return updated_if(large, restored, (scale, matrix_product(small, first), first, second))[2:]

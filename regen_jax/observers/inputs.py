"""What an observer takes the inputs to have done since the last row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.clock import is_gap
from ..core.numerics import Scalar, divide, select, squarable

_GAP = 8.0  # in a step this many times the usual one, the inputs are not known
_JUMP = 10.0  # a change this many times the one before is a jump, and no slope


class Interval(NamedTuple):
    """The time from one row to the next, and what the inputs do in it.

    Attributes:
        unseen: How much of it is a gap in the record, in which the inputs may have done anything.
        before: The inputs at its start.
        changes: By how much they would differ at its end if they were smooth.
    """

    start: Scalar
    length: Scalar
    unseen: Scalar
    before: Float[Array, " inputs"]
    changes: Float[Array, " inputs"]

    def inputs(self, lag: Any, share: Scalar) -> Float[Array, " inputs"]:
        """The inputs after a share of the interval. A lag of 0, ½ or 1 is exactly a hold."""
        return self.before + (lag + 4 * lag * (1 - lag) * (share - 0.5)) * self.changes


class Inputs(NamedTuple):
    """The inputs up to the last row.

    Attributes:
        latest: The last value of each.
        seen: 1 for each that has had a value.
        previous: Its value at the row before.
        change: The change before the last.
        slope: Its slope during that change, or 0 if it jumped.
        step: The time between the last two rows.
        usual: A running mean of that.
    """

    latest: Float[Array, " inputs"]
    seen: Float[Array, " inputs"]
    previous: Float[Array, " inputs"]
    change: Float[Array, " inputs"]
    slope: Float[Array, " inputs"]
    step: Scalar
    usual: Scalar

    @classmethod
    def empty(cls, count: int, zero: Scalar) -> "Inputs":
        zeros = jnp.zeros(count, zero.dtype)
        return cls(zeros, zeros, zeros, zeros, zeros, zero, zero)

    def added(
        self, t: Scalar, step: Scalar, cells: Array, has_hold: bool
    ) -> tuple["Inputs", Interval]:
        """Take in a row's cells, `step` seconds after the last. A missing one keeps its value.

        Unless the hold is known, the changes are extrapolated from earlier rows. A controller's new
        output has this row's sensor noise in it, and a lag that used it would fit that noise.
        """
        latest = jnp.where(squarable(cells), cells, self.latest)
        change = jnp.where(self.step > 0, self.latest - self.previous, 0)
        returns = (self.slope == 0) & (change * self.change < 0)  # from a jump
        smooth = (abs(change) <= _JUMP * abs(self.change)) & ~returns
        slope = jnp.where(smooth, divide(change, self.step), 0)
        bend = jnp.where(slope * self.slope != 0, slope - self.slope, 0)
        unseen = jnp.where(is_gap(step, self.usual, _GAP) & bool(len(cells)), step, 0)
        changes = latest - self.latest if has_hold else (step - unseen) * (slope + bend)
        usual = jnp.where(self.usual > 0, self.usual + (step - self.usual) / _GAP, step)
        moved = Inputs(latest, self.seen, self.latest, change, slope, step, usual)
        after = select(step > 0, moved, self._replace(latest=latest))
        after = after._replace(seen=jnp.where(squarable(cells), 1, self.seen))
        return after, Interval(t - step, step, unseen, self.latest, changes)

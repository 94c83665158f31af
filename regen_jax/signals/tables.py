"""Signals given as values at a list of times."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.numerics import Scalar
from ..core.ranges import INCREASING
from ..core.timing import Timing
from .base import AbstractSignal


def _check_table(times: Float[Array, " n"], values: Float[Array, "n ..."]) -> None:
    if times.size < 2 or values.shape[:1] != times.shape:
        raise InputError(
            "times and values must have the same length, of at least 2, "
            f"not shapes {times.shape} and {values.shape}"
        )


class Piecewise(AbstractSignal):
    """Straight lines through knots, and level beyond them.

    As a schedule for α it can take any shape, since `tune` moves its values and all its times but
    the first.

    Args:
        times: Those of the knots, at least two, in increasing order.
        values: The value at each.
    """

    times: Knob = knob(INCREASING)
    values: Knob = knob()

    def __check_init__(self) -> None:
        _check_table(self.times, self.values)

    def at(self, t: Scalar) -> Float[Array, "..."]:
        right = jnp.clip(jnp.searchsorted(self.times, t, side="right"), 1, self.times.size - 1)
        start, end = self.times[right - 1], self.times[right]
        share = jnp.clip((t - start) / (end - start), 0, 1)
        return (1 - share) * self.values[right - 1] + share * self.values[right]

    def timing(self) -> Timing:
        return Timing(jumps=(self.times,))  # a corner inside a step would cost the solver its order


class Sampled(AbstractSignal):
    """A recorded signal. Each row holds until the next, and the last for one more step.

    Outside the record it is 0.

    Args:
        times: Those of the rows, at least two, in increasing order.
        values: The value in each row, a number or a vector.
    """

    times: Knob = knob(INCREASING, tunable=False)
    values: Knob = knob(tunable=False)
    is_held = True

    def __check_init__(self) -> None:
        _check_table(self.times, self.values)

    @property
    def end(self) -> Scalar:
        return 2 * self.times[-1] - self.times[-2]

    def at(self, t: Scalar) -> Float[Array, "..."]:
        row = jnp.searchsorted(self.times, t, side="right") - 1
        return jnp.where((row >= 0) & (t < self.end), self.values[row], 0)

    def timing(self) -> Timing:
        return Timing(jumps=(self.times, self.end[None]))

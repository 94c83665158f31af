"""Where in time a signal or a stage needs a driver to end a step."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .numerics import Scalar

# Times this many roundings apart are one time, as 3 × 0.1 and 0.3 are meant to be.
_ROUNDINGS = 4


class Hold(NamedTuple):
    """A jump every `period` seconds, counted from `offset` or else from 0."""

    period: float
    offset: Scalar | None = None

    def off_grid(self, dt: float) -> float:
        """The period, or infinity if each jump comes where a step of `dt` ends anyway."""
        steps = self.period / dt
        aligned = self.offset is None and math.isclose(steps, round(steps), rel_tol=2**-52)
        return math.inf if aligned else self.period


class Timing(NamedTuple):
    """Jump times, and whether anything else happens between steps.

    Attributes:
        undeclared: a plain function is involved, which may jump anywhere.
        watchful: something acts only between steps, and so needs them short.
    """

    jumps: tuple[Float[Array, " n"], ...] = ()
    holds: tuple[Hold, ...] = ()
    undeclared: bool = False
    watchful: bool = False

    def merged(self, other: "Timing") -> "Timing":
        return Timing(
            self.jumps + other.jumps,
            self.holds + other.holds,
            self.undeclared or other.undeclared,
            self.watchful or other.watchful,
        )

    def delayed(self, lag: Scalar) -> "Timing":
        """The timing of a copy that starts `lag` seconds late."""
        return self._replace(
            jumps=(lag[None], *(times + lag for times in self.jumps)),
            holds=tuple(
                Hold(period, lag if offset is None else offset + lag)
                for period, offset in self.holds
            ),
        )

    def with_periods(self, periods: Sequence[Any]) -> "Timing":
        """Change the period of each hold, and drop those for which it is known to be infinite."""
        holds = (Hold(x, hold.offset) for x, hold in zip(periods, self.holds, strict=True))
        return self._replace(holds=tuple(x for x in holds if x.period is not math.inf))

    @property
    def continuous(self) -> bool:
        return not (self.jumps or self.holds or self.undeclared)

    def count(self, t1: float) -> int:
        """The most jumps that there can be up to t1."""
        periodic = sum(math.ceil(t1 / hold.period) for hold in self.holds)
        return periodic + sum(times.size for times in self.jumps)

    def sorted(self) -> "Timing":
        """Put the jump times in one ordered array, as `next_jump` needs them."""
        if not self.jumps:
            return self
        times = jnp.concatenate(self.jumps)
        return self._replace(jumps=(jnp.sort(times) if times.size > 1 else times,))

    def next_jump(self, t: Scalar) -> Scalar:
        """The first jump after t, or infinity."""
        after = t + rounding(t)
        first = jnp.full_like(t, jnp.inf)
        for times in self.jumps:
            first = jnp.minimum(first, _first_after(times, after))
        for period, offset in self.holds:
            origin = 0.0 if offset is None else offset
            first = jnp.minimum(first, (jnp.floor((after - origin) / period) + 1) * period + origin)
        return first


def rounding(t: Scalar) -> Scalar:
    """How far from t a time may lie and still be t."""
    return _ROUNDINGS * jnp.finfo(t.dtype).eps * jnp.abs(t)


def interior(start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """A step's ends, moved just inside it, where every signal has its value for this step."""
    inset = jnp.minimum(2 * rounding(end), (end - start) / 2)
    return start + inset, end - inset


def _first_after(times: Float[Array, " n"], t: Float[ArrayLike, ""]) -> Scalar:
    if times.size <= 8:  # a few comparisons vectorise over runs; a search does not
        first = jnp.full((), jnp.inf, times.dtype)
        for index in reversed(range(times.size)):
            first = jnp.where(times[index] > t, times[index], first)
        return first
    index = jnp.searchsorted(times, t, side="right")
    return times.at[index].get(mode="fill", fill_value=jnp.inf)

"""When each row of a stream was taken, in a form that can be stored and that JAX can trace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.clock import check_forwards
from ...core.errors import InputError
from ...core.numerics import Scalar, is_traced, positive_number
from ...records.columns import Numbers, as_seconds


def array_module(*values: Any) -> Any:
    """NumPy, which compiles nothing and keeps a date's digits, unless a value is traced."""
    return jnp if is_traced(values) else np


class Clock(NamedTuple):
    """How far a stream has got, in seconds from its first row.

    Attributes:
        origin: The first row's own time, as a sum of two floats so that float32 can hold a date.
        started: 1 once a row has had a time.
        latest: The time of the last row used or, with a constant step, of the last row.
        used: The number of rows used, counted up to 2.
    """

    origin: Float[Array, " 2"]
    started: Scalar
    latest: Scalar
    used: Scalar

    def started_at(self, origin: Float[Numbers, " 2"]) -> "Clock":
        """Set the origin, unless it is NaN because no row has had a time yet."""
        xp = array_module(origin)
        known = xp.isfinite(origin).all()
        return self._replace(origin=xp.where(known, origin, 0), started=known.astype(origin.dtype))

    def earliest_next(self) -> float:
        """The least time, in the caller's own seconds, that the next row may have."""
        if not np.asarray(self.started):
            return -np.inf
        # One rounding less, as the latest time is kept only in the state's precision.
        latest = np.asarray(self.latest)
        return np.asarray(self.origin).sum(dtype=float) + float(latest - np.spacing(latest))


class Timing(NamedTuple):
    """When some rows were taken: at a constant step `dt`, or else at `elapsed` after `origin`."""

    dt: Any = None
    elapsed: Any = None
    origin: Any = None


def timing_of(ts: Any, dt: Any, rows: int, clock: Clock | None, dtype: np.dtype) -> Timing:
    """Check the `ts` or `dt` that a user gave, for rows that follow on from `clock`."""
    if ts is None:
        return Timing(dt if is_traced(dt) else positive_number("dt", 1.0 if dt is None else dt))
    if dt is not None:
        raise InputError("give ts or dt, not both")
    seconds = as_seconds(ts, rows)
    if not is_traced(seconds):
        reached = -np.inf if clock is None or is_traced(clock) else clock.earliest_next()
        check_forwards(np.asarray(seconds), reached=reached)
    xp = array_module(seconds, clock)
    seconds = xp.asarray(seconds)
    origin = split_time(seconds[xp.argmax(xp.isfinite(seconds))], dtype)
    if clock is not None:
        origin = xp.where(xp.asarray(clock.started) > 0, xp.asarray(clock.origin), origin)
    return Timing(None, (seconds - origin[0] - origin[1]).astype(dtype), origin)


def split_time(t: Any, dtype: np.dtype) -> Float[Numbers, " 2"]:
    """Two numbers of this dtype whose sum is t."""
    xp = array_module(t)
    high = xp.asarray(t).astype(dtype)
    return xp.stack([high, (xp.asarray(t) - high).astype(dtype)])


def goes_forwards(times: Float[Array, " rows"], reached: Scalar) -> Bool[Array, ""]:
    """Whether no time is before an earlier one. Traced times cannot be refused, only flagged."""
    known = jax.lax.stop_gradient(jnp.where(jnp.isfinite(times), times, -jnp.inf))
    latest = jnp.maximum(jax.lax.cummax(known), reached)
    return ((known == latest) | (known == -jnp.inf)).all()

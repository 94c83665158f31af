"""Signals with a formula. Give a knob as an array to get a vector signal."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, is_traced
from ..core.ranges import EXTENDED, NON_NEGATIVE
from ..core.timing import Timing
from .base import AbstractSignal


class Exponential(AbstractSignal):
    """amplitude · e^(−rate · t)."""

    amplitude: Knob = knob(default=1.0)
    rate: Knob = knob(default=1.0)

    def at(self, t: Scalar) -> Float[Array, "..."]:
        return self.amplitude * jnp.exp(-self.rate * t)


class Reciprocal(AbstractSignal):
    """amplitude / (rate · t + 1)."""

    amplitude: Knob = knob(default=1.0)
    rate: Knob = knob(NON_NEGATIVE, default=1.0)

    def at(self, t: Scalar) -> Float[Array, "..."]:
        return self.amplitude / (self.rate * t + 1)


class Sinusoid(AbstractSignal):
    """amplitude · sin(frequency · t + phase), with the frequency in rad/s."""

    amplitude: Knob = knob(default=1.0)
    frequency: Knob = knob(default=1.0)
    phase: Knob = knob(default=0.0)

    def at(self, t: Scalar) -> Float[Array, "..."]:
        return self.amplitude * jnp.sin(self.frequency * t + self.phase)


class Step(AbstractSignal):
    """`before` until `time`, then `after`."""

    time: Knob = knob(tunable=False, default=0.0)
    before: Knob = knob(default=0.0)
    after: Knob = knob(default=1.0)

    def at(self, t: Scalar) -> Float[Array, "..."]:
        return jnp.where(t < self.time, self.before, self.after)

    def timing(self) -> Timing:
        return Timing(jumps=(self.time.ravel(),))

    @property
    def is_held(self) -> bool:
        return True


class Window(AbstractSignal):
    """`amplitude` from `start` until `stop`, and 0 outside. Multiply a signal by it to gate it."""

    start: Knob = knob(tunable=False, default=0.0)
    stop: Knob = knob(EXTENDED, tunable=False, default=math.inf)
    amplitude: Knob = knob(default=1.0)

    def __check_init__(self) -> None:
        if not is_traced(self.start, self.stop) and np.any(np.less(self.stop, self.start)):
            raise InputError(f"stop ({self.stop}) must not come before start ({self.start})")

    def at(self, t: Scalar) -> Float[Array, "..."]:
        return jnp.where((self.start <= t) & (t < self.stop), self.amplitude, 0)

    def timing(self) -> Timing:
        return Timing(jumps=(self.start.ravel(), self.stop.ravel()))

    @property
    def is_held(self) -> bool:
        return True

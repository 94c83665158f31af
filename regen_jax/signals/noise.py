"""Seeded white noise, each value held for a fixed time.

A value is a keyed hash of its sample number, so noise is a plain function of time: the same for
every solver, step size, device and precision. JAX's own generator would double the time of a run,
so it only draws the two words that key the hash.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ..core.knobs import Knob, as_floats, knob
from ..core.numerics import Scalar, as_key, as_time, positive_number
from ..core.ranges import NON_NEGATIVE
from ..core.timing import Hold, Timing
from .base import AbstractSignal, WhiteNoise

# The key of noise made only to check its arguments. Drawing from a key would compile programs.
NO_KEY: Any = object()


def _scramble(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """MurmurHash3's finaliser: every bit that goes in flips about half of those that come out."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class _AbstractNoise(AbstractSignal):
    words: tuple[UInt32[Array, "..."], UInt32[Array, "..."]]
    std: Knob = knob(NON_NEGATIVE, tunable=False)
    dt: float = eqx.field(static=True, default=0.01)
    is_held = True

    def __init__(self, key: PRNGKeyArray | int, std: Any = 1.0, dt: float = 0.01) -> None:
        self.std = as_floats(std)
        self.dt = positive_number("dt", dt)
        shape = (2, *getattr(self.std, "shape", ()))
        if key is NO_KEY:
            first, second = np.zeros(shape, np.uint32)
        else:
            first, second = jax.random.bits(as_key(key), shape, "uint32")
        self.words = first, second  # pyright: ignore[reportAttributeAccessIssue]

    @abc.abstractmethod
    def _standardised(self, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        """A draw of variance 1, from one that is uniform on [−1, 1]."""

    def at(self, t: Scalar) -> Float[Array, "..."]:
        t = as_time(t)
        # The factor keeps a time such as 0.29 / 0.01 = 28.999… in the sample that it starts.
        sample = jnp.floor(t * ((1 + 2 * float(jnp.finfo(t.dtype).eps)) / self.dt))
        counter = jax.lax.bitcast_convert_type(sample.astype(jnp.int32), jnp.uint32)
        bits = _scramble(_scramble(counter ^ self.words[0]) + self.words[1])
        signed = jax.lax.bitcast_convert_type(bits, jnp.int32).astype(self.std.dtype)
        return self.std * self._standardised((signed + 0.5) * 2.0**-31)

    def timing(self) -> Timing:
        return Timing(holds=(Hold(self.dt),))

    @property
    def white_part(self) -> WhiteNoise:
        return WhiteNoise(self.std, self.dt)


class UniformNoise(_AbstractNoise):
    """White noise with a uniform distribution and zero mean. Each value holds for `dt`.

    Args:
        key: A JAX random key, or a whole number as a seed. The same key gives the same noise.
        std: The standard deviation. An array gives independent channels.
        dt: How long each value holds, in seconds.
    """

    def _standardised(self, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        return math.sqrt(3) * uniform


class GaussianNoise(_AbstractNoise):
    """White noise with a normal distribution and zero mean. Each value holds for `dt`.

    Its tails end at 6.3 standard deviations, or 5.4 in float32.

    Args:
        key: A JAX random key, or a whole number as a seed. The same key gives the same noise.
        std: The standard deviation. An array gives independent channels.
        dt: How long each value holds, in seconds.
    """

    def _standardised(self, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        edge = 1 - jnp.finfo(uniform.dtype).epsneg  # float32 can round a draw up to 1
        return math.sqrt(2) * jax.lax.erf_inv(jnp.clip(uniform, -edge, edge))


class BinaryNoise(_AbstractNoise):
    """A random binary signal, +std or −std, to excite a plant with. Each value holds for `dt`.

    Args:
        key: A JAX random key, or a whole number as a seed. The same key gives the same signal.
        std: The amplitude, which is the standard deviation too. An array gives independent
            channels.
        dt: How long each value holds, in seconds.
    """

    def _standardised(self, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.sign(uniform)

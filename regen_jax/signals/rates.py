"""How fast the library's signals move between their jumps. A fixed step must keep up with that."""

from typing import Any

import jax.numpy as jnp

from .. import signals
from ..core.numerics import Scalar


def signal_rate(signal: Any) -> Scalar | float | None:
    """Give the rate in 1/s of a number or a signal, or None if it is not known.

    Only exact types are known, since a subclass may have other equations.
    """
    kind = type(signal)
    held = signals.Constant, signals.Step, signals.Window, signals.Sampled
    noises = signals.UniformNoise, signals.GaussianNoise, signals.BinaryNoise
    if kind in (*held, *noises) or not issubclass(kind, signals.AbstractSignal):
        return 0.0
    if kind in (signals.Exponential, signals.Reciprocal):
        return jnp.abs(signal.rate).max()
    if kind is signals.Sinusoid:
        return jnp.abs(signal.frequency).max()
    if kind not in (signals.Sum, signals.Product, signals.Stack):
        return None
    rates: list[Any] = [signal_rate(part) for part in signal.parts]
    if any(rate is None for rate in rates):
        return None
    return sum(rates) if kind is signals.Product else jnp.array(rates).max()

"""Exact gradients of values that are derived from θ, by the complex step.

For an analytic f and a tiny h, f(θ + ih) = f(θ) + ih f′(θ) to rounding. So plain NumPy arithmetic
on `traced(θ)` carries the gradient along with the value, and nothing compiles.
"""

import numpy as np
from jaxtyping import Complex, Float

from .arrays import Values

Traced = Complex[np.ndarray, "*shape 1+q"]
"""A real function of θ: at θ itself, and then with an imaginary step in each parameter."""

_STEP = 2.0**-300  # far below any parameter, and a power of two, so that scaling by it is exact


def traced(values: Values) -> Traced:
    """θ itself, with a row for each parameter."""
    return with_gradient(values, np.eye(len(values)))


def with_gradient(value: np.ndarray | float, gradient: Float[np.ndarray, "*shape q"]) -> Traced:
    """A value whose gradient is known in another way, as it is no analytic formula in θ."""
    steps = np.insert(1j * _STEP * gradient, 0, 0.0, axis=-1)
    return np.expand_dims(value, -1) + steps


def value_of(quantity: Traced) -> float:
    return float(np.real(quantity[0]))


def gradient_of(quantity: Traced) -> Float[np.ndarray, "*shape q"]:
    return np.imag(quantity[..., 1:]) / _STEP

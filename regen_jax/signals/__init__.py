"""Functions of time, from which a `Problem` is made.

Call a signal to evaluate it, at one time or at an array of times. Signals add, subtract and
multiply as numbers do, and a list of them is a vector. Give an argument as an array to get a vector
signal too. Each declares where it jumps, so that no step of a simulation crosses a jump. To read
the code, start with `base`.

Examples:
    >>> ring_down = rj.signals.Exponential(rate=0.5) * rj.signals.Sinusoid(frequency=np.pi / 2)
    >>> print(ring_down(np.array([0.0, 1.0])).round(3))
    [0.    0.607]
"""

from .base import AbstractSignal, Constant, Function, Product, Stack, Sum
from .elementary import Exponential, Reciprocal, Sinusoid, Step, Window
from .noise import BinaryNoise, GaussianNoise, UniformNoise
from .paper import delta1, delta2, delta3, delta4
from .tables import Piecewise, Sampled

__all__ = [
    "AbstractSignal",
    "BinaryNoise",
    "Constant",
    "Exponential",
    "Function",
    "GaussianNoise",
    "Piecewise",
    "Product",
    "Reciprocal",
    "Sampled",
    "Sinusoid",
    "Stack",
    "Step",
    "Sum",
    "UniformNoise",
    "Window",
    "delta1",
    "delta2",
    "delta3",
    "delta4",
]

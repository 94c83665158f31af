"""Functions of time that declare their jumps. Add, subtract and multiply them as numbers."""

from .base import AbstractSignal, Constant, Function, Product, Stack, Sum
from .elementary import Exponential, Reciprocal, Sinusoid, Step, Window
from .noise import GaussianNoise, UniformNoise
from .paper import delta1, delta2, delta3, delta4
from .tables import Piecewise, Sampled

__all__ = [
    "AbstractSignal",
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

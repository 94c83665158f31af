"""Laws: from a regression to θ̂."""

from .base import AbstractLaw
from .directional import DirectionalForgetting
from .finite_time import FiniteTime
from .gradient import Gradient
from .least_squares import LeastSquares
from .monotone import Monotone
from .ratio import Ratio

__all__ = [
    "AbstractLaw",
    "DirectionalForgetting",
    "FiniteTime",
    "Gradient",
    "LeastSquares",
    "Monotone",
    "Ratio",
]

"""Laws: the last stage of an estimator, which turns a regression into θ̂.

Start with `Gradient`, the simplest. `AbstractLaw` shows how to write your own.
"""

from .adaptive import Adaptive
from .base import AbstractLaw
from .directional import DirectionalForgetting
from .finite_time import FiniteTime
from .gradient import Gradient
from .instrumental import InstrumentalVariables
from .kalman import Kalman
from .least_squares import LeastSquares
from .monotone import Monotone
from .ratio import Ratio

__all__ = [
    "AbstractLaw",
    "Adaptive",
    "DirectionalForgetting",
    "FiniteTime",
    "Gradient",
    "InstrumentalVariables",
    "Kalman",
    "LeastSquares",
    "Monotone",
    "Ratio",
]

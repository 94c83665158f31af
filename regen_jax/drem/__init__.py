"""DREM: from one regression in q parameters to q scalar regressions."""

from .delays import Delays
from .drem import Drem
from .elimination import Elimination
from .filter_bank import FilterBank
from .gradient_extension import GradientExtension
from .kreisselmeier import Kreisselmeier
from .least_squares_extension import LeastSquaresExtension
from .mixing import mix

__all__ = [
    "Delays",
    "Drem",
    "Elimination",
    "FilterBank",
    "GradientExtension",
    "Kreisselmeier",
    "LeastSquaresExtension",
    "mix",
]

"""DREM, dynamic regressor extension and mixing: q scalar regressions from one in q parameters.

An extension turns w = ψᵀθ into q equations W = Ψθ, by filters or delays. Mixing multiplies them by
the adjugate of Ψ, which gives y = Δθ with the scalar Δ = det Ψ. Each parameter can then be
estimated on its own. Start with `Drem` and its default extension, `Kreisselmeier`.
"""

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

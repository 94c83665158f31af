"""Two ways to keep what the data say about θ: a Gram matrix, and its triangular factor.

Start with `gram`, the sums ∫ψψᵀ and ∫ψw that continuous time integrates. `centred` takes them about
the present estimate, so that small residuals are not lost. `triangle` is the QR factor that samples
go into, a row at a time, by the rotations of `givens`. `running` keeps its solution up to date.

For a θ that may change, `hypotheses` weighs one `hypothesis` for each way in which it may have done
so. Each has its own factor and `noise`. `levels` gives them the scale of the data, and `quanta` the
steps of a quantised output. `bounds` solves within limits.
"""

from .bounds import Bounds
from .centred import Centred
from .gram import Gram, leading_pivots
from .hypotheses import Hypotheses
from .running import RunningSolution
from .triangle import Triangle

__all__ = [
    "Bounds",
    "Centred",
    "Gram",
    "Hypotheses",
    "RunningSolution",
    "Triangle",
    "leading_pivots",
]

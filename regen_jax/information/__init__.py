"""Least squares for the regression w = ψᵀθ, with standard errors, and with no prior.

Start with `triangle`. Every form ends in its factorisation UᵀDU of the Gram matrix Σψψᵀ, which
`pivots` holds, and is solved there. Samples enter that factor by the rotations of `givens`.
Continuous time integrates the sums of `gram`, and factors them when they are read. `running`
updates the solution row by row, `bounds` solves within limits, and `error_bars` gives standard
errors to an estimator that has none.

`hypotheses` is a bank of such factors for a θ that may change, and `hypothesis` is one of them.
They judge a row by the running statistics in `noise`, `powers` and `quantisation`.
"""

from .bounds import Bounds
from .gram import Centred, Gram, leading_pivots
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

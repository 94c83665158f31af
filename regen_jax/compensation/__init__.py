"""Bias-compensated least squares, for the noise that passes through an equation's filter.

Noise on a measured output is in ψ as well as in w, and the filter colours it. Plain least squares
is then biased, depends on how the equation is scaled, and misjudges its own error. But the filter
is known, so the noise's share σ²C of the Gram matrix M is known up to σ², and can be taken out.

Start with `compensator`, which runs beside the estimator's stages. `sums` keeps M, `transfer` and
`noise` give C, and `solution` gives θ̂. `errors` gives its standard error, from `residual`,
`variance` and `biases`. `changes` follows a moving θ, and `reconciling` picks what is reported.
"""

from .compensator import Compensator

__all__ = ["Compensator"]

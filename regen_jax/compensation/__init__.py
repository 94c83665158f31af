"""Least squares behind an equation's filter, compensated for the noise that passes through it.

Noise on a measured output is in ψ as well as in w, and the filter colours it. Plain least squares
is then biased, depends on how the equation is scaled, and misjudges its own error. But the filter
is known, so the noise's share of the Gram matrix is known up to its size, and can be taken out.

Start with `compensator`, which runs beside the estimator's stages. `paths` says how noise reaches
each column, `noise` how it varies there, and `sums` keeps the data. `solution` gives θ̂. `errors`
gives its standard error, from `residual`, `scatter` and `biases`. `changes` follows a moving θ.
"""

from .compensator import Compensator
from .errors import Reading

__all__ = ["Compensator", "Reading"]

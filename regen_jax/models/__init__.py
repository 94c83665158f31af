"""The first stage of an estimator: the filters that turn a differential equation into a regression.

Start with `equation`. `form` sorts its terms into w, which is known, and ψ, which θ multiplies.
`filters` passes those terms through the chains of `lags` in continuous time, and `samples` does so
a row at a time. `transients` removes the effect of the unknown initial conditions. `linear` and
`auxiliary` simulate a linear plant for instrumental variables.
"""

from .equation import Equation

__all__ = ["Equation"]

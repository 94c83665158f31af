"""The first stage of an estimator: the filters that turn a differential equation into a regression.

Start with `equation`. `form` sorts its terms into w, which is known, and ψ, which θ multiplies.
`filters` passes those terms through the chains of `lags` in continuous time, and removes the effect
of the unknown initial conditions. `samples` steps the filters a row at a time. `linear` and
`auxiliary` simulate a linear plant for instrumental variables.
"""

from .equation import Equation

__all__ = ["Equation"]

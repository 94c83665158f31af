"""The first stage of an estimator: the filters that turn a differential equation into a regression.

Start with `equation`. `form` sorts its terms into what is known and what each parameter multiplies.
`filters` passes those terms through the chains of `lags`, and `transients` removes the unknown
initial conditions. `samples` does the same a row at a time, and `linear` and `auxiliary` serve
instrumental variables.
"""

from .equation import Equation

__all__ = ["Equation"]

"""The first stage of an estimator: a differential equation, as text, turned into a regression.

Start with `equation`. Text is read by `syntax`, multiplied out by `expansion` into the sums of
`algebra`, and sorted by `form` into what is known and what each parameter multiplies. `filters`
passes those terms through the chains of `lags`, and `transients` removes the unknown initial
conditions. `samples` does the same a row at a time, and `linear` and `auxiliary` serve
instrumental variables.
"""

from .equation import Equation

__all__ = ["Equation"]

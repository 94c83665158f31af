"""The four regressors of the paper's simulations."""

import math

from .base import AbstractSignal
from .elementary import Exponential, Reciprocal, Sinusoid, Window


def delta1() -> AbstractSignal:
    """The first regressor in the simulations of arXiv:2104.02210.

    Returns:
        The signal 0.5 e^(−t).
    """
    return Exponential(0.5, rate=1.0)


def delta2() -> AbstractSignal:
    """The second regressor in the simulations of arXiv:2104.02210.

    Returns:
        The signal that is 0.5 until t = 5, and then 0.
    """
    return Window(0.0, 5.0, amplitude=0.5)


def delta3() -> AbstractSignal:
    """The third regressor in the simulations of arXiv:2104.02210.

    Returns:
        The signal 1 / (2t + 1).
    """
    return Reciprocal(1.0, rate=2.0)


def delta4() -> AbstractSignal:
    """The fourth regressor in the simulations of arXiv:2104.02210.

    Returns:
        The signal that is sin(πt / 10) until t = 12, and then 0.
    """
    return Sinusoid(1.0, frequency=math.pi / 10) * Window(0.0, 12.0)

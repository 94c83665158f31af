"""What an estimator is asked to find, and the signals that it is given."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .core.knobs import Knob, Part, as_function, knob
from .signals.base import as_number_or_signal, as_optional_signal, as_signal


class Problem(Part):
    """What to simulate: the measurement w(t) = ψ(t)ᵀθ(t) + noise(t).

    The estimator is given ψ and w. The true θ serves to make w, and to judge the estimate.

    Args:
        regressor: ψ, as a signal from `rj.signals`, a function of time, a number, or a list of
            these. Its shape is () for one parameter, (q,) for q of them, or (m, q) for m outputs.
        theta: The truth, as a number, an array, a signal or a function of time.
        noise: What is added to w, as a signal or a function of time, of shape () or (m,). A number
            is a constant bias; for random noise, give `signals.GaussianNoise`.
        parameter_map: G, for the problem w = ψᵀG(θ), which the law `Monotone` solves.
        regressor_noise: What is added to the ψ that the estimator is given, in the shape of ψ. It
            does not enter w, so it biases least squares.

    Examples:
        >>> problem = rj.Problem(
        ...     regressor=[1.0, rj.signals.Exponential(2.0, rate=0.5)],
        ...     theta=[3.0, -1.0],
        ...     noise=rj.signals.GaussianNoise(0, std=0.1, dt=0.01),
        ... )
        >>> print(problem.regressor(0.0))
        [1. 2.]
    """

    regressor: Any = eqx.field(converter=as_signal)
    theta: Knob = knob(converter=as_number_or_signal)
    noise: Any = eqx.field(converter=as_optional_signal, default=None)
    parameter_map: Callable[[Any], Any] | None = eqx.field(converter=as_function, default=None)
    regressor_noise: Any = eqx.field(converter=as_optional_signal, default=None)

"""What an estimator is asked to find, and the signals that it is given."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .core.knobs import Knob, Part, as_function, knob
from .signals.base import as_number_or_signal, as_signal


def _as_optional_signal(value: Any) -> Any:
    return None if value is None else as_signal(value)


class Problem(Part):
    """w(t) = ψ(t)ᵀθ(t) + noise(t).

    Attributes:
        regressor: ψ, as a signal, a function of time or a list of them. Its shape is () for one
            parameter, (q,) for several, or (m, q) for m outputs.
        theta: the truth, as a number, an array, a signal or a function of time.
        noise: added to w, as a signal or a function of time. Its shape is () or (m,). A number
            is a constant bias; for random noise, give `signals.GaussianNoise`.
        parameter_map: G, for the separable nonlinear problem w = ψᵀG(θ).
    """

    regressor: Any = eqx.field(converter=as_signal)
    theta: Knob = knob(converter=as_number_or_signal)
    noise: Any = eqx.field(converter=_as_optional_signal, default=None)
    parameter_map: Callable[[Any], Any] | None = eqx.field(converter=as_function, default=None)

"""Named estimators. Each takes scalar and vector problems."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from .core.errors import InputError
from .core.knobs import Knob
from .drem import Drem, Elimination, GradientExtension, Kreisselmeier, LeastSquaresExtension
from .estimator import Estimator
from .generator import Generator, LeastSquaresGenerator
from .laws import (
    Adaptive,
    DirectionalForgetting,
    FiniteTime,
    Gradient,
    InstrumentalVariables,
    Kalman,
    LeastSquares,
    Ratio,
)
from .observers.gpebo import Gpebo
from .observers.observer import Observer
from .restart import Restarts


def _drem(rate: Knob) -> Drem:
    return Drem(Kreisselmeier(rate), normalise=True, skip_scalar=True)


def _gradient(gamma: Knob = 2.0, initial: Knob = 0.0, rate: Knob = 0.1) -> Estimator:
    return Estimator(_drem(rate), None, Gradient(gamma, initial))


def _paper(
    beta: Knob = 0.4, alpha: Knob = 1.0, gamma: Knob = 2.0, initial: Knob = 0.0, rate: Knob = 0.1
) -> Estimator:
    return Estimator(_drem(rate), Generator(beta, alpha), Gradient(gamma, initial))


def _robust() -> Estimator:
    return Estimator(Elimination(), LeastSquaresGenerator(), Ratio())


def _tracking(threshold: Knob = 6.3) -> Estimator:
    return dataclasses.replace(_robust(), restart=Restarts(threshold=threshold))


def _adaptive() -> Estimator:
    return Estimator(law=Adaptive())


def _kalman(drift: Knob = 0.03, noise: Knob = 1.0) -> Estimator:
    return Estimator(law=Kalman(drift, noise))


def _rls(forgetting: Knob = 1.0) -> Estimator:
    return Estimator(law=LeastSquares(forgetting))


def _rls_directional(forgetting: Knob = 0.98, dead_zone: Knob = 0.0) -> Estimator:
    return Estimator(law=DirectionalForgetting(forgetting, dead_zone))


def _finite_time(
    gamma: Knob = 2.0,
    threshold: Knob = 0.98,
    window: Knob = None,
    initial: Knob = 0.0,
    rate: Knob = 0.1,
) -> Estimator:
    return Estimator(_drem(rate), None, FiniteTime(gamma, threshold, window, initial))


def _gd(gain: Knob = 1.0, gamma: Knob = 2.0, initial: Knob = 0.0) -> Estimator:
    return Estimator(Drem(GradientExtension(gain)), None, Gradient(gamma, initial))


def _ls_drem(
    gain: Knob = 1.0,
    prior: Knob = 0.1,
    rate: Knob = 0.1,
    ceiling: Knob = 100.0,
    gamma: Knob = 2.0,
    initial: Knob = 0.0,
) -> Estimator:
    extension = LeastSquaresExtension(gain, prior, rate, ceiling)
    return Estimator(Drem(extension), None, Gradient(gamma, initial))


def _iv() -> Estimator:
    return Estimator(law=InstrumentalVariables())


def _gpebo(model: Any = None, **settings: Any) -> Estimator:
    if isinstance(model, Gpebo) and settings:
        raise InputError(f"the model is a Gpebo already, so give it {', '.join(settings)} itself")
    model = model if isinstance(model, Gpebo) else Gpebo(model, **settings)
    return Estimator(law=LeastSquares(), model=model)


OBSERVERS = {"observer": 16, "ekf": 1}
"""The presets that are no chain, and the number of filters in each."""
OF_A_SYSTEM = (*OBSERVERS, "gpebo")
"""The presets that estimate states too, and so cannot be made without a `System`."""

PRESETS: dict[str, Callable[..., Estimator]] = {
    "gradient": _gradient,
    "paper": _paper,
    "robust": _robust,
    "tracking": _tracking,
    "adaptive": _adaptive,
    "kalman": _kalman,
    "rls": _rls,
    "rls-directional": _rls_directional,
    "finite-time": _finite_time,
    "gd": _gd,
    "ls-drem": _ls_drem,
    "iv": _iv,
}


def preset(name: str = "robust", /, **overrides: Any) -> Any:
    """Make a ready-made estimator by name.

    | Name | Method | Settings |
    | --- | --- | --- |
    | `robust` | Least squares, as DREM and a generator | none |
    | `tracking` | `robust`, restarted when θ changes | `threshold=6.3` |
    | `adaptive` | `Adaptive`, which follows drifts and jumps | none |
    | `kalman` | `Kalman`, for a θ that is a random walk | `drift=0.03`, `noise=1` |
    | `paper` | DREM, `Generator` and `Gradient` | `beta=0.4`, `alpha=1` |
    | `gradient` | DREM and `Gradient` | `gamma=2`, `initial=0`, `rate=0.1` |
    | `finite-time` | DREM and `FiniteTime` | `threshold=0.98`, `window` |
    | `rls` | Recursive least squares | `forgetting=1` |
    | `rls-directional` | `DirectionalForgetting` | `forgetting=0.98`, `dead_zone=0` |
    | `gd` | `GradientExtension` and `Gradient` | `gain=1`, `gamma=2`, `initial=0` |
    | `ls-drem` | `LeastSquaresExtension` and `Gradient` | `prior=0.1`, `rate=0.1`, `ceiling=100` |
    | `iv` | `InstrumentalVariables`, for a linear `model` | none |
    | `gpebo` | `Gpebo` and least squares, for a `System` | `forgetting=0.98`, `noise`, `hold` |
    | `observer` | `Observer`, for a `System`'s states and parameters | Those of `Observer` |
    | `ekf` | The same with one filter | |

    `paper` and `finite-time` also take the settings of `gradient`, and `ls-drem` those of `gd`.
    Each setting is explained by the class that it goes to; print the estimator to see its classes.
    Rates and forgetting factors are per second, but that of `gpebo` is per row. Any chain that is
    given a `System` as its `model` gets a `Gpebo`.

    `gradient`, `paper` and `finite-time` use `Drem(Kreisselmeier(rate))`. They skip it on a scalar
    problem, and normalise its Δ on any other.

    Args:
        name: One of the names above.
        **overrides: The preset's settings; `restart_times`, the times at which to start afresh; or
            any argument of `Estimator`, such as `model`, `lower`, `upper` or `law`. The last two
            presets are no chains, and take only their own.

    Returns:
        The estimator.

    Examples:
        >>> rj.preset("rls", forgetting=0.98).law
        LeastSquares(forgetting=0.98)
    """
    names = [*PRESETS, *OF_A_SYSTEM]
    if not isinstance(name, str) or name not in names:
        raise InputError(f"there is no preset {name!r}; the presets are {', '.join(names)}")
    own = list(inspect.signature(PRESETS.get(name, Observer)).parameters)
    own = ["model", "forgetting", "noise", "hold"] if name == "gpebo" else own
    slots = [field.name for field in dataclasses.fields(Estimator)]
    allowed = own if name in OBSERVERS else [*dict.fromkeys([*own, "restart_times", *slots])]
    for key in overrides:
        if key not in allowed:
            raise InputError(f"{name} has no setting {key!r}; it takes {', '.join(allowed)}")
    if name in OBSERVERS:
        return Observer(**{"model": None, "members": OBSERVERS[name]} | overrides)
    estimator = PRESETS.get(name, _gpebo)(
        **{key: overrides[key] for key in own if key in overrides}
    )
    changes = {key: overrides[key] for key in slots if key in overrides and key not in own}
    if (times := overrides.get("restart_times")) is not None:
        restart = changes.get("restart") or estimator.restart or Restarts(automatic=False)
        changes["restart"] = dataclasses.replace(restart, times=times)
    return dataclasses.replace(estimator, **changes)

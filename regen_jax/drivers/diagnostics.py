"""What a signal can tell about θ, before any estimator is chosen."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..estimator import Estimator
from ..laws import LeastSquares
from ..numerics import positive_number
from ..problem import Problem
from ..signals.base import as_signal
from .adaptive import integrate_adaptively
from .fixed import integrate_on_grid
from .run import bound_of
from .settings import Settings, checked_settings, save_times
from .system import State, System

_SAVE_TIMES = 301


class Excitation(NamedTuple):
    """The smallest eigenvalue of ∫ψψᵀ, at the times `ts`.

    Attributes:
        interval: from 0 to each time. ψ is interval exciting once this is above 0.
        windowed: over the window that ends at each time. ψ is persistently exciting if this stays
            above 0.
    """

    ts: Float[Array, " times"]
    interval: Float[Array, " times"]
    windowed: Float[Array, " times"]


def excitation(
    regressor: Any,
    t1: float,
    *,
    window: float | None = None,
    ts: Any = None,
    dt: float | None = None,
) -> Excitation:
    """How exciting a signal is up to t1. The window is a tenth of t1 unless given."""
    settings, signal = checked_settings(t1, dt), as_signal(regressor)
    window = settings.t1 / 10 if window is None else positive_number("window", window)
    times = save_times(ts, settings, _SAVE_TIMES)
    ends = jnp.concatenate([times, jnp.maximum(times - window, 0)])
    order = jnp.argsort(ends)
    shape = jax.eval_shape(signal.at, times[0]).shape
    _, _, states = _integrals(Problem(signal, np.zeros(shape[-1:])), settings, ends[order])
    assert states is not None
    now, before = jnp.split(states.gauge.matrix[jnp.argsort(order)], 2)
    lowest = [jnp.maximum(jnp.linalg.eigvalsh(gram)[:, 0], 0) for gram in (now, now - before)]
    return Excitation(times, *lowest)


def least_squares_bound(
    problem: Problem, t1: float, *, dt: float | None = None
) -> Float[Array, "*q"]:
    """The least RMS error of any unbiased linear estimate at t1: σ √(h · diag (∫ψψᵀ)⁻¹).

    The noise has standard deviation σ and is held for h seconds. If it is Gaussian, this is the
    Cramér–Rao bound. It is infinite for a parameter that ψ does not determine, and NaN if θ varies.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    if problem.parameter_map is not None or not (problem.noise is None or problem.noise.white_part):
        raise InputError("the bound needs a linear problem, with UniformNoise or GaussianNoise")
    settings = checked_settings(t1, dt)
    system, final, _ = _integrals(problem, settings, None)
    return bound_of(system, final).reshape(system.source.truth(final.gauge.count).shape)


def _integrals(
    problem: Problem, settings: Settings, ts: Array | None
) -> tuple[System, State, State | None]:
    @eqx.filter_jit
    def integrate(system: System, ts: Array | None) -> Any:
        driver = integrate_adaptively if settings.dt is None else integrate_on_grid
        return driver(system, settings, ts)[:2]

    system = System.of(Estimator(law=LeastSquares()), problem, settings.dtype, sampled=False)
    return system, *integrate(system, ts)

"""What a signal can tell about θ, before any estimator is chosen."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.numerics import Scalar, is_traced, positive_number
from ...core.placement import on_the_host
from ...core.regression import Estimate, Rows
from ...problem import Problem
from ...signals.base import as_signal
from ...systems.plant import Plant
from .integration.fixed import Integrated
from .integration.settings import Settings, checked_settings, save_times
from .integration.status import Status
from .integration.stepping import system_of
from .integration.system import CoupledSystem
from .noise_level import NoiseLevel, noise_level
from .run import bound_of, integrate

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
    """Measure how exciting a regressor is, by the smallest eigenvalue of ∫ψψᵀ.

    If that is above 0 for the integral from the start, ψ is interval exciting, and the data
    determine θ. If it stays above some positive level for the integral over a sliding window, ψ is
    persistently exciting, and a plain gradient law converges too.

    Args:
        regressor: ψ, as for `Problem`.
        t1: The end, in seconds.
        window: The window's length in seconds. The default is a tenth of t1.
        ts: The times to report. The default is 301, evenly spaced.
        dt: A fixed step. Without it, or if it is too coarse for the signal, steps are adaptive.
            Under `jax.jit`, `vmap` or `grad`, one that is too coarse gives NaN.

    Returns:
        A named tuple of `ts`, and at those times the two eigenvalues, `interval` and `windowed`.

    Examples:
        >>> found = rj.excitation(rj.signals.Window(0.0, 2.0), t1=10.0, dt=0.01)
        >>> print(found.interval[-1].round(3), found.windowed[-1].round(3))
        2.0 0.0
    """
    settings, signal = checked_settings(t1, dt), as_signal(regressor)
    window = settings.t1 / 10 if window is None else positive_number("window", window)
    times = save_times(ts, settings, _SAVE_TIMES)
    ends = jnp.concatenate([times, jnp.maximum(times - window, 0)])
    order = jnp.argsort(ends)
    shape = jax.eval_shape(lambda t: signal.at(t), times[0]).shape
    _, found, _, sound = _integrals(Problem(signal, np.zeros(shape[-1:])), settings, ends[order])
    assert found.saved is not None
    now, before = jnp.split(found.saved.gauge.matrix[jnp.argsort(order)], 2)
    lowest = [jnp.maximum(jnp.linalg.eigvalsh(gram)[:, 0], 0) for gram in (now, now - before)]
    return Excitation(times, *(jnp.where(sound, x, jnp.nan) for x in lowest))


def least_squares_bound(
    problem: Problem, t1: float, *, dt: float | None = None
) -> Float[Array, "*q"]:
    """Give the least RMS error that any unbiased linear estimate can have on a problem.

    For white noise of standard deviation σ, whose values hold for h seconds, it is

        σ √(h · diag (∫ψψᵀ)⁻¹)

    If the noise is Gaussian, this is the Cramér–Rao bound.

    Args:
        problem: A linear problem with white noise.
        t1: The time of the estimate, in seconds.
        dt: As for `excitation`.

    Returns:
        The bound for each parameter. It is infinite for one that ψ does not determine, and NaN if θ
        varies.

    Examples:
        >>> noise = rj.signals.GaussianNoise(0, std=0.1, dt=0.01)
        >>> print(rj.least_squares_bound(rj.Problem(1.0, 3.0, noise), t1=1.0, dt=0.01).round(4))
        0.01
    """
    if not isinstance(problem, Problem):
        hint = (
            ". A Plant's is the `bound` of a run or a study" if isinstance(problem, Plant) else ""
        )
        raise InputError(f"expected a Problem, not {type(problem).__name__}{hint}")
    settings = checked_settings(t1, dt)
    if problem.parameter_map is not None:
        raise InputError("the bound needs a linear problem, with no parameter_map")
    system, found, noise, sound = _integrals(problem, settings, None)
    if not is_traced(noise) and np.isnan(noise.density).any() and not problem.noise.white_part:
        raise InputError(
            "the bound needs white noise: UniformNoise, GaussianNoise, or a record or a function "
            "whose values are independent"
        )
    bound = jnp.where(sound, bound_of(system, found.final, noise), jnp.nan)
    return bound.reshape(system.source.truth(found.final.gauge.count).shape)


class _Idle(AbstractEstimator):
    """An estimator with no state, which leaves a simulation only ∫ψψᵀ to integrate."""

    def init(self, given: Rows, *, sampled: bool) -> None: ...

    def vector_field(self, t: Scalar, state: None, given: Rows) -> None: ...

    def step(self, t: Scalar, dt: Scalar, state: None, given: Rows) -> None: ...

    def output(self, t: Scalar, state: None, given: Rows) -> Estimate:
        return Estimate(jnp.zeros_like(given.regressor[0]))


def _integrals(
    problem: Problem, settings: Settings, ts: Array | None
) -> tuple[CoupledSystem, Integrated, NoiseLevel, Array]:
    """Integrate ψψᵀ, by adaptive steps if fixed ones may not resolve it.

    The last result says whether the integrals are sound. It can be False only under a
    transformation, where nothing can be done again or refused.
    """

    @eqx.filter_jit
    def compute(system: CoupledSystem, ts: Array | None, steps: Settings) -> Any:
        found = integrate(system, steps, ts)
        sound = jnp.equal(found.status, Status.OK.value)
        if found.error is not None:
            sound &= ~found.error.doubtful(system, steps.grid(system.timing()).usual)
        return found, noise_level(system.source, settings), sound

    system = system_of(_Idle(), problem, settings)
    with on_the_host(system, ts):
        found, noise, sound = compute(system, ts, settings)
        if settings.dt is not None and not (is_traced(sound) or sound):
            found, noise, sound = compute(system, ts, settings._replace(dt=None))
    if not (is_traced(sound) or sound):
        raise InputError(
            "adaptive steps could not integrate the signal: it is not finite, or is so fast that "
            "it needs a dt that resolves it"
        )
    return system, found, noise, sound

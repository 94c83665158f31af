"""One run of an estimator on a problem."""

import warnings
from typing import Any

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ...core.errors import EstimationWarning, InputError
from ...core.knobs import cast_parts
from ...core.numerics import is_traced
from ...estimator import Estimator, checked_estimator
from ...problem import Problem
from .integration.settings import Settings, Solver, checked_settings, save_times
from .integration.system import System
from .run import Run, run_system
from .run_digest import run_digest

_SAVE_TIMES = 301


def simulate(
    estimator: Estimator,
    problem: Problem,
    t1: float,
    *,
    ts: Any = None,
    dt: float | None = None,
    solver: Solver = None,
    internals: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 100_000,
    dtype: DTypeLike | None = None,
) -> Run:
    """Integrate the estimator on the problem from t = 0 to t1. No step crosses a declared jump.

    A run that fails or stalls raises an `EstimationWarning`. Under jit, read `ok` and `stalled`.

    Args:
        ts: the times to report. The default is 301, evenly spaced.
        dt: a fixed step, for RK4 unless `solver` says otherwise. Without it steps are adaptive.
            If it is too coarse for the run, the run fails and has a `suggested_dt`.
        solver: a diffrax solver (the adaptive default is Tsit5), or "sampled" for the steps that
            `fit` takes, in which the library's stages are stable at any gain.
        internals: also return Δ, y, Φ, ξ, z, Y₁, Y₂ and ∫|αΔ|, in `run.internals`.
        rtol: of adaptive steps. The default is 1e-9, or 1e-5 in float32.
        atol: the default is a hundredth of rtol's.
        max_steps: of adaptive steps, besides those that jumps force.
        dtype: float32 or float64. The default is JAX's.
    """
    estimator = checked_estimator(estimator)
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    settings = checked_settings(t1, dt, solver, dtype, rtol, atol, max_steps)
    times = save_times(ts, settings, _SAVE_TIMES)
    estimator, problem = cast_parts((estimator, problem), settings.dtype)
    estimator = estimator.recording() if internals else estimator
    code = run_digest(estimator, problem, settings)
    # Under a transformation there is no result to look at first.
    hidden = is_traced(estimator, problem, times)
    for verifies in (settings.verifies or hidden, True):
        settings = settings._replace(verifies=verifies)
        run = _simulate(estimator, problem, times, settings, bool(internals), code)
        if verifies or not (is_traced(run.suggested_dt) or run.suggested_dt > 0):
            break
    if not is_traced(run.status, run.stalled) and (run.stalled or not run.ok):
        warnings.warn(run.message, EstimationWarning, stacklevel=2)
    return run


@eqx.filter_jit
def _simulate(
    estimator: Estimator,
    problem: Problem,
    ts: Float[Array, " times"],
    settings: Settings,
    internals: bool,
    code: str,
) -> Run:
    system = System.of(estimator, problem, settings.dtype, settings.sampled)
    return run_system(system, settings, ts, internals)

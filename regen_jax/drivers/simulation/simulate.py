"""One run of an estimator on a problem."""

import contextlib
from typing import Any

import jax
from jax.typing import DTypeLike
from jaxtyping import Array

from ...core.errors import warn
from ...core.estimator import AbstractEstimator, checked_estimator
from ...core.knobs import cast_parts
from ...core.numerics import is_traced
from ...core.placement import on_the_host
from ...kernels import on_cpu
from ...problem import Problem
from ...systems.plant import Plant
from ..program import Program
from .integration.settings import Solver, checked_settings, save_times
from .integration.stepping import checked_problem, stepping_for, system_of
from .run import Run, run_system
from .run_digest import run_digest, with_functions_lifted

_SAVE_TIMES = 301


def simulate(
    estimator: AbstractEstimator,
    problem: Problem | Plant,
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
    check_step: bool = True,
) -> Run:
    """Run an estimator on one problem or plant, in continuous time from 0 to t1.

    No step crosses a jump that a signal declares. A run that fails or stalls gives an
    `EstimationWarning`. This function works under `jax.jit`, `vmap` and `grad`, where nothing can
    warn: read `ok` and `stalled` there. Forward-mode differentiation needs `dt`.

    Args:
        estimator: From `preset`, or an `Estimator` of your own.
        problem: A `Problem`, or a `Plant` for an estimator with a model.
        t1: The end of the run, in seconds.
        ts: The times to report. The default is 301, evenly spaced.
        dt: A fixed step, for fourth-order Runge–Kutta unless `solver` says otherwise. Without it,
            steps are adaptive. If it is too coarse, the run fails and has a `suggested_dt`.
            An observer runs on samples, this far apart. Its default is the time for which the
            noise holds or, with no noise, t1/1000.
        solver: A diffrax solver; the default for adaptive steps is Tsit5. Or "sampled", for the
            steps that `fit` takes, in which the library's stages are stable at any gain.
            An estimator that has only `step` needs none.
        internals: Also record the signals inside the estimator, in `run.internals`.
        rtol: The relative tolerance of adaptive steps. The default is 1e-9, or 1e-5 in float32.
        atol: Their absolute tolerance. The default is 1e-11, or 1e-7 in float32.
        max_steps: The most adaptive steps, besides those that jumps force.
        dtype: float32 or float64. The default is JAX's.
        check_step: Whether to fail a run for which `dt` is too coarse. With False, the result is
            whatever the steps give, however inaccurate.

    Returns:
        The estimate over time, with the truth and whether the run succeeded.

    Examples:
        >>> problem = rj.Problem(rj.signals.Exponential(0.5), theta=-5.0)
        >>> run = rj.simulate(rj.preset("paper"), problem, t1=30.0, dt=0.01)
        >>> print(run.ok, run.theta.shape, run.theta[-1].round(1))
        True (301,) -4.9
    """
    estimator = checked_estimator(estimator)
    problem = checked_problem(problem)
    dt, solver = stepping_for(estimator, lambda: problem, t1, dt, solver)
    settings = checked_settings(t1, dt, solver, dtype, rtol, atol, max_steps, check_step)
    with on_the_host():
        times = jax.device_put(save_times(ts, settings, _SAVE_TIMES))  # traced under any `jit`
    estimator, problem = cast_parts((estimator, problem), settings.dtype)
    estimator = estimator.recording() if internals else estimator
    timing, debugging = None, any(map(jax.config.values.get, ("jax_disable_jit", "jax_debug_nans")))
    if not (is_traced(estimator, problem, times) or debugging):
        with contextlib.suppress(Exception):  # a true error comes again below
            problem, timing = with_functions_lifted(estimator, problem, settings)
    code = run_digest(estimator, problem, settings)
    # Under a transformation there is no result to look at first.
    hidden = is_traced(estimator, problem, times) or not code.complete
    # diffrax calls back into Python to check the save times, so adaptive steps are left to XLA.
    if in_c := settings.dt is not None and on_cpu() and not (hidden or debugging):
        settings = settings._replace(batched=True).for_any_grid(timing)
    for verifies in (settings.verifies or hidden, True):
        given = estimator, problem, times, settings._replace(verifies=verifies), bool(internals)
        with on_the_host(estimator, problem, times):
            real = settings.dtype if in_c else None
            run = Program(_one_run, (*given, code.cache_key()), real).first_run()
        if verifies or not (is_traced(run.suggested_dt) or run.suggested_dt > 0):
            break
    if not is_traced(run.status, run.stalled) and (run.stalled or not run.ok):
        warn(run.message)
    return run


def _one_run(shared: tuple[Any, ...], _: Array) -> Run:
    estimator, problem, ts, settings, internals, _cache_key = shared
    return run_system(system_of(estimator, problem, settings), settings, ts, internals)

"""The digest of a simulation: all that it asks of the estimator, the problem and the solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core.estimator import AbstractEstimator, Given
from ...core.numerics import Scalar, is_traced
from ...core.regression import Estimate
from ...core.timing import Timing
from ...problem import Problem
from ...systems.plant import Plant
from ..digest import Digest, estimator_probe, has_users_code, package_of, traced_digest
from ..traced import with_functions_traced
from .integration.plant_system import PlantSystem
from .integration.settings import Settings
from .integration.step_error import declared_rate
from .integration.stepping import system_of
from .integration.system import CoupledSystem
from .noise_level import is_measured

# For the library's own parts, by their structure. To find one takes longer than a short run.
_TIMINGS: dict[Any, Timing | None] = {}
_ESTIMATES: dict[Any, Estimate] = {}


def _is_users_solver(settings: Settings) -> bool:
    if not settings.has_solver:
        return False
    from .integration.solvers import unwrapped

    return {package_of(settings.solver), package_of(unwrapped(settings.solver))} != {"diffrax"}


def _declared(signal: Any) -> PyTree:
    """Collect what a signal and its parts declare, which steers the integration."""
    inner = [_declared(part) for part in getattr(signal, "parts", ()) if hasattr(part, "is_held")]
    return signal and (signal.timing(), signal.is_held, signal.white_part, inner)


def _of_source(system: CoupledSystem, t: Scalar) -> tuple[list[PyTree], Given]:
    """Call each signal and function of a problem. Also gives a sample for the estimator."""
    source = system.source
    found = [source.truth(t), [_declared(signal) for signal in source.signals()]]
    if isinstance(system, PlantSystem):
        found.append(system.source.first_instant(t, slopes=system.bounded))
        given = jnp.zeros(len(system.model.signals), t.dtype)
    else:
        found.append(given := system.source.at(t))
    return found, given


def _of_system(system: CoupledSystem, settings: Settings, t: Scalar) -> PyTree:
    """Call each piece of the user's code once, so that a trace of this holds it all."""
    estimator, (found, given) = system.estimator, _of_source(system, t)
    if has_users_code(estimator):
        state = estimator.init(given, sampled=system.sampled)
        found += [estimator_probe(estimator, t, given, system.sampled), estimator.timing()]
        found.append(estimator.internals(t, state, given))
        found.append(None if system.sampled else declared_rate(estimator, t, state, given))
    if _is_users_solver(settings):
        from .integration.solvers import chosen_solver, step_inside

        found.append(step_inside(chosen_solver(settings), system, t, 2 * t, system.init(t))[:2])
    return found


def with_functions_lifted(
    estimator: AbstractEstimator, problem: Problem | Plant, settings: Settings
) -> tuple[Problem | Plant, Timing | None]:
    """Trace the functions of a problem, so that their numbers are among its arrays.

    The timing has only the shapes of its arrays. It is None if a program must know t1 and dt.
    """
    timings, (leaves, structure) = {}, jax.tree.flatten((estimator, problem))
    key = structure, *map(np.shape, leaves), settings.sampled, settings.dt is None
    if not has_users_code((estimator, problem)) and key in (timings := _TIMINGS):
        return problem, timings[key]

    def use(problem: Problem | Plant) -> None:
        system, t = system_of(estimator, problem, settings), jnp.zeros((), settings.dtype)
        _of_source(system, t)
        if isinstance(system, PlantSystem) and system.source.plant.controller is not None:
            system.source.first_instant(t, estimate=_blank_estimate(system, t))
        known = settings.dt is None or is_measured(system.source)
        timings[key] = None if known else jax.tree.map(_blank, system.timing())

    return with_functions_traced(problem, use), timings[key]


def _blank_estimate(system: PlantSystem, t: Scalar) -> Estimate:
    """Zeros like the estimate that the controller is given, which may lack a standard error."""
    leaves, structure = jax.tree.flatten((system.estimator, system.source.truth(t)))
    key = structure, *map(np.shape, leaves), system.sampled, t.dtype
    known = {} if has_users_code(system.estimator) else _ESTIMATES
    if key not in known:
        known[key] = jax.eval_shape(lambda: system.first_estimate(t))
    return jax.tree.map(jnp.zeros_like, known[key])


def _blank(leaf: Any) -> Any:
    return np.broadcast_to(0.0, leaf.shape) if eqx.is_array(leaf) else leaf


def system_digest(
    estimator: AbstractEstimator,
    make_problem: Callable[[Any], Problem | Plant],
    argument: PyTree,
    settings: Settings,
    slopes: bool,
) -> Digest:
    """Give the digest of the user's code in a simulation of `make_problem(argument)`."""

    def probe(estimator: AbstractEstimator, argument: PyTree, t: Scalar) -> PyTree:
        system = system_of(estimator, make_problem(argument), settings)
        return _of_system(system, settings, t)

    t = np.zeros((), settings.dtype)
    return traced_digest(probe, estimator, argument, t, slopes=slopes)


def needs_digest(
    estimator: AbstractEstimator, problem: Problem | Plant, settings: Settings
) -> bool:
    """Whether a run would call the user's code, and not only traces of it."""
    return has_users_code((estimator, problem)) or _is_users_solver(settings)


def run_digest(
    estimator: AbstractEstimator, problem: Problem | Plant, settings: Settings
) -> Digest:
    """That of the user's code in one run."""
    if not needs_digest(estimator, problem, settings):
        return Digest()
    slopes = is_traced(estimator, problem)
    return system_digest(estimator, lambda x: x, problem, settings, slopes)

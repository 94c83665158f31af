"""The digest of a simulation: all that it asks of the estimator, the problem and the solver."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from ...core.numerics import Scalar, is_traced
from ...estimator import Estimator
from ...problem import Problem
from ..digest import Digest
from ..fingerprint import cache_key_of, estimator_probe, has_users_code, package_of, traced_digest
from .integration.settings import Settings, unwrapped
from .integration.solvers import chosen_solver, step_inside
from .integration.system import System


def _is_users_solver(settings: Settings) -> bool:
    if settings.solver is None or settings.sampled:
        return False
    return {package_of(settings.solver), package_of(unwrapped(settings.solver))} != {"diffrax"}


def _declared(signal: Any) -> PyTree:
    inner = [_declared(part) for part in getattr(signal, "parts", ()) if hasattr(part, "is_held")]
    return signal and (signal.timing(), signal.is_held, signal.white_part, inner)


def _of_system(system: System, settings: Settings, t: Scalar) -> PyTree:
    estimator, source, rows = system.estimator, system.source, system.source.at(t)
    found = [rows, source.truth(t), [_declared(signal) for signal in source.signals()]]
    if has_users_code(estimator):
        state = estimator.init(rows.regressor, sampled=system.sampled)
        found += [estimator_probe(estimator, t, rows, system.sampled), estimator.timing()]
        found.append(estimator.internals(t, state, rows.regressor, rows.output))
    if _is_users_solver(settings):
        found.append(step_inside(chosen_solver(settings), system, t, 2 * t, system.init(t))[:2])
    return found


def system_digest(
    estimator: Estimator,
    make_problem: Callable[[Any], Problem],
    argument: PyTree,
    settings: Settings,
    slopes: bool,
) -> Digest:
    def probe(estimator: Estimator, argument: PyTree, t: Scalar) -> PyTree:
        system = System.of(estimator, make_problem(argument), settings.dtype, settings.sampled)
        return _of_system(system, settings, t)

    t = jnp.zeros((), settings.dtype)
    return traced_digest(probe, estimator, argument, t, slopes=slopes)


def run_digest(estimator: Estimator, problem: Problem, settings: Settings) -> str:
    """The key of a program that simulates one run."""
    if not (has_users_code((estimator, problem)) or _is_users_solver(settings)):
        return ""
    slopes = is_traced(estimator, problem)
    return cache_key_of(system_digest(estimator, lambda x: x, problem, settings, slopes))

"""Any diffrax solver, made to read signals only from inside its step."""

import dataclasses
from typing import Any

import diffrax
import jax.numpy as jnp
import optimistix

from ..numerics import Scalar
from ..timing import interior
from .settings import Settings
from .system import State, System


def _field(t: Any, state: State, args: tuple[System, Scalar, Scalar]) -> State:
    system, first, last = args
    t = jnp.asarray(t, first.dtype)
    t = jnp.where(t < first, first, jnp.where(t > last, last, t))
    return system.vector_field(t, state, system.source.at(t))


TERM = diffrax.ODETerm(_field)


def chosen_solver(settings: Settings) -> diffrax.AbstractSolver:
    solver: Any = diffrax.Tsit5() if settings.solver is None else settings.solver
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder: Any = solver.root_finder
        if not isinstance(finder.rtol, float):  # it expects them from a step size controller
            # diffrax's own gives up early and counts on a shorter step, which a grid cannot take.
            kind = type(finder) if settings.dt is None else optimistix.Newton
            finder = kind(rtol=settings.rtol, atol=settings.atol, norm=optimistix.rms_norm)
            return dataclasses.replace(solver, root_finder=finder)
    return solver


def step_inside(
    solver: diffrax.AbstractSolver, system: System, start: Scalar, end: Scalar, state: State
) -> tuple[State, State | None, Any, diffrax.RESULTS]:
    """One step: the state, its error, what interpolation needs, and the solver's verdict.

    A stage on the step's edge would otherwise read the next sample of a held signal.
    """
    args = (system, *interior(start, end))
    memory = solver.init(TERM, start, end, state, args)
    after, error, dense, _, result = solver.step(TERM, start, end, state, args, memory, True)
    return after, error, dense, result

"""Any diffrax solver, made to read signals only from inside its step."""

import dataclasses
from typing import Any, get_origin

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ....core.errors import InputError
from ....core.numerics import Scalar, divide
from ....core.timing import interior, rounding
from .settings import Settings
from .system import CoupledSystem, SystemState

Inside = tuple[CoupledSystem, Scalar, Scalar]

# Chebyshev points of a step. The polynomial through six is as accurate as a sixth-order solver.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2


def _field(t: Any, state: SystemState, args: Inside) -> SystemState:
    system, first, last = args
    t = jnp.asarray(t, first.dtype)
    t = jnp.where(t < first, first, jnp.where(t > last, last, t))
    return system.vector_field(t, state, system.source.values(t))


def _continued_field(t: Any, state: SystemState, args: Inside) -> SystemState:
    """Give the vector field, continued beyond the step as a polynomial in time.

    Reading the signals there might cross a jump, and holding them would lose the solver's order.
    """
    _, first, last = args
    t, nodes = jnp.asarray(t, first.dtype), _NODES.astype(first.dtype)
    outside = (t < first - 4 * rounding(last)) | (t > last + 4 * rounding(last))
    place, own = divide(t - first, last - first), np.eye(nodes.size, dtype=bool)
    weights = jnp.where(own, 1, (place - nodes) / (nodes[:, None] - nodes + own)).prod(axis=1)
    times = jnp.where(outside, first + nodes * (last - first), t)
    rates = jax.vmap(lambda time: _field(time, state, args))(times)
    # Taken as differences, a field that does not change in the step comes out exactly.
    return jax.tree.map(
        lambda x: x[0] + (jnp.moveaxis(x - x[0], 0, -1) * weights).sum(axis=-1), rates
    )


TERM = diffrax.ODETerm(_field)
_CONTINUED_TERM = diffrax.ODETerm(_continued_field)


def unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return unwrapped(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def check_solver(given: Any) -> None:
    """Refuse what is no diffrax solver, or is one that cannot start afresh at each step."""
    if not isinstance(given, diffrax.AbstractSolver):
        raise InputError(f"solver must be like diffrax.Tsit5(), or 'sampled'; not {given!r}")
    solver = unwrapped(given)
    name, others = type(solver).__name__, "use diffrax.Tsit5(), or Kvaerno5() on a stiff problem"
    structure = get_origin(solver.term_structure) or solver.term_structure
    if structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(
            f"{name} is for a stochastic or a split equation, not a plain one: {others}"
        )
    # These keep only a slope that they could work out again.
    if not isinstance(solver, diffrax.AbstractRungeKutta | diffrax.ReversibleHeun):
        term, zero = diffrax.ODETerm(lambda t, x, args: x), jnp.zeros(())
        if jax.tree.leaves(jax.eval_shape(lambda: solver.init(term, zero, zero + 1, zero, None))):
            raise InputError(
                f"{name} builds on earlier steps, but signals may jump between any two, so each "
                f"step starts afresh and it would lose its order: {others}"
            )


def _stays_inside(solver: diffrax.AbstractSolver) -> bool:
    """Whether all its stages are known to lie in the step. Kvaerno4's and Kvaerno5's do not."""
    solver = unwrapped(solver)
    if isinstance(tableau := getattr(solver, "tableau", None), diffrax.ButcherTableau):
        return all(0 <= c <= 1 for c in (tableau.c1, *tableau.c))
    return type(solver) in (diffrax.Euler, diffrax.ImplicitEuler, diffrax.ReversibleHeun)


def chosen_solver(settings: Settings) -> diffrax.AbstractSolver:
    return _with_tolerances(settings.solver or diffrax.Tsit5(), settings)


def _with_tolerances(solver: Any, settings: Settings) -> diffrax.AbstractSolver:
    """Give an implicit solver's root finder the tolerances that it expects from a controller."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return dataclasses.replace(solver, solver=_with_tolerances(solver.solver, settings))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder: Any = solver.root_finder
        if not isinstance(finder.rtol, float):
            # diffrax's own gives up early and counts on a shorter step, which a grid cannot take.
            kind = type(finder) if settings.dt is None else optimistix.Newton
            finder = kind(rtol=settings.rtol, atol=settings.atol, norm=optimistix.rms_norm)
            return dataclasses.replace(solver, root_finder=finder)
    return solver


def step_inside(
    solver: diffrax.AbstractSolver,
    system: CoupledSystem,
    start: Scalar,
    end: Scalar,
    state: SystemState,
) -> tuple[SystemState, SystemState | None, Any, diffrax.RESULTS]:
    """One step: the state, its error, what interpolation needs, and the solver's verdict.

    A stage on the step's edge would otherwise read the next sample of a held signal.
    """
    term = TERM if _stays_inside(solver) else _CONTINUED_TERM
    args = (system, *interior(start, end))
    memory = solver.init(term, start, end, state, args)
    after, error, dense, _, result = solver.step(term, start, end, state, args, memory, True)
    return after, error, dense, result


def state_after(
    settings: Settings, system: CoupledSystem, start: Scalar, end: Scalar, state: SystemState
) -> SystemState:
    """One step of the chosen solver, or NaN if it failed."""
    after, _, _, result = step_inside(chosen_solver(settings), system, start, end, state)
    failed = result != diffrax.RESULTS.successful
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), after)

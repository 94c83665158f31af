"""One fixed step of a system."""

import diffrax
import jax
import jax.numpy as jnp

from ..numerics import Scalar, advance, select
from ..regression import Rows
from ..runge_kutta import rk4_step
from ..timing import interior
from .settings import Settings
from .solvers import chosen_solver, step_inside
from .source import Values
from .system import State, System


def fixed_step(
    system: System,
    settings: Settings,
    start: Scalar,
    end: Scalar,
    state: State,
    carried: Values,
) -> tuple[State, tuple[Rows, Rows], Values]:
    """The state at `end`, the step's first and last rows, and the values to carry into the next."""
    source, h = system.source, end - start
    first, last = interior(start, end)
    times = first, (start + end) / 2, last
    values, carried = source.over_step(start, end, carried)
    inputs = tuple((t, source.rows(t, now)) for t, now in zip(times, values, strict=True))
    (t, middle), edges = inputs[1], (inputs[0][1], inputs[2][1])

    if isinstance(settings.solver, diffrax.AbstractSolver):
        after, _, _, result = step_inside(chosen_solver(settings), system, start, end, state)
        failed = result != diffrax.RESULTS.successful
        return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), after), edges, carried

    own = state.estimator
    if system.sampled:
        own = select(h > 0, system.estimator.step(t, h, own, middle.regressor, middle.output), own)
    else:
        own = rk4_step(lambda x, given: system.rate(given[0], x, given[1]), h, own, inputs)
    grams = advance((state.gauge, state.excitation), h, system.gram_rate(state, middle))
    return State(own, *grams), edges, carried

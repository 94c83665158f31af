"""One fixed step of a system."""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from ....core.numerics import Scalar, advance, select
from ....core.regression import Rows
from ....core.runge_kutta import rk4_step
from ....core.timing import interior
from ....estimator import State as EstimatorState
from .rates import watched_slots
from .settings import Settings
from .solvers import chosen_solver, step_inside
from .source import Values
from .system import State, System


class Step(NamedTuple):
    """The state at a step's end, and what was seen on the way.

    Attributes:
        carried: the values to carry into the next step.
        values: of the signals at the step's start, middle and end.
        rows: likewise.
        slopes: RK4's four, for the stages that it stepped.
    """

    state: State
    carried: Values
    values: list[Values]
    rows: list[Rows]
    slopes: tuple[EstimatorState, ...] | None = None


def fixed_step(
    system: System,
    settings: Settings,
    start: Scalar,
    end: Scalar,
    state: State,
    carried: Values,
) -> Step:
    source, h = system.source, end - start
    first, last = interior(start, end)
    times = first, (start + end) / 2, last
    values, carried = source.over_step(start, end, carried)
    rows = [source.rows(t, now) for t, now in zip(times, values, strict=True)]

    if isinstance(settings.solver, diffrax.AbstractSolver):
        after, _, _, result = step_inside(chosen_solver(settings), system, start, end, state)
        failed = result != diffrax.RESULTS.successful
        after = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), after)
        return Step(after, carried, values, rows)

    own, middle = state.estimator, rows[1]
    if system.sampled:
        stepped = system.estimator.step(times[1], h, own, middle.regressor, middle.output)
        own, slopes = select(h > 0, stepped, own), _held_slopes(system, times[1], h, own, middle)
    else:
        inputs = tuple(zip(times, rows, strict=True))
        own, slopes = rk4_step(lambda x, given: system.rate(given[0], x, given[1]), h, own, inputs)
    grams = advance((state.gauge, state.excitation), h, system.gram_rate(state, middle))
    return Step(State(own, *grams), carried, values, rows, slopes)


def _held_slopes(
    system: System, t: Scalar, h: Scalar, own: EstimatorState, rows: Rows
) -> tuple[EstimatorState, ...]:
    """Those of the stages that take an RK4 step for each sample."""
    slopes, watched = (
        [EstimatorState(None, None, None, None)] * 4,
        watched_slots(system.estimator, True),
    )
    for name, stage, state, regression in system.estimator._links(t, own, rows) if watched else ():
        if name in watched:
            field = functools.partial(stage.vector_field, t)
            _, found = rk4_step(field, h, state, (regression,) * 3)
            slopes = [old._replace(**{name: new}) for old, new in zip(slopes, found, strict=True)]
    return tuple(slopes)

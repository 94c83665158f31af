"""The system for a problem or a plant, and one fixed step of it."""

from typing import Any

from ....core.errors import InputError
from ....core.estimator import AbstractEstimator
from ....core.knobs import cast_parts
from ....core.numerics import Scalar
from ....core.timing import interior
from ....problem import Problem
from ....systems.plant import Plant
from .plant_system import PlantSystem
from .settings import Settings
from .source import Halfway, Values
from .system import CoupledSystem, ProblemSystem, Step, SystemState


def checked_problem(problem: Any, expected: str = "expected") -> Problem | Plant:
    if not isinstance(problem, Problem | Plant):
        raise InputError(f"{expected} a Problem or a Plant, not {type(problem).__name__}")
    return problem


def system_of(
    estimator: AbstractEstimator, problem: Problem | Plant, settings: Settings
) -> CoupledSystem:
    if isinstance(problem, Plant) and estimator.model and estimator.nonlinearity is None:
        problem = problem.for_parameters(estimator.model.parameters)
    estimator, problem = cast_parts((estimator, checked_problem(problem)), settings.dtype)
    if isinstance(problem, Plant):
        return PlantSystem.of(estimator, problem, settings)
    return ProblemSystem.of(estimator, problem, settings.dtype, settings.sampled)


def fixed_step(
    system: CoupledSystem,
    settings: Settings,
    start: Scalar,
    end: Scalar,
    state: SystemState,
    carried: Values,
    halfway: Halfway | None = None,
) -> Step:
    """Step from `start` to `end`, by RK4 or the chosen solver, with no discrete updates."""
    first, last = interior(start, end)
    times = first, (start + end) / 2, last
    values, carried = system.source.over_step(start, end, carried, halfway)
    if settings.has_solver:
        from .solvers import state_after

        after = state_after(settings, system, start, end, state)
        given = system.given(first, state, values[0]), system.given(last, after, values[2])
        step = system.with_estimated_error(Step(after, given), times, end - start, state, values[0])
    else:
        step = system.step(times, end - start, state, values)
    return step._replace(values=tuple(values), carried=carried)

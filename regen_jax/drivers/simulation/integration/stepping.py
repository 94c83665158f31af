"""The system for a problem or a plant, and one fixed step of it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from ....core.errors import InputError
from ....core.estimator import AbstractEstimator, checked_estimator
from ....core.knobs import cast_parts
from ....core.numerics import Scalar, positive_number
from ....core.timing import interior
from ....problem import Problem
from ....systems.plant import Plant
from .observer_system import ObserverSystem
from .plant_source import PlantSource
from .plant_system import PlantSystem
from .settings import Settings, Solver
from .source import Halfway, Source, Values
from .system import CoupledSystem, ProblemSystem, Step, SystemState

# Of a run on samples that has neither a dt nor noise.
_SAMPLES = 1000


def checked_problem(problem: Any, expected: str = "expected") -> Problem | Plant:
    if not isinstance(problem, Problem | Plant):
        raise InputError(f"{expected} a Problem or a Plant, not {type(problem).__name__}")
    return problem


def stepping_for(
    estimator: AbstractEstimator, problem: Callable[[], Any], t1: Any, dt: Any, solver: Solver
) -> tuple[Any, Solver]:
    """Fill in `dt` and `solver` for an estimator that runs on samples alone.

    With no dt, it gets one sample for each value of the fastest noise. `problem` is only traced.
    """
    if not checked_estimator(estimator).is_discrete:
        return dt, solver
    if not isinstance(solver, str | None):
        raise InputError(
            f"{type(estimator).__name__} runs on samples alone, so leave out the solver. For a "
            "stiff plant, give a shorter dt"
        )

    def periods() -> list[float]:
        found = checked_problem(problem())
        source = PlantSource(found) if isinstance(found, Plant) else Source(found)
        return [hold.period for hold in source.noise_timing().holds]

    if dt is None:
        dt = min(eqx.filter_eval_shape(periods), default=positive_number("t1", t1) / _SAMPLES)
    return dt, solver or "sampled"


def system_of(
    estimator: AbstractEstimator, problem: Problem | Plant, settings: Settings
) -> CoupledSystem:
    if isinstance(problem, Plant) and estimator.model and estimator.nonlinearity is None:
        problem = problem.for_parameters(estimator.model.parameters)
    estimator, problem = cast_parts((estimator, checked_problem(problem)), settings.dtype)
    if isinstance(problem, Plant):
        model = estimator.model
        observes = model is not None and (model.takes_missing_cells or not estimator.has_regression)
        kind = ObserverSystem if observes and settings.sampled else PlantSystem
        return kind.of(estimator, problem, settings)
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

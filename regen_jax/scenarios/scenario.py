"""Scenario files: a family of problems, an estimator, and how to run and tune them."""

import dataclasses
import os
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic

from ..core.archive import FilePath
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.limits import MAX_BATCH, MAX_RUNS, MAX_TUNING_STEPS
from ..drivers.simulation.integration.settings import Solver, checked_settings
from ..drivers.studies.family import Family
from .bundled import bundled_scenarios
from .documents import check_keys, located, parse, read_text
from .estimator_tables import design_from, estimator_from
from .families import Draws, TableProblems
from .plants import TablePlants

_SOLVERS = ("default", "sampled", "euler", "heun", "tsit5", "dopri5", "dopri8", "kvaerno5")

Positive = Annotated[float, pydantic.Field(gt=0, allow_inf_nan=False)]
BatchSize = Annotated[int, pydantic.Field(ge=1, le=MAX_BATCH)]


class _RunTable(pydantic.BaseModel, strict=True):
    t1: Positive
    dt: Positive | None = None
    solver: Literal[*_SOLVERS] = "default"  # pyright: ignore[reportInvalidTypeForm]
    runs: Annotated[int, pydantic.Field(ge=1, le=MAX_RUNS)] = 1000
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**32)] = 0


class _TuneTable(pydantic.BaseModel, strict=True):
    """The [tune] table. What it leaves out keeps the default of `tune`."""

    steps: Annotated[int, pydantic.Field(ge=0, le=MAX_TUNING_STEPS)] | None = None
    loss: Literal["final", "integrated", "quantile", "cost"] | None = None
    quantile: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None
    freeze: list[str] | None = None
    batch: BatchSize | None = None
    validation: BatchSize | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """The contents of a scenario file.

    Run it with `monte_carlo(s.estimator, s.family, runs=s.runs, key=s.seed, **s.run_options)`.

    Attributes:
        run_options: t1, dt and solver, for `simulate`, `monte_carlo` and `tune`.
        tune_options: the further arguments of `tune`.
        design: the [design] table, if there is one. The family uses it unless it is given another,
            and `tune_options` holds it too.
        text: the file as it was read.
    """

    name: str
    estimator: AbstractEstimator = dataclasses.field(repr=False)
    family: Family = dataclasses.field(repr=False)
    runs: int
    seed: int
    run_options: dict[str, Any]
    tune_options: dict[str, Any]
    text: str = dataclasses.field(repr=False)
    design: dict[str, Any] | None = None


def load_scenario(source: FilePath) -> Scenario:
    """Read a scenario: a family of problems or plants, an estimator and the run's settings.

    Args:
        source: The path of a TOML file, or the name of a bundled scenario such as "reference".
            The command `regen-jax example` lists those.

    Returns:
        An object with `estimator`, `family`, `runs` and `seed`; `run_options`, which holds `t1`,
        `dt` and `solver`; `tune_options`, the further arguments of `tune`; and `design`, if the
        file has one.

    Examples:
        >>> scenario = rj.load_scenario("reference")
        >>> scenario.run_options
        {'t1': 30.0, 'dt': 0.01, 'solver': None}
    """
    bundled = bundled_scenarios()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a path or a name, not {type(source).__name__}")
    if not (source in bundled or os.path.exists(source)):
        raise InputError(
            f"{str(source)!r} is neither a file nor a bundled scenario: {', '.join(bundled)}"
        )
    path = Path(source) if os.path.isfile(source) else bundled.get(str(source), Path(source))
    text = read_text(path)
    document = parse(text, str(source))
    with located(str(source)):
        if "run" not in document or not document.keys() & {"problem", "plant"}:
            missing = "[problem] table or [plant]" if "run" in document else "[run] table"
            raise InputError(f"there is no {missing}; `regen-jax example` shows some")
        run = _validated(_RunTable, document["run"], "run")
        options = {"t1": run.t1, "dt": run.dt, "solver": _solver(run.solver)}
        with located("run"):
            checked_settings(**options)
        tuning = _validated(_TuneTable, document.get("tune", {}), "tune")
        design = design_from(document)
        estimator, family = _estimator_and_family(document, Draws(path.parent, design or {}))
    tune_options = tuning.model_dump(exclude_none=True) | ({"design": design} if design else {})
    settings = run.runs, run.seed, options, tune_options
    return Scenario(path.stem, estimator, family, *settings, text, design or None)


def _solver(name: str) -> Solver:
    if name in ("default", "sampled"):
        return "sampled" if name == "sampled" else None
    import diffrax  # slow to import

    return getattr(diffrax, name.capitalize())()


def _estimator_and_family(
    document: dict[str, Any], draws: Draws
) -> tuple[AbstractEstimator, Family]:
    table = document.get("estimator", {"preset": "robust"})
    if "plant" not in document:
        return estimator_from(table), TableProblems(document["problem"], draws)
    if "problem" in document:
        raise InputError("give a [problem] table or a [plant] table, not both")
    plants = TablePlants(document["plant"], draws)
    return plants.estimator(table), plants


Model = TypeVar("Model", bound=pydantic.BaseModel)


def _validated(model: type[Model], table: Any, name: str) -> Model:
    fields = model.model_fields
    with located(name):
        check_keys(table, tuple(fields), tuple(key for key in fields if fields[key].is_required()))
    try:
        return model.model_validate(table)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].replace("Input should", "must", 1)
        raise InputError(f"{name}.{first['loc'][0]} {reason}, not {first['input']!r}") from None

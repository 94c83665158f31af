"""What `simulate`, `study` and `tune` share: a scenario with the flags applied, and its studies."""

import dataclasses
import os
import sys
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core import slurm
from ..core.errors import EstimationWarning
from ..drivers.studies.cluster import join_cluster
from ..drivers.studies.monte_carlo import monte_carlo
from ..drivers.studies.study import Study
from ..drivers.summaries import parameter_names
from ..estimator import Estimator
from ..io.estimators import resolve_design, resolve_estimator
from ..scenarios.estimator_tables import estimator_text
from ..scenarios.plants import TablePlants
from ..scenarios.scenario import Scenario, load_scenario
from .common import RunFailed, print_table, warn

# The quantiles of a saved study, which its figure draws as a band and a line.
_LEVELS = (0.05, 0.5, 0.95)


def join_if_asked(
    coordinator: str | None, processes: int | None, rank: int | None, bind: str | None, alone: bool
) -> None:
    """Join the cluster that the flags name or, unless `alone`, that of Slurm's tasks."""
    if (coordinator, processes, rank) == (None, None, None) and (alone or slurm.tasks() <= 1):
        return
    # The library that connects CPUs logs to descriptor 1, so the results move to a copy of it.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)
    join_cluster(coordinator, processes, rank, bind=bind)


@dataclasses.dataclass(frozen=True)
class Job:
    """A scenario, with the command's flags applied.

    Attributes:
        estimators: Each under the label that the output gives it.
        options: The arguments that `replay`, `monte_carlo` and `tune` all take, such as `t1`.
        designs: By label. A tuned file's design takes the place of the scenario's.
    """

    scenario: Scenario
    estimators: dict[str, Estimator]
    seed: int
    runs: int
    options: dict[str, Any]
    designs: dict[str, Any]

    @classmethod
    def load(
        cls,
        name: str,
        estimators: Sequence[str],
        seed: int | None,
        runs: int | None,
        float32: bool,
        check_step: bool,
    ) -> "Job":
        scenario = load_scenario(name)
        label = tomllib.loads(scenario.text).get("estimator", {"preset": "robust"}).get("preset")
        chosen = {text: _estimator_for(scenario, text) for text in estimators}
        designs = {text: scenario.design and resolve_design(text) for text in estimators}
        return cls(
            scenario,
            chosen or {label or "its estimator": scenario.estimator},
            scenario.seed if seed is None else seed,
            scenario.runs if runs is None else runs,
            scenario.run_options
            | {"dtype": np.float32 if float32 else None, "check_step": check_step},
            designs,
        )

    def design(self, label: str) -> dict[str, Any] | None:
        return self.designs.get(label) or self.scenario.design

    def studies(
        self,
        estimators: Mapping[str, Estimator],
        checkpoints: Sequence[Path | None],
        bands: bool,
        settle: float | None = None,
    ) -> dict[str, Study]:
        """Run a study of each estimator, all on the same draws, and warn of failed runs."""
        studies = {}
        for (label, estimator), checkpoint in zip(estimators.items(), checkpoints, strict=True):
            with warnings.catch_warnings():  # failures are reported below, under their label
                warnings.filterwarnings("ignore", ".* runs failed", EstimationWarning)
                study = monte_carlo(
                    estimator,
                    self.scenario.family,
                    runs=self.runs,
                    key=self.seed,
                    quantiles=_LEVELS if bands else None,
                    settle=settle,
                    checkpoint=checkpoint,
                    design=self.design(label),
                    **self.options,
                )
            for cause, count in study.failures.items():
                warn(f"{label}: {count:,} runs failed, and are in no average: {cause}")
            used = estimator_text(estimator, self.design(label))
            texts = {"scenario": self.scenario.text, "estimator": used}
            studies[label] = dataclasses.replace(study, **texts)
        return studies

    def as_json(self) -> dict[str, Any]:
        about = {"scenario": self.scenario.name, "runs": self.runs, "seed": self.seed}
        return about | {"t1": self.options["t1"], "dt": self.options["dt"]}


def _estimator_for(scenario: Scenario, text: str) -> Estimator:
    """Load a preset or a file. One with no model takes the model and bounds of the scenario."""
    estimator, own = resolve_estimator(text), scenario.estimator
    if isinstance(scenario.family, TablePlants):
        if estimator.model is None:
            slots = (
                name for name in ("model", "lower", "upper") if getattr(estimator, name) is None
            )
            estimator = dataclasses.replace(
                estimator, **{name: getattr(own, name) for name in slots}
            )
        scenario.family.check_model(estimator.model)
    return estimator


def numbered(path: Path | None, count: int) -> list[Path | None]:
    """The names of `count` checkpoints: FILE, FILE.2, FILE.3 and so on."""
    return [path and Path(f"{path}.{n}" if n > 1 else path) for n in range(1, count + 1)]


def summary(study: Study) -> dict[str, Any]:
    """The figures that the commands report of a study, under their names in the JSON."""
    errors = np.abs(study.error[study.ok]) if study.ok.any() else study.error
    median, high = np.quantile(errors, [0.5, 0.95], axis=0)
    figures = {
        "rmse": study.rmse,
        "bound": study.bound,
        "median_error": median,
        "error_95": high,
        "failed": study.failed,
        "stalled": study.stalled.sum(),
        "restarted": (study.restarts > 0).sum(),
    }
    if study.names is not None:
        figures["parameters"] = list(study.names)
    if study.cost is not None:
        figures["mean_cost"] = study.mean_cost
    if study.settling is not None:
        settled = study.settling[study.ok] if study.ok.any() else study.settling
        figures["median_settling_time"] = np.quantile(settled, 0.5, method="higher")
    return figures


def print_studies(title: str, studies: Mapping[str, Study]) -> None:
    """Print a table with a row for each study and parameter."""
    plant = any(study.names for study in studies.values())
    costs = any(study.cost is not None for study in studies.values())
    settling = any(study.settling is not None for study in studies.values())
    header = ["estimator", "RMS error", "CR bound" if plant else "LS bound", "ratio"]
    header += ["median", "95%", "failed", "stalled"]
    header += ["settles (s)"] if settling else []
    header += ["mean cost"] if costs else []
    rows = []
    for label, study in studies.items():
        found = summary(study)
        rmse, bound, *others = (
            np.ravel(found[name]) for name in ("rmse", "bound", "median_error", "error_95")
        )
        ratio = np.divide(rmse, bound, out=np.full(rmse.size, np.nan), where=bound > 0)
        totals = [f"{found['failed']:,}", f"{found['stalled']:,}"]
        totals += [f"{found['median_settling_time']:.3g}"] if settling else []
        totals += [f"{study.mean_cost:.4g}"] if costs else []
        for index, name in enumerate(study.names or parameter_names(rmse.size)):
            values = [column[index] for column in (rmse, bound, ratio, *others)]
            cells = ["–" if np.isnan(value) else f"{value:#.3g}".rstrip(".") for value in values]
            first = label if rmse.size == 1 else f"{label}, {name}"
            rows.append([first, *cells, *([""] * len(totals) if index else totals)])
    print_table(title, header, rows)


def stop_if_nothing_ran(studies: Mapping[str, Study]) -> None:
    for label, study in studies.items():
        if not study.ok.any():
            raise RunFailed(f"every run of {label} failed")

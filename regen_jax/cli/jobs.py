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
from ..core.errors import EstimationWarning, InputError
from ..drivers.studies.cluster import join_cluster
from ..drivers.studies.monte_carlo import monte_carlo
from ..drivers.studies.study import Study
from ..io.estimators import observer_table, resolve_design, resolve_estimator
from ..scenarios.documents import located
from ..scenarios.estimator_tables import estimator_text, takes_a_system
from ..scenarios.plants import TablePlants
from ..scenarios.scenario import Scenario, load_scenario
from .common import RunFailed, print_table, warn

# The quantiles of a saved study, which its figure draws as a band and a line.
LEVELS = (0.05, 0.5, 0.95)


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


def variants(
    name: str,
    estimators: Sequence[str],
    seed: int | None,
    runs: int | None,
    float32: bool,
    no_step_check: bool,
) -> dict[str, Scenario]:
    """Load a scenario and apply the flags. Give a copy for each estimator, under its label."""
    scenario = load_scenario(name)
    flags = {"dtype": np.float32 if float32 else None, "check_step": not no_step_check}
    scenario = dataclasses.replace(
        scenario,
        seed=scenario.seed if seed is None else seed,
        runs=scenario.runs if runs is None else runs,
        run_options=scenario.run_options | flags,
    )
    label = tomllib.loads(scenario.text).get("estimator", {"preset": "robust"}).get("preset")
    chosen = {text: _with_estimator(scenario, text) for text in estimators}
    return chosen or {label or "its estimator": scenario}


def _with_estimator(scenario: Scenario, text: str) -> Scenario:
    """Put a preset or a file in the scenario, with the design that a tuned file may hold.

    An estimator with no model takes the model and the bounds of the scenario's own.
    """
    plants, own = scenario.family, tomllib.loads(scenario.text).get("estimator")
    if not isinstance(plants, TablePlants):
        estimator = resolve_estimator(text)
    elif table := observer_table(text):
        model = own.get("model", {}) if own and takes_a_system(own) else {}
        with located(text):
            estimator = plants.estimator({"model": model} | table)
    else:
        estimator = resolve_estimator(text)
        if estimator.model is None:
            if takes_a_system(own):
                raise InputError(
                    f"{text} needs an equation and a bandwidth, and this scenario has an observer "
                    "in their place: give a file with a model"
                )
            own = {name: getattr(scenario.estimator, name) for name in ("model", "lower", "upper")}
            missing = {name: x for name, x in own.items() if getattr(estimator, name) is None}
            estimator = dataclasses.replace(estimator, **missing)
        plants.check_model(estimator.model)
    design = scenario.design and (resolve_design(text) or scenario.design)
    return dataclasses.replace(scenario, estimator=estimator, design=design)


def run_studies(
    jobs: Mapping[str, Scenario], checkpoint: Path | None, first: int = 1, **options: Any
) -> dict[str, Study]:
    """Run each scenario's study, with more `options` of `monte_carlo`, and warn of failed runs.

    The checkpoints are FILE, FILE.2, FILE.3 and so on, beginning with number `first`.
    """
    studies = {}
    for number, (label, job) in enumerate(jobs.items(), first):
        options |= job.run_options | {"runs": job.runs, "key": job.seed, "design": job.design}
        path = f"{checkpoint}.{number}" if checkpoint and number > 1 else checkpoint
        with warnings.catch_warnings():  # failures are reported below, under their label
            warnings.filterwarnings("ignore", ".* runs failed", EstimationWarning)
            study = monte_carlo(job.estimator, job.family, checkpoint=path, **options)
        for cause, count in study.failures.items():
            warn(f"{label}: {count:,} runs failed, and are in no average: {cause}")
        used = estimator_text(job.estimator, job.design)
        studies[label] = dataclasses.replace(study, scenario=job.text, estimator=used)
    return studies


def about(job: Scenario) -> dict[str, Any]:
    """The entries with which the JSON of a study or a tuning begins."""
    times = {name: job.run_options[name] for name in ("t1", "dt")}
    return {"scenario": job.name, "runs": job.runs, "seed": job.seed, **times}


def summary(study: Study) -> dict[str, Any]:
    """The figures that the commands report of a study, under their names in the JSON."""
    figures = _error_figures(study, study.error, study.rmse, study.bound) | {
        "failed": study.failed,
        "stalled": study.stalled.sum(),
        "restarted": (study.restarts > 0).sum(),
    }
    if study.names is not None:
        figures["parameters"] = list(study.names)
    if study.observed:
        figures["observed"] = {
            name: _error_figures(study, x, study.observed_rmse[name], study.observed_bound[name])
            | {"not_revealed": (study.ok & ~study.observed_identified[name]).sum()}
            for name, x in study.observed_error.items()
        }
    if study.cost is not None:
        figures["mean_cost"] = study.mean_cost
    if study.settling is not None:
        settled = study.settling[study.ok] if study.ok.any() else study.settling
        figures["median_settling_time"] = np.quantile(settled, 0.5, method="higher")
    return figures


def _error_figures(study: Study, errors: np.ndarray, rmse: Any, bound: Any) -> dict[str, Any]:
    errors = np.abs(errors[study.ok]) if study.ok.any() else errors
    median, high = np.quantile(errors, [0.5, 0.95], axis=0) if errors.size else ([], [])
    return {"rmse": rmse, "bound": bound, "median_error": median, "error_95": high}


def print_studies(title: str, studies: Mapping[str, Study]) -> None:
    """Print a table with a row for each study and each of its parameters and states."""
    rows, totals = [], {}
    for label, study in studies.items():
        found, each = summary(study), study.errors()
        totals = {"failed": f"{found['failed']:,}", "stalled": f"{found['stalled']:,}"}
        if study.settling is not None:
            totals["settles (s)"] = f"{found['median_settling_time']:.3g}"
        if study.cost is not None:
            totals["mean cost"] = f"{study.mean_cost:.4g}"
        for index, (name, final, rmse, bound, _) in enumerate(each):
            _, _, *others = _error_figures(study, final, rmse, bound).values()
            values = [rmse, bound, rmse / bound if bound > 0 else np.nan, *others]
            cells = ["–" if np.isnan(value) else f"{value:#.3g}".rstrip(".") for value in values]
            first = label if len(each) == 1 and not study.states else f"{label}, {name}"
            rows.append([first, *cells, *([""] * len(totals) if index else totals.values())])
    kind = "CR bound" if any(study.names is not None for study in studies.values()) else "LS bound"
    print_table(title, ["estimator", "RMS error", kind, "ratio", "median", "95%", *totals], rows)


def stop_if_nothing_ran(studies: Mapping[str, Study]) -> None:
    for label, study in studies.items():
        if not study.ok.any():
            raise RunFailed(f"every run of {label} failed")

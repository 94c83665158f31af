"""`regen-jax simulate`."""

import math
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from ..core.errors import EstimationWarning
from . import options
from .common import RunFailed, note, output_folder, print_json, print_table, start_jax, warn

if TYPE_CHECKING:
    from ..drivers.simulation.run import Run


def simulate(
    scenario: options.ScenarioName,
    estimator: options.EstimatorName = None,
    seed: options.Seed = None,
    index: Annotated[int, options.option("I", "Which run of the study, from 0. Default: 0.")] = 0,
    out: options.Out = None,
    picture: options.Format = options.Picture.png,
    as_json: options.Json = False,
    float32: options.Float32 = False,
    no_step_check: options.NoStepCheck = False,
) -> None:
    """Simulate one run of a scenario."""
    folder = out and output_folder(out)
    start_jax()
    from ..drivers.studies.family import checked_draws, draw
    from ..drivers.studies.monte_carlo import replay
    from ..drivers.summaries import parameter_names
    from .jobs import variants
    from .results import check_results, save_table

    named = [estimator] if estimator else []
    check_results(folder, ["run.csv", f"run.{picture}"], [scenario, *named])
    ((label, job),) = variants(scenario, named, seed, None, float32, no_step_check).items()
    given = job.run_options | {"design": job.design, "internals": bool(folder)}
    with warnings.catch_warnings():  # the status is reported below, once
        warnings.simplefilter("ignore", EstimationWarning)
        run = replay(job.estimator, job.family, index, key=job.seed, **given)
    names = ("theta", "truth", "error", "stderr", "identified")
    last = {name: getattr(run, name)[-1] for name in names} | {"bound": run.bound}
    observed = {name: _last_observed(run, name) for name in run.observed}
    if as_json:
        verdict = {"ok": run.ok, "stalled": run.stalled, "message": run.message}
        about = {"scenario": job.name, "estimator": label, "t1": run.ts[-1]}
        about |= {"parameters": list(run.names), "cost": run.cost} if run.names is not None else {}
        last |= {"observed": observed} if observed else {}
        print_json(about | last | {"restarts": run.restarts[-1]} | verdict)
    elif run.ok:
        header = ["", "estimate", "truth", "error", "standard error", "identified"]
        header.append("CR bound" if run.names is not None else "LS bound")
        columns = (map(_cell, values.ravel().tolist()) for values in last.values())
        title = f"{job.name} with {label}, at t = {run.ts[-1]:g}"
        restarts = f", after {run.restarts[-1]} restart(s)" if run.restarts[-1] else ""
        rows = [*zip(run.names or parameter_names(run.bound.size), *columns, strict=True)]
        rows += [(name, *map(_cell, observed[name].values())) for name in run.states]
        cost = "" if run.cost is None else f", with a cost of {run.cost:.4g}"
        print_table(title + restarts + cost, header, rows)
    if folder:
        from matplotlib.figure import Figure

        from .. import plot

        problem = draw(*checked_draws(job.family, job.design, job.seed), index)
        figure = plot.run(run, Figure(), regressor=getattr(problem, "regressor", None))
        title = f"{job.name} with {label}"
        save_table(folder / "run.csv", _columns(run), figure, folder / f"run.{picture}", title)
        note(f"wrote run.csv and run.{picture} to {folder}")
    if not run.ok:
        raise RunFailed(run.message)
    if run.stalled:
        warn(run.message)


def _last_observed(run: "Run", name: str) -> dict[str, float | bool]:
    """The figures of a state or a definition at the end, in the order of the table's columns."""
    value, stderr = (float(x[name][-1]) for x in (run.observed, run.observed_stderr))
    truth = float(run.observed_truth[name][-1]) if name in run.observed_truth else math.nan
    found = {"value": value, "truth": truth, "error": value - truth, "stderr": stderr}
    bound = float(run.observed_bound.get(name, math.nan))
    return found | {"identified": bool(run.observed_identified[name][-1]), "bound": bound}


def _cell(value: float | bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if math.isnan(value) else f"{value:.6g}"


def _columns(run: "Run") -> dict[str, Any]:
    """Every signal of the run, with a numbered column for each entry of a vector."""
    signals: dict[str, Any] = {"t": run.ts}
    signals |= {name: getattr(run, name) for name in ("theta", "truth", "stderr")}
    if run.measured is not None:
        signals |= {"state": run.state, "input": run.input}
        signals |= {f"measured {name}": values for name, values in run.measured.items()}
    for field in ("observed", "observed_truth", "observed_stderr"):
        signals |= {f"{field} {name}": values for name, values in getattr(run, field).items()}
    columns = {}
    for name, values in (signals | (run.internals or {})).items():
        for number, column in enumerate(values.reshape(len(values), values[0].size).T, 1):
            columns[name if values.ndim == 1 else f"{name}_{number}"] = column
    return columns

"""`regen-jax fit` on a whole log: the report, and the files of `--out`."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import EstimationWarning
from ...identification import FittedModel, identify
from ...io.csv_output import write_csv
from ...logs import read_log
from ..common import RunFailed, importing, note, print_json, say, warn
from .job import Job


def fit_log(
    job: Job,
    sheet: str | None,
    unseen: Sequence[str],
    options: Mapping[str, Any],
    out: Path | None,
    figure: str,
) -> None:
    """`options` are the arguments of `identify` that only a whole log can take."""
    selection = job.selection
    if job.request is None:
        job.check_options(causal=False)
        model: Any = {"output": selection.output, "inputs": selection.inputs, "model": job.model}
    else:
        model = {"equation": job.request.equation}
    saved = job.saved_state()
    logs, others = (
        [read_log(path, sheet=sheet, **job.reader) for path in paths]
        for paths in (job.logs, unseen)
    )
    with warnings.catch_warnings():  # they are printed after the report, where they are seen
        warnings.simplefilter("ignore", EstimationWarning)
        fitted = identify(
            logs,
            time=selection.time,
            dt=selection.dt,
            estimator=job.estimator,
            validate=others or None,
            state=saved,
            **model,
            **options,
            **job.model_options,
        )
    if not fitted.ok:
        raise RunFailed("the estimator's state is not finite: rescale the data, or use robust")
    if out is not None:
        _write(fitted, out, figure)
    job.save(fitted.state)  # last, so that a command that fails can be given again
    if job.as_json:
        print_json(fitted.to_dict())
    else:
        say(fitted.summary())
    for warning in fitted.warnings:
        warn(warning)


def _write(fitted: FittedModel, folder: Path, figure: str) -> None:
    with importing():  # Matplotlib is slow to load
        from matplotlib.figure import Figure

        from ...plot.fits import fit as draw
        from ...plot.style import save_figure

    write_csv(folder / "estimates.csv", fitted.columns())
    save_figure(draw(fitted, Figure()), folder / figure)
    note(f"wrote estimates.csv and {figure} in {folder}")

"""`regen-jax fit` on a whole log: the report, the files of `--out`, and the state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...identification.pipeline import fit_log
from ...identification.results.fitted import FittedModel
from ...identification.structures.options import Options
from ...logs import read_log
from ...records.sources import RowSelection
from ..common import RunFailed, note, print_json, say, warn
from ..results import save_table
from .state_file import StateFile

NOT_FINITE = (
    "the estimator's state is not finite: rescale the data, or use robust. For an observer, check "
    "the system and its ranges"
)


def fit_whole_log(
    paths: Sequence[str],
    validation_paths: Sequence[str],
    reader: Mapping[str, Any],
    selection: RowSelection,
    options: Options,
    file: StateFile,
    figure: Path | None,
    as_json: bool,
) -> None:
    """Fit the logs and print the report. The estimates are written beside the `figure`, if any."""
    fitted = fit_log(  # no name holds the logs, so that they are freed once their columns are read
        [read_log(path, **reader) for path in paths],
        selection,
        options,
        file.state,
        [read_log(path, **reader) for path in validation_paths] or None,
        history=figure is not None,
    )
    if not fitted.ok:
        raise RunFailed(NOT_FINITE)
    if figure is not None:
        _write(fitted, figure)
    if as_json:
        print_json(fitted.to_dict())
    else:
        say(fitted.summary())
    for finding in fitted.warnings:
        warn(finding)
    if file.path is not None:
        file.save(fitted.state)  # last, so that a command that fails can be given again


def _write(fitted: FittedModel, figure: Path) -> None:
    from matplotlib.figure import Figure  # it is slow to load

    from ...plot.fits import fit as draw

    save_table(figure.with_name("estimates.csv"), fitted.columns(), draw(fitted, Figure()), figure)
    note(f"wrote estimates.csv and {figure.name} in {figure.parent}")

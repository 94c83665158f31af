"""`regen-jax export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError
from . import options
from .common import note, start_jax


def export(
    estimator: Annotated[
        str, typer.Argument(metavar="ESTIMATOR", help="A preset, or a TOML file as from `tune`.")
    ],
    dt: Annotated[float, options.option("SECONDS", "The time between samples.")],
    out: Annotated[Path, options.option("DIR", "Where the files go.")],
    parameters: Annotated[
        int | None, options.option("Q", "The length of the regressor, unless there is a model.")
    ] = None,
    system: Annotated[
        str | None, options.option("FILE", "The plant's equations, for observer, ekf or gpebo.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        options.option(
            "NAME", "An input of --system; repeat it. Default: by --samples' columns.", "--input"
        ),
    ] = None,
    measured: Annotated[
        list[str] | None, options.option("NAME", "A state of --system with a sensor; repeat it.")
    ] = None,
    name: Annotated[
        str, options.option("NAME", "Of the files and functions. Default: estimator.", "--name")
    ] = "estimator",
    float32: Annotated[bool, options.flag("--float32", "Compute in float, not double.")] = False,
    outputs: Annotated[int, options.option("M", "Measurements in a sample. Default: 1.")] = 1,
    hac: Annotated[
        bool, options.flag("--hac", "Standard errors for noise that is correlated or uneven.")
    ] = False,
    samples: Annotated[
        Path | None,
        options.option("LOG", "A log from your system, to try float on and for the self-test."),
    ] = None,
    column: Annotated[
        list[str] | None,
        options.option(
            "COL",
            "The log's column for each part of a sample, in order: ψ and then w, or the model's "
            "signals. Default: those signals' names, or else every column.",
        ),
    ] = None,
) -> None:
    """Write an estimator as C: a header, a source file and a self-test."""
    if column and samples is None:
        raise InputError("--column chooses from a log, so give --samples too")
    if (inputs or measured) and system is None:
        raise InputError("--input and --measured describe a system, so give --system too")
    start_jax()
    import numpy as np

    from ..export import export_c
    from ..io.estimators import resolve_estimator
    from ..logs import read_log
    from ..presets import OF_A_SYSTEM

    log, record = None if samples is None else read_log(samples), None
    if system is not None and estimator not in OF_A_SYSTEM:
        raise InputError(f"--system goes with {', '.join(OF_A_SYSTEM)}, and not {estimator}")
    if system is not None:
        chosen = _observer(
            estimator, system, inputs or [], measured or [], log.names if log is not None else ()
        )
    elif estimator in OF_A_SYSTEM:
        raise InputError(f"{estimator} needs the plant's equations: give --system")
    else:
        chosen = resolve_estimator(estimator)
    if log is not None:
        taken = log.select(column or (log.names if chosen.model is None else chosen.model.signals))
        for text in (*taken.notes, f"a sample is the columns {', '.join(taken.names)}"):
            note(text)
        record = np.stack(taken.values, axis=1)
    files = export_c(
        chosen,
        out,
        parameters,
        dt=dt,
        name=name,
        dtype=np.float32 if float32 else np.float64,
        outputs=outputs,
        cov_type="HAC" if hac else "nonrobust",
        samples=record,
    )
    note("wrote {}, {} and {} to {}".format(*(file.name for file in files), out))


def _observer(name: str, path: str, inputs: list[str], measured: list[str], columns: Any) -> Any:
    """A preset for the system in a file. A log's columns say what is measured, if no flag does."""
    from ..presets import preset
    from ..scenarios.documents import read_text
    from ..systems.system import System

    if inputs or measured or not columns:
        system = System(read_text(path), inputs, measured)
    else:
        system = System.for_columns(read_text(path), columns, ignored=["t"])
    chosen = preset(name, model=system)
    # An input that was not named is taken for a parameter, which only this line would show.
    unknown = ", ".join(system.parameters) or "none"
    note(f"the signals are {', '.join(system.columns)}, and the parameters are {unknown}")
    return chosen

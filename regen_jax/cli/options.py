"""The options that several commands take, each described once."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, *names: str) -> Any:
    """An option that takes a value. Its help states its default in words."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text, show_default=False)


class Picture(enum.StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name that `example` lists.")
]
EstimatorName = Annotated[
    str | None, option("NAME|FILE", "A preset or a TOML file. Default: the scenario's.")
]
Runs = Annotated[int | None, option("N", "Runs in the study. Default: the scenario's.")]
Seed = Annotated[int | None, option("S", "The seed of the draws. Default: the scenario's.")]
Out = Annotated[Path | None, option("DIR", "Write the results and a figure here.")]
OutOrResults = Annotated[Path, option("DIR", "Where the files go. Default: results.")]
Format = Annotated[Picture, option("png|pdf|svg", "Of the figures. Default: png.", "--format")]
Json = Annotated[bool, flag("--json", "Print one JSON object in place of the tables.")]
Float32 = Annotated[bool, flag("--float32", "Compute in single precision, as GPUs do best.")]
NoStepCheck = Annotated[bool, flag("--no-step-check", "Keep runs for which dt is too coarse.")]
CheckpointFile = Annotated[
    Path | None, option("FILE", "Keep the progress here, and go on from it if it exists.")
]
Coordinator = Annotated[str | None, option("HOST:PORT", "Join a cluster, whose process 0 is here.")]
Processes = Annotated[int | None, option("N", "The number of processes in the cluster.")]
ProcessId = Annotated[int | None, option("I", "This process's number, from 0.")]
Bind = Annotated[str | None, option("HOST:PORT", "Where process 0 listens, if that differs.")]
NoSlurm = Annotated[bool, flag("--no-slurm", "Work alone, even as one of several Slurm tasks.")]

"""`regen-jax fit`: its options. The work is imported only when it runs, so that help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ...core.limits import MAX_ROWS, checked_count
from ..common import output_folder, start_jax
from ..options import Format, Json, Picture, flag, option


def fit(
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG", help="A text table, .xlsx, .mat or .npz file, or - for standard input."
        ),
    ],
    output: Annotated[
        str | None, option("COL", "The column to explain: a name, or a number from 1.")
    ] = None,
    model: Annotated[
        str | None, option("MODEL", "linear, arx:NA,NB,NK or tf:POLES[,ZEROS].", "--model")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        option("COL", "An input; repeat for several. With none, a free decay.", "--input"),
    ] = None,
    equation: Annotated[
        list[str] | None,
        option(
            "TEXT",
            "The plant's equation, in place of --output, --input and --model. A name that is no "
            "column is a parameter. Repeat it for equations that share parameters.",
        ),
    ] = None,
    time: Annotated[str | None, option("COL", "A column of seconds, dates or clock times.")] = None,
    dt: Annotated[float | None, option("SECONDS", "The step, in place of --time.")] = None,
    start: Annotated[
        str | None, option("T", "The first time to use, in the column's form.")
    ] = None,
    stop: Annotated[str | None, option("T", "The last time to use.")] = None,
    intercept: Annotated[
        bool, flag("--intercept", "Add a constant to linear or arx. tf always has an offset.")
    ] = False,
    from_rest: Annotated[
        bool, flag("--from-rest", "The plant was at rest at the first row, with no input before.")
    ] = False,
    bandwidth: Annotated[
        float | None,
        option("RAD/S", "Fix the filter of a tf model or an equation. Default: from the data."),
    ] = None,
    hold: Annotated[
        str | None,
        option(
            "next|previous|linear",
            "The inputs hold until the next row, apply since the previous one, or ramp. "
            "Default: from the data, or next for a tf model with --bandwidth.",
        ),
    ] = None,
    estimator: Annotated[
        str, option("NAME|FILE", "A preset or a TOML file. Default: robust.")
    ] = "robust",
    as_json: Json = False,
    out: Annotated[Path | None, option("DIR", "Write estimates.csv and a figure here.")] = None,
    picture: Format = Picture.png,
    follow: Annotated[
        bool, flag("--follow", "Print the estimates after each row, as the rows arrive.")
    ] = False,
    every: Annotated[int | None, option("N", "With --follow, print every Nth row only.")] = None,
    state: Annotated[
        Path | None, option("FILE", "Go on from this file if it exists, and save to it.")
    ] = None,
    sheet: Annotated[str | None, option("NAME", "A workbook's sheet, or its number.")] = None,
    separator: Annotated[str | None, option("CHAR", "What is between the cells.")] = None,
    decimal: Annotated[str | None, option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[str | None, option("NAME", "The text's encoding, as in cp1252.")] = None,
    day_first: Annotated[
        bool | None, flag("--day-first/--month-first", "How to read a date such as 01/02/2024.")
    ] = None,
) -> None:
    """Estimate a model's parameters from a measured record.

    \b
    For example:
      regen-jax example step-test > step.csv
      regen-jax fit step.csv --time time --input power --output temperature --model tf:2
      regen-jax fit swing.csv --time t --equation "angle'' + c*angle' + k*sin(angle) = 0"
    """
    if follow:
        whole_log = {"--start": start, "--stop": stop, "--out": out, "--sheet": sheet}
        for name, value in whole_log.items():
            if value is not None:
                raise InputError(f"{name} needs the whole log, so it does not go with --follow")
    elif every is not None:
        raise InputError("--every goes only with --follow")
    every = checked_count("--every", 1 if every is None else every, MAX_ROWS)
    for folder in (out, state and state.parent):
        if folder is not None:
            output_folder(folder)

    start_jax()
    from ...identification.data.logged import Selection
    from ...identification.written.request import Request, check_goes_with_equation
    from ...io.estimators import resolve_estimator
    from .follow import follow_log
    from .job import Job
    from .whole import fit_log

    chosen, request = resolve_estimator(estimator), None
    options = {"from_rest": from_rest, "bandwidth": bandwidth, "hold": hold}
    if equation or chosen.model is not None:
        given = {"output": output, "inputs": inputs, "model": model, "intercept": intercept or None}
        check_goes_with_equation(**{name: value is not None for name, value in given.items()})
        request = Request.of(equation or None, chosen.model, time=time, **options)
        request.check_text()
    elif output is None or model is None:
        raise InputError("give --output and --model, or else --equation")
    job = Job(
        log=log,
        reader={
            "encoding": encoding,
            "separator": separator,
            "decimal": decimal,
            "day_first": day_first,
        },
        selection=Selection(output or "", inputs or (), time, dt),
        model=model or "",
        model_options=options | {"intercept": intercept},
        request=request,
        estimator=chosen,
        state_file=state,
        as_json=as_json,
    )
    if follow:
        follow_log(job, every)
    else:
        fit_log(job, sheet, start, stop, out, f"fit.{picture}")

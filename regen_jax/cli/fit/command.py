"""`regen-jax fit`: its options. The work is imported only when it runs, so that help is quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ...core.errors import InputError
from ...core.limits import MAX_ROWS, checked_count
from ..common import output_folder, start_jax
from ..options import Format, Json, Picture, flag, option


def fit(
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...",
            help="A text table, a JSON, Parquet, .xlsx, .mat or .npz file, or - for standard "
            "input. Several are experiments on one plant.",
        ),
    ],
    outputs: Annotated[
        list[str] | None,
        option("COL", "The column to explain: a name, or a number from 1.", "--output"),
    ] = None,
    model: Annotated[
        str | None, option("MODEL", "linear, arx:NA,NB,NK or tf:POLES[,ZEROS].", "--model")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        option(
            "COL",
            "An input; repeat for several. With none, a decay or an unlogged step.",
            "--input",
        ),
    ] = None,
    system: Annotated[
        str | None,
        option(
            "FILE",
            "The plant's equations, in place of --output, --input and --model. A name that is no "
            "column, state or output is a parameter.",
        ),
    ] = None,
    equation: Annotated[
        list[str] | None, option("TEXT", "One line of a system, in place of a file; repeat it.")
    ] = None,
    weights: Annotated[
        list[str] | None,
        option(
            "equal|NAME=VALUE",
            "What multiplies the errors of a system's outputs. Default: 1 over each one's noise.",
        ),
    ] = None,
    guess: Annotated[
        list[str] | None,
        option(
            "NAME=VALUE", "A value for a system's search or observer to start from. None is needed."
        ),
    ] = None,
    time: Annotated[str | None, option("COL", "A column of seconds, dates or clock times.")] = None,
    time_unit: Annotated[
        str | None, option("UNIT", "What --time counts: s, ms, min, days, 100ms, mm:ss and so on.")
    ] = None,
    dt: Annotated[float | None, option("SECONDS", "The step, in place of --time.")] = None,
    start: Annotated[
        str | None, option("T", "The first time to use, in the column's form.")
    ] = None,
    stop: Annotated[str | None, option("T", "The last time to use.")] = None,
    intercept: Annotated[
        bool, flag("--intercept", "Add a constant to linear or arx. tf has an offset anyway.")
    ] = False,
    from_rest: Annotated[
        bool, flag("--from-rest", "The plant was at rest at the first row, with no input before.")
    ] = False,
    from_steady: Annotated[
        bool, flag("--from-steady", "The plant had settled by the first row, at that row's input.")
    ] = False,
    delay: Annotated[
        list[str] | None,
        option(
            "SECONDS|auto",
            "The dead time of a tf model's inputs; auto estimates it. Repeat it, or give "
            "COL=SECONDS, for each input.",
        ),
    ] = None,
    own_poles: Annotated[
        bool, flag("--own-poles", "Each input of a tf model has its own dynamics.")
    ] = False,
    no_offset: Annotated[
        bool, flag("--no-offset", "The output settles at zero when the inputs are zero.")
    ] = False,
    fix: Annotated[
        list[str] | None,
        option("NAME=VALUE", "A known parameter, x(0), gain, gain[COL] or offset; repeat it."),
    ] = None,
    drift: Annotated[
        bool, flag("--drift", "Let the output of linear or tf drift evenly with time.")
    ] = False,
    trial: Annotated[
        str | None, option("COL", "A column that numbers the experiments in the log.")
    ] = None,
    validate: Annotated[
        list[str] | None, option("LOG", "Try the fitted model on this other log, and draw it.")
    ] = None,
    drop_outliers: Annotated[
        bool, flag("--drop-outliers", "Leave out fault values and wild readings, and count them.")
    ] = False,
    compare: Annotated[
        list[str] | None,
        option("MODEL", "Fit this model too, and list the two in a table; repeat for more."),
    ] = None,
    bandwidth: Annotated[
        float | None,
        option("RAD/S", "Fit a tf model or a system on line, through a filter this fast."),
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
        str | None,
        option(
            "NAME|FILE",
            "A preset or a TOML file; fits a system on line. observer, ekf and gpebo give its "
            "states too. Default: robust, or observer if there is no regression.",
        ),
    ] = None,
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
      regen-jax fit oven.csv --time t --input u --output y --model tf:1 --delay auto --from-steady
      regen-jax fit swing.csv --time t --equation "angle'' + c*angle' + k*sin(angle) = 0"
      regen-jax fit train.csv --time t --system tanks.txt --validate test.csv
      regen-jax fit drive.csv --time t --system cell.txt --follow
    """
    if outputs and len(outputs) > 1:
        raise InputError("a fit explains one --output: run the command once for each")
    if [*logs, *(validate or ())].count("-") > 1:
        raise InputError("standard input can be read only once")
    if follow:
        whole_log = {
            "--start": start,
            "--stop": stop,
            "--out": out,
            "--sheet": sheet,
            "--trial": trial,
            "--validate": validate or None,
            "--compare": compare or None,
            "--drop-outliers": drop_outliers or None,
            "a second LOG": logs[1:] or None,
        }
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
    from ...identification.structures.options import Options
    from ...io.estimators import resolve_estimator
    from ...presets import OF_A_SYSTEM
    from ...records.sources import RowSelection
    from ...scenarios.documents import read_text
    from ..results import check_results, check_state
    from .follow import follow_log
    from .state_file import StateFile, locked
    from .whole import fit_whole_log

    read = [*logs, *(validate or ()), *filter(None, (estimator, system))]
    written = check_results(out, ["estimates.csv", f"fit.{picture}"], read)
    check_state(state, written)
    options = Options(
        model=model,
        output=outputs[0] if outputs else None,
        inputs=inputs or (),
        equation=equation or None,
        estimator=estimator
        if estimator in (None, *OF_A_SYSTEM)
        else resolve_estimator(estimator or ""),
        intercept=intercept,
        from_rest=from_rest,
        from_steady=from_steady,
        no_offset=no_offset,
        own_poles=own_poles,
        drift=drift,
        bandwidth=bandwidth,
        hold=hold,
        delay=_read_delays(delay or ()),
        fix=_numbers("--fix", fix),
        drop_outliers=drop_outliers,
        compare=compare or (),
        system=None if system is None else read_text(system),
        weights=_read_weights(weights or ()),
        guess=_numbers("--guess", guess),
        continued=follow or state is not None,
    )
    selection = RowSelection(time, dt, start, stop, trial, time_unit)
    reader = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "day_first": day_first,
    }
    with locked(state):
        file = StateFile(state, options)
        if follow:
            follow_log(logs[0], reader, selection, options, file, every, as_json)
        else:
            figure = out and out / f"fit.{picture}"
            reader |= {"sheet": sheet}
            fit_whole_log(logs, validate or (), reader, selection, options, file, figure, as_json)


def _read_delays(texts: Sequence[str]) -> Any:
    """One dead time for all the inputs, a list, a mapping by name, or None if there is none."""
    named = ["=" in text for text in texts]
    if any(named) and not all(named):
        raise InputError("give every --delay as COL=SECONDS, or none of them")
    if any(named):
        return {name: _delay(value) for name, value in _pairs("--delay", texts).items()}
    delays = [_delay(text) for text in texts]
    return delays[0] if len(delays) == 1 else delays or None


def _read_weights(texts: Sequence[str]) -> Any:
    """A word, a mapping by name, or None if there are no weights."""
    return texts[0] if len(texts) == 1 and "=" not in texts[0] else _numbers("--weights", texts)


def _numbers(flag: str, texts: Sequence[str] | None) -> dict[str, float] | None:
    """The texts of the form NAME=VALUE as numbers by name, or None if there are none."""
    pairs = _pairs(flag, texts or ()).items()
    return {name: _number(x, f"{flag} needs a number for {name}") for name, x in pairs} or None


def _pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    """The texts of the form NAME=VALUE as a mapping."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
        if name in pairs:
            raise InputError(f"{flag} gives {name} twice")
        pairs[name] = value
    return pairs


def _delay(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else _number(text, "--delay must be seconds or auto")


def _number(text: str, complaint: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{complaint}, not {text!r}") from None

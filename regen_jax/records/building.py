"""From named columns to a checked record, which may join several trials."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..core.arguments import argument
from ..core.clock import check_forwards
from ..core.errors import InputError
from ..core.limits import check_cells
from .record import Record, Trial

# Beyond these, squares of the signals and powers of the poles overflow.
_SIZES = (1e-100, 1e100)
_SECONDS = (1e-15, 1e15)


def make_record(
    output: tuple[str, Float[np.ndarray, " rows"]],
    inputs: Sequence[tuple[str, Float[np.ndarray, " rows"]]],
    *,
    times: Float[np.ndarray, " rows"] | None = None,
    dt: float | None = None,
    origin: float = 0.0,
    start: float | None = None,
    stop: float | None = None,
    trial: np.ndarray | None = None,
    describe_row: Callable[[int], str] = "row {}".format,
    readings: int = 0,
) -> Record:
    """A checked record of named columns, cut to the rows with start ≤ time ≤ stop.

    Rows with the same label in `trial` are one experiment, which has a clock of its own. The
    first `readings` columns are outputs, of which an experiment may lack any.
    """
    names = [name for name, _ in (output, *inputs)]
    check_columns(names, has_times=times is not None, dt=dt)
    rows = len(output[1])
    check_cells(rows, 1 + len(names))
    for name, column in (*inputs, ("the time", times), ("the trial column", trial)):
        if column is not None and len(column) != rows:
            raise InputError(f"{name} has {len(column):,} rows, but {names[0]} has {rows:,}")

    clock = np.arange(rows) * (dt or 1.0) if times is None else times
    table = np.stack([clock, *(column for _, column in (output, *inputs))], axis=1, dtype=float)
    table[~np.isfinite(table)] = np.nan
    timed = times is not None or dt is not None
    if not timed and (start is not None or stop is not None):
        raise InputError(
            f"a start or a stop needs a time column ({argument('time')}) "
            f"or a step ({argument('dt')})"
        )
    if trial is None:
        advice = f". If the log holds several experiments, give their column ({argument('trial')})"
        table = _rows_to_fit(table, names[readings:], start, stop, describe_row, advice)
        return Record.of(names, table, timed, dt, origin)

    trials = []
    for name, chosen in _labelled(trial, describe_row):
        own = table[chosen]
        own[:, 0] = clock[: len(own)] if times is None else own[:, 0]
        try:
            own = _rows_to_fit(
                own, names[readings:], start, stop, lambda row, at=chosen: describe_row(at[row])
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        trials.append((name, Record.of(names, own, timed, dt, origin)))
    return joined(trials)


def _rows_to_fit(
    table: Float[np.ndarray, "rows 2+inputs"],
    needed: Sequence[str],
    start: float | None,
    stop: float | None,
    describe_row: Callable[[int], str],
    advice: str = "",
) -> Float[np.ndarray, "kept 2+inputs"]:
    """One experiment's checked rows from start to stop. `advice` is for a backward time.

    `needed` names the last columns, which must have some numbers.
    """
    window, first = _window(table[:, 0], start, stop), table.shape[1] - len(needed)
    # An input that is written on change still holds at the start.
    for column in table.T[max(first, 2) :]:
        given = np.flatnonzero(np.isfinite(column[: window.start + 1]))
        if given.size and 2 * np.isfinite(column).sum() < len(column):
            column[window.start] = column[given[-1]]
    table = table[window]
    for name, column in zip(
        ["the time column", *needed], [table[:, 0], *table.T[first:]], strict=True
    ):
        if np.isnan(column).all():
            raise InputError(f"{name} has no numbers in the rows to be fitted")
    check_forwards(table[:, 0], lambda row: describe_row(row + window.start), advice=advice)
    return table


def joined(named: Sequence[tuple[str, Record]]) -> Record:
    """Named experiments as one record, in which each starts one step after the last has ended."""
    first = named[0][1]
    if len(named) == 1:
        return first
    parts, trials, times, clock = [], [], [], 0.0
    for log_name, record in named:
        own_times = np.split(record.own_times, record.starts[1:])
        names = [f"{log_name}, {trial.name}" for trial in record.trials] or [log_name]
        for name, part, own in zip(names, record.each_trial(), own_times, strict=True):
            if part.timed != first.timed:
                raise InputError(f"{name} and {trials[0].name} must both have a clock, or neither")
            begin, end = np.nanmin(own), np.nanmax(own)
            parts.append(part)
            trials.append(Trial(name, float(clock - begin)))
            times.append(own - begin + clock)
            clock += (end - begin) * len(own) / max(len(own) - 1, 1)
    return dataclasses.replace(
        first,
        output=np.concatenate([part.output for part in parts]),
        inputs=np.vstack([part.inputs for part in parts]),
        times=np.concatenate(times),
        origin=0.0,
        trials=tuple(trials),
        trial=np.repeat(np.arange(len(parts)), list(map(len, parts))),
    )


def rows_by_trial(labels: np.ndarray) -> Int[np.ndarray, " rows"]:
    """The numbers of a table's rows, in the order in which its record has them."""
    return np.concatenate([rows for _, rows in _labelled(labels, "row {}".format)])


def _labelled(
    labels: np.ndarray, describe_row: Callable[[int], str]
) -> list[tuple[str, Int[np.ndarray, " n"]]]:
    """Each trial's name and rows, in the order in which the trials begin."""
    blank = np.flatnonzero(labels == "" if labels.dtype.kind == "U" else np.isnan(labels))
    if blank.size:
        raise InputError(f"the trial column is blank at {describe_row(int(blank[0]))}")
    names, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
    if len(names) > max(len(labels) // 2, 1):
        raise InputError("the trial column changes in most rows, so it does not number the trials")
    rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    texts = [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names.tolist()]
    return [(f"trial {texts[number]}", rows[number]) for number in np.argsort(firsts)]


def check_columns(names: Sequence[str], *, has_times: bool, dt: float | None) -> None:
    """Refuse a column that is used twice, and a clock that is unusable or given twice."""
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"the column {name} is given twice among the output and the inputs")
    if has_times and dt is not None:
        raise InputError(
            f"give a time column ({argument('time')}) or a step ({argument('dt')}), not both"
        )
    if dt is not None:
        check_positive("dt", dt)


def check_scale(record: Record, *, dynamic: bool) -> None:
    """Refuse numbers too large or too small to fit, and a clock that stands still."""
    for name, column in record.columns().items():
        size = np.fmax.reduce(np.abs(column), initial=0.0)
        if size and not _SIZES[0] <= size <= _SIZES[1]:
            raise InputError(
                f"the largest value of {name} is {size:.3g}, but it must be from {_SIZES[0]:g} to "
                f"{_SIZES[1]:g}: change its unit, or blank a cell that stands for a fault"
            )
    times = record.times[np.isfinite(record.times)]
    if dynamic and len(times) > 1:
        duration = times[-1] - times[0]
        if duration == 0:
            raise InputError(
                f"the time never advances; give another column, or the step ({argument('dt')})"
            )
        if not _SECONDS[0] * (len(times) - 1) <= duration <= _SECONDS[1]:
            raise InputError(
                f"the record lasts {duration:.3g} s, but its steps must be at least "
                f"{_SECONDS[0]:g} s and its length at most {_SECONDS[1]:g} s"
            )


def check_positive(name: str, value: object) -> None:
    real = isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind not in "cm"
    if not (real and 0 < float(value) < np.inf):  # pyright: ignore[reportArgumentType]
        raise InputError(f"{name} must be a positive number, not {value!r}")


def _window(times: Float[np.ndarray, " rows"], start: float | None, stop: float | None) -> slice:
    """The rows from the first to the last whose time is from start to stop."""
    known = times[np.isfinite(times)]
    if (start is None and stop is None) or not known.size:
        return slice(0, len(times))
    # 3 × 0.1 exceeds 0.3 by a rounding error, and yet that row is meant.
    rounding = 4 * np.spacing(np.abs(known).max())
    low = -np.inf if start is None else start - rounding
    high = np.inf if stop is None else stop + rounding
    inside = np.flatnonzero((times >= low) & (times <= high))
    if not inside.size:
        raise InputError(
            "no row lies between the start and the stop: "
            f"the time runs from {known.min():.10g} to {known.max():.10g} s"
        )
    return slice(int(inside[0]), int(inside[-1]) + 1)

"""A measured record: one output, its inputs, and the time of each row."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.limits import MAX_ROWS

# Beyond these, squares of the signals and powers of the poles overflow.
_SIZES = (1e-100, 1e100)
_SECONDS = (1e-15, 1e15)
_BY_ROW = ("output", "inputs", "times", "trial", "written")

SHARED_LENGTHS = (256, 1024, 4096, 16384)
"""A short record is padded to one of these, since compiling for its length takes far longer."""


class Trial(NamedTuple):
    name: str
    shift: float
    """What was added to its times, to put it after the trial before it."""


@dataclass(frozen=True, eq=False)
class Record:
    """Columns of equal length, with NaN for a missing value. Build one with `make_record`."""

    output_name: str
    input_names: tuple[str, ...]
    output: Float[np.ndarray, " rows"]
    inputs: Float[np.ndarray, "rows inputs"]
    times: Float[np.ndarray, " rows"]
    """In seconds if `timed`, else a count of the rows."""
    timed: bool
    dt: float | None = None
    """The step, if it was stated and not read from a column."""
    origin: float = 0.0
    """The date from which the times count, in seconds since 1970. NaN for clock times."""
    trials: tuple[Trial, ...] = ()
    """The separate experiments that it joins, if there are several."""
    trial: Int[np.ndarray, " rows"] | None = None
    """Which of them each row belongs to."""
    written: Bool[np.ndarray, "rows inputs"] | None = None
    """Where the log gave each input, if the other rows were filled with the value before."""

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        table: Float[np.ndarray, "rows 2+inputs"],
        timed: bool,
        dt: float | None,
        origin: float,
    ) -> "Record":
        """From the output's and the inputs' names, and rows in the form of `table()`."""
        columns = table[:, 1], table[:, 2:], table[:, 0]
        return cls(names[0], tuple(names[1:]), *columns, timed, dt and float(dt), origin)

    def __len__(self) -> int:
        return len(self.output)

    @property
    def driven(self) -> Bool[np.ndarray, " rows"]:
        """The rows whose time and inputs are known."""
        return np.isfinite(self.times) & np.isfinite(self.inputs).all(axis=1)

    @property
    def complete(self) -> Bool[np.ndarray, " rows"]:
        return self.driven & np.isfinite(self.output)

    @property
    def starts(self) -> Int[np.ndarray, " trials"]:
        """The first row of each trial."""
        if self.trial is None:
            return np.zeros(1, int)
        return np.flatnonzero(np.diff(self.trial, prepend=-1))

    @property
    def own_times(self) -> Float[np.ndarray, " rows"]:
        """As each trial's log gave them."""
        if self.trial is None:
            return self.times
        return self.times - np.array([trial.shift for trial in self.trials])[self.trial]

    def moment(self, row: int) -> str:
        time = self.own_times[row]
        where = "" if self.trial is None else f" of {self.trials[self.trial[row]].name}"
        return (f"{time:.10g} s" if self.timed else f"row {time:.0f} (from 0)") + where

    def each_trial(self) -> list["Record"]:
        edges = itertools.pairwise([*self.starts, len(self)])
        return [dataclasses.replace(self.take(slice(*rows)), trial=None) for rows in edges]

    def take(self, rows: slice | Bool[np.ndarray, " rows"] | Int[np.ndarray, " kept"]) -> "Record":
        columns = {name: getattr(self, name) for name in _BY_ROW}
        return dataclasses.replace(
            self, **{name: column[rows] for name, column in columns.items() if column is not None}
        )

    def table(self) -> Float[np.ndarray, "rows 2+inputs"]:
        """The time, the output and the inputs, side by side."""
        return np.column_stack([self.times, self.output, self.inputs])

    def table_by_trial(self) -> Float[np.ndarray, "rows 2+inputs"]:
        """The same, but of several trials each has a time that starts again from 0."""
        table = self.table()
        if self.trial is not None:
            firsts = np.fmin.reduceat(self.times, self.starts)
            table[:, 0] -= np.repeat(firsts, np.diff(self.starts, append=len(self)))
        return table

    def preceded_by(self, table: Float[np.ndarray, "earlier 2+inputs"]) -> "Record":
        """This record after earlier rows, given in the form of `table()`."""
        joined = np.vstack([table, self.table()])
        return dataclasses.replace(
            self, times=joined[:, 0], output=joined[:, 1], inputs=joined[:, 2:], written=None
        )


def padded(column: Float[np.ndarray, "rows *rest"]) -> Float[np.ndarray, "more *rest"]:
    """With rows of NaN, up to one of the shared lengths."""
    length = next((length for length in SHARED_LENGTHS if length >= len(column)), len(column))
    return np.concatenate([column, np.full((length - len(column), *column.shape[1:]), np.nan)])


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
) -> Record:
    """A checked record of named columns, cut to the rows with start ≤ time ≤ stop.

    Rows with the same label in `trial` are one experiment, which has a clock of its own.
    """
    names = [name for name, _ in (output, *inputs)]
    check_columns(names, has_times=times is not None, dt=dt)
    rows = len(output[1])
    if rows > MAX_ROWS:
        raise InputError(f"a record may have up to {MAX_ROWS:,} rows, not {rows:,}")
    for name, column in (*inputs, ("the time", times), ("the trial column", trial)):
        if column is not None and len(column) != rows:
            raise InputError(f"{name} has {len(column):,} rows, but {names[0]} has {rows:,}")

    def of_rows(chosen: Int[np.ndarray, " n"]) -> Record:
        first, *others = ((name, column[chosen]) for name, column in (output, *inputs))
        return make_record(
            first,
            others,
            times=None if times is None else times[chosen],
            dt=dt,
            origin=origin,
            start=start,
            stop=stop,
            describe_row=lambda row: describe_row(int(chosen[row])),
        )

    if trial is not None:
        return joined([(name, of_rows(chosen)) for name, chosen in _labelled(trial, describe_row)])

    clock = np.arange(rows) * (dt or 1.0) if times is None else times
    table = np.column_stack([clock, *(column for _, column in (output, *inputs))]).astype(float)
    table[~np.isfinite(table)] = np.nan
    timed = times is not None or dt is not None
    if not timed and (start is not None or stop is not None):
        raise InputError(
            f"a start or a stop needs a time column ({argument('time')}) "
            f"or a step ({argument('dt')})"
        )
    window = _window(table[:, 0], start, stop)
    table = table[window]
    for name, column in zip(["the time column", *names], table.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"{name} has no numbers in the rows to be fitted")
    _check_forwards(table[:, 0], lambda row: describe_row(row + window.start))
    return Record.of(names, table, timed, dt, origin)


def joined(named: Sequence[tuple[str, Record]]) -> Record:
    """Separate experiments as one record, each a step after the one before."""
    first = named[0][1]
    if len(named) == 1:
        return first
    parts = [
        (name if record.trial is None else f"{name}, {record.trials[number].name}", part, own)
        for name, record in named
        for number, (part, own) in enumerate(
            zip(record.each_trial(), np.split(record.own_times, record.starts[1:]), strict=True)
        )
    ]
    trials, times, clock = [], [], 0.0
    for name, part, own in parts:
        if part.timed != first.timed:
            raise InputError(f"{name} and {parts[0][0]} must both have a clock, or neither")
        begin, end = np.nanmin(own), np.nanmax(own)
        trials.append(Trial(name, float(clock - begin)))
        times.append(own - begin + clock)
        clock += (end - begin) * len(own) / max(len(own) - 1, 1)
    records = [part for _, part, _ in parts]
    return dataclasses.replace(
        first,
        output=np.concatenate([part.output for part in records]),
        inputs=np.vstack([part.inputs for part in records]),
        times=np.concatenate(times),
        origin=0.0,
        trials=tuple(trials),
        trial=np.repeat(np.arange(len(records)), list(map(len, records))),
    )


def _labelled(
    labels: np.ndarray, describe_row: Callable[[int], str]
) -> list[tuple[str, Int[np.ndarray, " n"]]]:
    """Each trial's name and rows, in the order in which the trials begin."""
    if (blank := np.flatnonzero(labels != labels)).size:
        raise InputError(f"the trial column has no number at {describe_row(int(blank[0]))}")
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
    names = (record.output_name, *record.input_names)
    for name, column in zip(names, (record.output, *record.inputs.T), strict=True):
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
    if not (isinstance(value, int | float | np.number) and 0 < float(value) < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}")


def _window(times: Float[np.ndarray, " rows"], start: float | None, stop: float | None) -> slice:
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


def _check_forwards(times: Float[np.ndarray, " rows"], describe_row: Callable[[int], str]) -> None:
    known = np.flatnonzero(np.isfinite(times))
    backwards = np.flatnonzero(np.diff(times[known]) < 0)
    if backwards.size:
        before, after = known[backwards[0] : backwards[0] + 2]
        raise InputError(
            f"time goes backwards at {describe_row(int(after))}, "
            f"from {times[before]:.10g} to {times[after]:.10g} s. If the log holds several "
            f"experiments, give the column that numbers them ({argument('trial')})"
        )

"""`regen-jax fit --follow`: a line of estimates for each row that arrives."""

import contextlib
import csv
import errno
import functools
import io
import math
import select
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO

from ...core.errors import InputError
from ...fitting.threads import one_blas_thread
from ...identification.following import Follower, Snapshot
from ...identification.results.derived import plain
from ...identification.streams import follow_records
from ...identification.structures.options import Options
from ...io.csv_output import as_text
from ...records.record import Record
from ...records.sources import RowSelection
from ..common import RunFailed, discard, note, print_json, say, warn
from .state_file import StateFile
from .stopping import Stopper
from .whole import NOT_FINITE


@one_blas_thread()
def follow_log(
    path: str,
    reader: Mapping[str, Any],
    selection: RowSelection,
    options: Options,
    state_file: StateFile,
    every: int,
    as_json: bool,
) -> None:
    """Print the estimates after every so many rows, and keep the state in its file."""
    tell, warn_once = functools.cache(lambda text: note(f"note: {text}")), functools.cache(warn)
    follower = Follower(options, state_file.state, every, tell, warn_once)
    stopper, headed = Stopper(), False
    choose = functools.partial(follower.columns, rows=selection)
    # Columns that are known beforehand help the reader to find the table.
    columns = choose(()) if options.written is None else choose

    def show(snapshots: Iterable[Snapshot]) -> None:
        nonlocal headed
        for snapshot in snapshots:
            # A slow reader is waited for here, since a write that is stopped may or may not count.
            with stopper.waiting(), contextlib.suppress(OSError, TypeError, ValueError):
                select.select([], [sys.stdout], [])  # Windows cannot, and a mock has no descriptor
            if as_json:
                print_json(_as_object(snapshot))
                continue
            cells = _as_cells(snapshot)
            if not headed:
                _print_row([as_text(name) for name, _ in cells])
                headed = True
            _print_row([f"{x:.15g}" if math.isfinite(x) else "" for _, x in cells])

    def take(record: Record) -> None:
        show(follower.take(record))

    def follow(file: BinaryIO) -> None:
        clock, waiting = follower.needs_clock, stopper.waiting
        try:
            follow_records(file, columns, selection, take, tell, clock, waiting, **reader)
            show(follower.finish())
        except (KeyboardInterrupt, InputError, FloatingPointError):
            for snapshot in follower.last() if follower.rows_used else ():
                try:
                    show([snapshot])
                except OSError as error:  # a closed terminal must not cost the rows since a line
                    if error.errno not in (errno.EIO, errno.EPIPE):
                        raise
                    discard(sys.stdout)
            raise

    with _opened(path) as file, stopper:
        try:
            with state_file.kept_up(lambda: follower.state, warn_once):
                follow(file)
        except FloatingPointError:
            raise RunFailed(NOT_FINITE) from None
        except KeyboardInterrupt:  # the usual end of a live run
            follower.warn_of_values()
            raise
        finally:
            state_file.save(follower.given_state())
    follower.warn_of_values()


def _as_object(snapshot: Snapshot) -> dict[str, object]:
    observed = [one.to_dict() for one in snapshot.observed]
    return {
        "time": snapshot.time,
        "parameters": [parameter.to_dict() for parameter in snapshot.parameters],
        "derived": plain(snapshot.derived, "value"),
        **({"observed": observed} if observed else {}),
        "restarted": snapshot.restarted,
        "rows_used": snapshot.rows_used,
        "rows_skipped": snapshot.rows_skipped,
    }


def _as_cells(snapshot: Snapshot) -> list[tuple[str, float]]:
    """The headings and values of a CSV line. Each has the same, with NaN for what is unknown."""
    record, poles = snapshot.record, snapshot.poles
    cells = [("time" if record.timed else "row", snapshot.time)]
    derived = [one for group in snapshot.derived.values() for one in group if snapshot.observed]
    for one in (*snapshot.parameters, *derived, *snapshot.observed):
        cells += [(one.name, one.value), (f"{one.name} stderr", one.stderr)]
        if snapshot.observed:  # an observer gives even a value that it has not identified
            cells.append((f"{one.name} identified", one.identified))
    inputs = record.input_names if poles else ()
    labels = {"gain": [f"gain from {name}" if len(inputs) > 1 else "gain" for name in inputs]}
    if record.timed and poles:
        labels["time_constants"] = ["time constant"]
    if record.timed and poles > 1:
        labels |= {"natural_frequency": ["natural frequency"], "damping_ratio": ["damping ratio"]}
    for key, names in labels.items():
        values = [one.value for one in snapshot.derived.get(key, ())] or [math.nan] * len(names)
        cells += zip(names, values, strict=False)
    return [*cells, ("restarted", snapshot.restarted)]


def _print_row(cells: Sequence[str]) -> None:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(cells)
    say(line.getvalue())


def _opened(path: str) -> contextlib.AbstractContextManager[BinaryIO]:
    try:
        return contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None

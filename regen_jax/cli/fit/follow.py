"""`regen-jax fit --follow`: a line of estimates for each row that arrives."""

import contextlib
import csv
import io
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from ...core.errors import InputError
from ...identification.following import ROWS_FOR_A_BANDWIDTH, Follower, Opening, Snapshot
from ...identification.results.derived import plain
from ...identification.streams import follow_records
from ...identification.structures.arx import Arx
from ...io.csv_output import as_text
from ...records.record import Record
from ...records.sparse import Holder
from ..common import RunFailed, note, print_json, say, warn
from .job import Job

_SAVE_PERIOD = 10.0  # seconds; what a power cut may cost
_DYNAMIC = (
    "with --follow the standard errors allow for correlated residuals, but not for the bias that "
    "those give arx and tf values. A fit of the whole log checks for it"
)
_UNLEARNT = (
    "note: the state was not saved by --follow, so the standard errors allow only for the "
    "correlation that the rows from here on show"
)
_WAITING = (
    f"note: without --bandwidth, one is chosen from the first {ROWS_FOR_A_BANDWIDTH:,} rows, or "
    "more if the signals are still at rest. Nothing is printed until they have come"
)


def follow_log(job: Job, every: int) -> None:
    saved = job.saved_state()
    opening = job.request and Opening(job.request, saved)
    if not opening:
        job.check_options(causal=True)
    follower = Follower(job.estimator, saved, every)
    told: set[str] = set()
    saved_at, started = time.monotonic(), False

    def tell(text: str) -> None:
        if text not in told:
            told.add(text)
            note(text)

    def tell_note(text: str) -> None:
        tell(f"note: {text}")

    def needs_clock() -> bool:
        model = follower.model
        return (
            fresh
            and model is not None
            and bool(model.equation.form.order if opening else model.dynamic)
        )

    hold_inputs, fresh = Holder(tell_note), saved is None

    def save() -> None:
        nonlocal saved, saved_at
        if follower.state is not None and follower.state is not saved:
            job.save(follower.state)
            saved, saved_at = follower.state, time.monotonic()

    def show(snapshots: Sequence[Snapshot]) -> None:
        nonlocal started
        for snapshot in snapshots:
            if job.as_json:
                print_json(_as_object(snapshot))
                continue
            cells = _as_cells(snapshot, follower.record, follower.model.poles)
            if not started:
                _print_row([as_text(name) for name, _ in cells])
                started = True
            _print_row([f"{x:.15g}" if math.isfinite(x) else "" for _, x in cells])

    def take(record: Record) -> None:
        if opening:
            record = hold_inputs(record, opening.form.order > 0, opening.form.outputs)
        else:
            model = follower.model = follower.model or job.structure(record)
            record = hold_inputs(record, model.dynamic, by_rows=isinstance(model, Arx))
        take_filled(record)

    def take_filled(record: Record) -> None:
        if not len(record):
            return
        if follower.model is not None:
            go_on(record)
        elif opening and opening.has_enough(record):
            begin(opening)
        else:
            tell(_WAITING)

    def begin(opening: Opening) -> None:
        model, records = opening.opened()
        follower.model = model
        if model.chosen:
            tell(f"note: {model.bandwidth_note()}")
        for record in records:
            go_on(record)

    def go_on(record: Record) -> None:
        snapshots = follower.take(record)
        if not follower.ok:
            raise RunFailed("the estimator's state is not finite: rescale the data, or use robust")
        bias = _DYNAMIC * follower.model.dynamic
        for text in filter(None, (bias, *follower.cautions)):
            tell(f"warning: {text}")
        show(snapshots)
        if time.monotonic() - saved_at > _SAVE_PERIOD:
            save()

    if saved is not None and saved.estimator_state.sandwich is None:
        tell(_UNLEARNT)
    with _opened(job.logs[0]) as file, _terminating_as_interrupt():
        try:
            choose = opening.columns if opening else None
            follow_records(file, job.selection, take, tell_note, choose, needs_clock, **job.reader)
            if hold_inputs.waiting is not None:
                take_filled(hold_inputs.waiting)
            if opening and opening.held is not None:
                begin(opening)
        except KeyboardInterrupt:  # the usual end of a live run
            _warn_of(follower)
            raise
        finally:
            if follower.rows_used or saved is not None:
                save()
    if not follower.rows_used and saved is None:
        raise InputError("no row could be used: each lacks a number, or the rows before it")
    show(follower.last_if_unreported())
    _warn_of(follower)


def _warn_of(follower: Follower) -> None:
    for warning in follower.warnings():
        warn(warning)


def _as_object(snapshot: Snapshot) -> dict[str, object]:
    return {
        "time": snapshot.time,
        "parameters": [parameter.to_dict() for parameter in snapshot.parameters],
        "derived": plain(snapshot.derived, "value"),
        "restarted": snapshot.restarted,
        "rows_used": snapshot.rows_used,
        "rows_skipped": snapshot.rows_skipped,
    }


def _as_cells(snapshot: Snapshot, record: Record, poles: int) -> list[tuple[str, float]]:
    """The same columns for every row, with NaN for what does not apply yet."""
    cells = [("time" if record.timed else "row", snapshot.time)]
    for parameter in snapshot.parameters:
        cells += [(parameter.name, parameter.value), (f"{parameter.name} stderr", parameter.stderr)]
    inputs = record.input_names if poles else ()
    labels = {"gain": ["gain" + f" from {name}" * (len(inputs) > 1) for name in inputs]}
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


@contextlib.contextmanager
def _opened(path: str) -> Iterator[BinaryIO]:
    with contextlib.ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        yield file


@contextlib.contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """A service manager stops a process with SIGTERM, which should save the state too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

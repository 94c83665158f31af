"""Fitting a stream: the steps of `pipeline` on each piece, with the estimates after each row."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.findings import Finding
from ..records.record import PIECE_ROWS, Record
from ..records.sources import RowSelection
from ..records.sparse import Holder
from .results.derived import Derived
from .results.named_value import NamedValue
from .results.state import ModelState
from .results.taken import STRETCH, RowsRepeated
from .structures.base import Piece, Structure
from .structures.choosing import Plan, plan_on_line
from .structures.options import Options
from .structures.passes import starting_state


@dataclass(frozen=True)
class Snapshot:
    """The estimates after one row of `record`, for a model with so many `poles`."""

    time: float
    parameters: tuple[NamedValue, ...]
    derived: Derived
    observed: tuple[NamedValue, ...]
    restarted: bool
    rows_used: int
    rows_skipped: int
    record: Record
    poles: int


class Follower:
    """Gives, piece by piece, the values that `fit_log` would give for all the rows at once.

    It raises `FloatingPointError` if the estimator fails.

    Attributes:
        state: Where the fit has got to. It covers no row whose estimates are still to be read.
            The rows since the last estimates that were given are in it, unlike in `given_state`.
    """

    def __init__(
        self,
        options: Options,
        saved: ModelState | None,
        every: int,
        tell: Callable[[str], None],
        warn: Callable[[Finding], None],
    ) -> None:
        """`tell` and `warn` get each note and warning as it arises, often more than once."""
        self.state = saved
        self._structure: Structure | None = None  # once rows have named the columns
        self._plan: Plan | None = None
        self._latest: Piece | None = None
        self.rows_used = self._rows_skipped = self._rows = 0
        self._options, self._every, self._tell, self._warn = options, every, tell, warn
        self._hold_inputs = Holder(tell)
        self._opening: Record | None = None  # the rows that wait for later ones
        self._saved, self._aligned = saved, saved is None
        self._at_seam = True  # whether the rows that come next may be the saved state's last
        # The latest rows, while later ones may still show that the saved state has taken them.
        self._unproven: list[np.ndarray] | None = []
        self._given: Callable[[], ModelState | None] = lambda: saved
        self._last_is_owed = False
        self._resumed = saved is not None
        if saved is not None and not saved.observer and saved.estimator_state.sandwich is None:
            tell(
                f"the state was not saved by {argument('follow')}, so the standard errors allow "
                "only for the correlation that the rows from here on show"
            )

    def columns(self, available: Collection[str], rows: RowSelection) -> Sequence[Any]:
        """Choose the structure for a stream with these columns, and give those to read."""
        self._plan = plan_on_line(self._options, rows, available)
        return self._plan.columns

    def needs_clock(self) -> bool:
        """Whether the stream's own times must advance, as far as is known yet."""
        return not self._resumed and self._structure is not None and self._structure.dynamic

    def take(self, record: Record) -> Iterator[Snapshot]:
        """Take in the next rows, and give the estimates after each `every`-th and each restart."""
        if self._structure is None:
            plan = self._plan or plan_on_line(self._options, RowSelection(), record.columns())
            self._structure = plan.structure(record)
            self._structure.check_resumable(record)
            if self._saved is not None:
                self._hold_inputs.latest = self._saved.taken.held_inputs(len(record.input_names))
        own = self._structure
        filled = self._hold_inputs(record, own.dynamic, own.outputs, by_rows=own.counts_rows)
        yield from self._take_filled(filled, ended=False)

    def finish(self) -> Iterator[Snapshot]:
        """Take in the rows that were waiting for later ones, and give the last estimates."""
        yield from self._take_filled(self._hold_inputs.waiting, ended=True)
        if not self.rows_used and not self._resumed:
            raise InputError("no row could be used: each lacks a number, or the rows before it")
        yield from self.last()

    def last(self) -> Iterator[Snapshot]:
        """Give the estimates after the last row taken, unless they or earlier ones were offered."""
        if (run := self._latest) and self._last_is_owed:
            self._last_is_owed = False
            yield _snapshot(run, -1, self.rows_used, self._rows_skipped)
            self._given = lambda: run.state

    def given_state(self) -> ModelState | None:
        """The state after the last row whose estimates the caller took, and came back from."""
        return self._given()

    def warn_of_values(self) -> None:
        """Warn of what should not be trusted in the latest estimates."""
        for finding in self._latest.value_warnings() if self._latest else ():
            self._warn(finding)

    def _take_filled(self, record: Record | None, ended: bool) -> Iterator[Snapshot]:
        """Estimate from these rows, or hold them while the structure needs more to adapt to."""
        if self._opening is not None:
            record = record.preceded_by(self._opening.table()) if record else self._opening
        if not record or self._structure is None:
            return
        if self._latest is None:
            wanted = self._structure.rows_to_adapt(record) if self.state is None else 0
            self._opening = record if len(record) < wanted and not ended else None
            if self._opening is None:
                first = record.take(slice(wanted or None))
                self._structure = self._structure.adapted(first, self.state)
            for note in self._structure.adaptation_notes():
                self._tell(note)
            if self._opening is not None:
                return
        if self._saved is not None and not (record := self._new_rows(self._saved, record, ended)):
            return
        for start in range(0, len(record), PIECE_ROWS):
            piece = record.take(slice(start, start + PIECE_ROWS))
            yield from self._estimate(self._structure, piece)

    def _new_rows(self, saved: ModelState, record: Record, ended: bool) -> Record | None:
        """The rows that the saved state has not taken, or None while they wait for that to show."""
        assert self._structure is not None
        starting_state(self._structure, record, saved)  # rows of another fit cannot be compared
        if self._at_seam and np.isfinite(record.times).any():
            new = saved.new_rows(record, self._tell, ended)
            self._opening, self._at_seam = (record, True) if new is None else (None, False)
            if not new:
                return None
            record = new
        if not record.clocked and self._unproven is not None:
            rows = np.vstack([*self._unproven, record.table()])
            try:
                self._unproven = None if saved.taken.check_new(rows) else [rows[1 - STRETCH :]]
            except RowsRepeated:  # so were the rows before these
                self.state, self._given, self._last_is_owed = saved, lambda: saved, False
                raise
        return record

    def _estimate(self, structure: Structure, record: Record) -> Iterator[Snapshot]:
        """Run the estimator over one piece, and move the state on once its estimates are read."""
        before = starting_state(structure, record, self.state)
        if self._aligned:  # a stream has one clock, so that is set only once
            record = before.on_clock(record)
        else:
            before, record = before.align(record)
            self._aligned = bool(np.isfinite(record.times).any())
        run = structure.piece(record, self._options, before)
        if not run.ok:
            raise FloatingPointError("the estimator's state is not finite")
        self._latest, self._last_is_owed = run, False
        for finding in run.row_warnings():
            self._warn(finding)

        used = self.rows_used + np.cumsum(run.used)
        skipped = self._rows_skipped + np.cumsum(run.skipped)
        due = (self._rows + 1 + np.arange(len(record))) % self._every == 0
        due |= run.restarted

        def state_after(rows: int) -> ModelState:
            if rows == len(record):
                return run.state
            return structure.piece(record.take(slice(rows)), self._options, before).state

        for row in np.flatnonzero(due).tolist():
            yield _snapshot(run, row, int(used[row]), int(skipped[row]))
            self._given = functools.partial(state_after, row + 1)
        self.rows_used, self._rows_skipped = int(used[-1]), int(skipped[-1])
        self.state, self._rows = run.state, self._rows + len(record)
        self._last_is_owed = not due[-1]


def _snapshot(run: Piece, row: int, used: int, skipped: int) -> Snapshot:
    found = *run.values_after(row), run.observed_after(row), bool(run.restarted[row])
    return Snapshot(float(run.record.times[row]), *found, used, skipped, run.record, run.poles)

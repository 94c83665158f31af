"""A fit that goes on as rows arrive."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..drivers.sampled.loop import FitState
from ..estimator import Estimator
from ..fitting.parameters import Role
from ..fitting.uncertainty import noise_level
from ..models.form import Form
from ..records.record import SHARED_LENGTHS, Record
from .diagnosis import idle_inputs, parameter_estimates, value_warnings
from .passes import Pass, run_pass
from .results.derived import Derived, Knowledge, derive
from .results.named_value import NamedValue
from .results.state import ModelState, starting_state
from .structures.arx import Arx
from .structures.equation.model import WrittenModel
from .structures.equation.request import Request, lacks_bandwidth, written_model

# An equation with no bandwidth waits for this many rows, and chooses one from them.
ROWS_FOR_A_BANDWIDTH = 1000
# Half of them must follow a signal's first move, by this many times its noise; up to a limit.
_MOVED, _LONGEST_WAIT = 8.0, 20_000
_BIASED = "the residuals are correlated, which biases an arx model; fit the whole log instead"


@dataclass(frozen=True)
class Snapshot:
    """The estimates after one row. Their standard errors allow for correlated residuals."""

    time: float
    parameters: tuple[NamedValue, ...]
    derived: Derived
    restarted: bool
    rows_used: int
    rows_skipped: int


class Follower:
    """Gives, record by record, the values that `fit_record` would give for all the rows at once."""

    def __init__(self, estimator: Estimator, saved: ModelState | None, every: int = 1) -> None:
        """The model depends on the columns, so it is set later, before the first `take`."""
        self.model: Any = None
        self.state, self.ok = saved, True
        self._estimator, self._every = estimator, every
        self._rows = self._used = self._skipped = 0
        self._shift: float | None = None
        self._latest: Pass | None = None
        self._biased = False

    def take(self, record: Record) -> list[Snapshot]:
        """Take in the next rows, and give the estimates after each `every`-th, and each restart."""
        before = starting_state(self.model, record, self.state)
        run = run_pass(self.model, self._aligned(record, before), self._estimator, before, "HAC")
        if isinstance(self.model, Arx) and self.model.poles:  # no rows are kept to measure it by
            with jax.enable_x64(True):
                doubts = eqx.filter_jit(FitState.doubts)(run.state.estimator_state, self._estimator)
            self._biased = bool(doubts.correlated)
        used = self._used + np.cumsum(run.regression.used)
        skipped = self._skipped + np.cumsum(~record.complete)
        due = (self._rows + 1 + np.arange(len(record))) % self._every == 0
        times = run.regression.record.times
        snapshots = [
            Snapshot(
                float(times[row]),
                *self._estimates(run, row),
                bool(run.restarted[row]),
                int(used[row]),
                int(skipped[row]),
            )
            for row in np.flatnonzero(due | run.restarted).tolist()
        ]
        self._rows, self._used, self._skipped = self._rows + len(record), used[-1], skipped[-1]
        self._latest, self.ok = run, run.ok
        if run.ok:
            self.state = run.state
        return snapshots

    def last_if_unreported(self) -> list[Snapshot]:
        """The estimates after the latest row, unless `take` gave them."""
        run = self._latest
        if run is None or self._rows % self._every == 0 or run.restarted[-1]:
            return []
        time, estimates = float(self.record.times[-1]), self._estimates(run, -1)
        return [Snapshot(time, *estimates, False, self.rows_used, int(self._skipped))]

    @property
    def record(self) -> Record:
        """The latest rows."""
        assert self._latest is not None
        return self._latest.regression.record

    @property
    def rows_used(self) -> int:
        return int(self._used)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What was amiss with the latest rows."""
        return self._latest.regression.cautions if self._latest else ()

    def warnings(self) -> Iterator[str]:
        """What should not be trusted in the latest estimates."""
        if self._latest is not None:
            yield from value_warnings(self.model, *self._estimates(self._latest, -1))

    def _aligned(self, record: Record, before: ModelState) -> Record:
        """The rows of one stream share a clock, so it is set against the saved state's once."""
        known = np.flatnonzero(np.isfinite(record.times))
        if self._shift is None:
            aligned = before.align(record)
            if known.size:
                self._shift = float(aligned.times[known[0]] - record.times[known[0]])
            return aligned
        return dataclasses.replace(record, times=record.times + self._shift, origin=before.origin)

    def _estimates(self, run: Pass, row: int) -> tuple[tuple[NamedValue, ...], Derived]:
        regression, known = run.regression, run.converged[row]
        values, stderr = (x[row] * regression.scale for x in (run.theta, run.stderr))
        idle = idle_inputs(self.model, regression.record.input_names, run.state)
        parameters = parameter_estimates(run, idle, values, stderr, row=row)
        if self._biased:
            parameters = tuple(one.doubted(_BIASED) for one in parameters)
        poles = regression.parameters.where(Role.DENOMINATOR)
        dynamics = regression.dynamics(values)
        if dynamics is None or not np.isfinite(values).all() or not known[poles].all():
            return parameters, {}
        duration = regression.record.times[row] - run.state.first_time
        knowledge = Knowledge(np.diag(np.where(known, stderr, 0.0)), known, duration)
        derived = derive(dynamics, knowledge, regression.record, idle)
        # Without the covariances, their standard errors would mislead.
        return parameters, {
            key: tuple(dataclasses.replace(one, stderr=np.nan) for one in group)
            for key, group in derived.items()
        }


class Opening:
    """Makes an equation's model from the start of a stream: its names, and maybe its first rows."""

    def __init__(self, request: Request, saved: ModelState | None) -> None:
        self._request, self._saved = request, saved
        self.held: Record | None = None

    def columns(self, names: Sequence[str]) -> Sequence[str]:
        self._equation = self._request.on_columns(names)
        return self._equation.signals

    @property
    def form(self) -> Form:
        """Known once the columns are."""
        return self._equation.form

    def has_enough(self, record: Record) -> bool:
        """Hold these rows too, and say whether the model can be made."""
        self.held = record if self.held is None else record.preceded_by(self.held.table())
        waits = lacks_bandwidth(self._equation, self._saved) and record.timed
        return not waits or len(self.held) >= _rows_to_choose_from(self.held)

    def opened(self) -> tuple[WrittenModel, list[Record]]:
        """The model, and the rows that were held, in pieces that need no new compilation."""
        assert self.held is not None
        held, self.held, size = self.held, None, SHARED_LENGTHS[0]
        first = held.take(slice(_rows_to_choose_from(held)))
        model = written_model(self._equation, first, self._saved, self._request.fixes)
        return model, [held.take(slice(at, at + size)) for at in range(0, len(held), size)]


def _rows_to_choose_from(held: Record) -> int:
    """The noise of an idle plant says nothing of its bandwidth."""
    if len(held) < ROWS_FOR_A_BANDWIDTH:
        return ROWS_FOR_A_BANDWIDTH
    signals, rows = held.table()[:_LONGEST_WAIT, 1:], np.flatnonzero(held.complete[:_LONGEST_WAIT])
    noise = np.array([noise_level(column[:ROWS_FOR_A_BANDWIDTH]) for column in signals.T])
    moved = rows[(np.abs(signals[rows] - signals[rows[:1]]) > _MOVED * noise).any(axis=1)]
    wanted = moved[0] + ROWS_FOR_A_BANDWIDTH // 2 if moved.size else _LONGEST_WAIT
    return int(np.clip(wanted, ROWS_FOR_A_BANDWIDTH, _LONGEST_WAIT))

"""A fit that goes on as rows arrive."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..estimator import Estimator
from .data.record import Record
from .diagnosis import idle_inputs, parameter_estimates, value_warnings
from .models.parameters import Role
from .models.regression import Model
from .passes import Pass, run_pass
from .results.derived import Derived, Knowledge, derive
from .results.named_value import NamedValue
from .results.state import ModelState, check_causal, starting_state


@dataclass(frozen=True)
class Snapshot:
    """The estimates after one row. Their standard errors are those for white residuals."""

    time: float
    parameters: tuple[NamedValue, ...]
    derived: Derived
    restarted: bool
    rows_used: int
    rows_skipped: int


class Follower:
    """Gives, record by record, the values that `fit_record` would give for all the rows at once."""

    def __init__(
        self, model: Model, estimator: Estimator, saved: ModelState | None, every: int = 1
    ) -> None:
        check_causal(model)
        self.model, self.state, self.ok = model, saved, True
        self._estimator, self._every = estimator, every
        self._rows = self._used = self._skipped = 0
        self._shift: float | None = None
        self._latest: Pass | None = None

    def take(self, record: Record) -> list[Snapshot]:
        """Take in the next rows, and give the estimates after each `every`-th, and each restart."""
        before = starting_state(self.model, record, self.state)
        run = run_pass(self.model, self._aligned(record, before), self._estimator, before)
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
        regression, known = run.regression, run.identified[row]
        values, stderr = (x[row] * regression.scale for x in (run.theta, run.stderr))
        idle = idle_inputs(self.model, regression.record.input_names, run.state)
        reported = (x[regression.parameters.reported] for x in (values, stderr, known))
        parameters = parameter_estimates(run, idle, *reported, last_row=row == -1)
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

"""One pass of an estimator over a structure's regression."""

from __future__ import annotations

import contextlib
import contextvars
import itertools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...core.blocks import as_index, blocks
from ...core.errors import EstimationWarning, InputError
from ...drivers.sampled.fit import Fit, fit
from ...drivers.sampled.online import Online
from ...drivers.sampled.sandwich import CovType
from ...drivers.sampled.state import FitState
from ...estimator import Estimator
from ...fitting.arrays import Mask, Values
from ...fitting.dynamics import Dynamics
from ...fitting.least_squares import solve
from ...fitting.significance import SEARCHED, UNRESOLVED
from ...fitting.uncertainty import Covariance, Root, covariance, white_root
from ...models import Equation
from ...records.record import Record
from ..results.derived import Uncertainty
from ..results.prediction import Prediction
from ..results.state import ModelState

if TYPE_CHECKING:
    from .base import Structure
    from .regression import Regression, RegressionStructure

_SAME = 1e-3  # standard errors; an estimator that is nearer has reached least squares itself
# A second thread has a heap of its own, which adds half to the memory that a long record takes.
_MOST_ROWS_MEANWHILE = 250_000


class Course(NamedTuple):
    """The arrays of a `Fit` in some `rows` of a record, and how it ended there."""

    rows: slice
    state: FitState
    ok: bool
    theta: Float[np.ndarray, "rows q"]
    stderr: Float[np.ndarray, "rows q"]
    identified: Bool[np.ndarray, "rows q"]
    converged: Bool[np.ndarray, "rows q"]
    restarted: Mask
    determined: Bool[np.ndarray, "rows q"]


@dataclass(frozen=True, eq=False)
class Pass:
    """What an estimator made of a regression.

    Attributes:
        requested: The structure that the caller asked for. The regression may be its fallback's.
        last: Its course in the last block of rows, which for a short record is the only one.
        rows: The usable rows from the last restart on.
        resumed: Whether it went on from earlier rows.
        again: Runs the estimator anew.
    """

    requested: RegressionStructure
    regression: Regression
    last: Course
    restarted: Mask
    rows: Mask
    ok: bool
    resumed: bool
    state: ModelState
    again: Callable[[], Iterator[Course]]

    def courses(self) -> Iterator[Course]:
        """The course in every block. To keep those would take more memory than all else."""
        yield from itertools.islice(self.again(), len(blocks(len(self.rows))) - 1)
        yield self.last

    @cached_property
    def values(self) -> Values:
        """The last estimate, with least squares for what the rows leave open, so it can be run."""
        return self._completed * self.regression.scale

    @cached_property
    def prediction(self) -> Prediction:
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable free run gets a warning
            return self.regression.predict(self.values)

    @cached_property
    def dynamics(self) -> Dynamics | None:
        return self.regression.dynamics(self.values)

    @cached_property
    def bias(self) -> Values:
        return self.regression.bias(self.values, self.rows)

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of least squares, allowing for correlated residuals."""
        own, count = self.regression, self.state.rows_in_factor
        given = (x[as_index(self.rows)] for x in (own.regressor, own.target))
        return covariance(self.state.factor, count, *given, shared_error=own.trusts_first_output)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """How well the `values` are known, for the errors of what is derived from them."""
        # An estimator that forgets knows less than all the rows tell. The median passes over
        # what bounds or a restart's memory do to single parameters.
        white = np.linalg.norm(self.white_root, axis=1)
        known = np.isfinite(self.last.stderr[-1]) & (white > 0)
        forgetting = np.median(self.last.stderr[-1, known] / white[known]) if known.any() else 1.0
        root = max(forgetting, 1.0) * (self.covariance.root.T * self.regression.scale).T
        trials = len(self.regression.record.starts)
        duration = (self.state.last_time - self.state.first_time) / trials
        return Uncertainty(root, self.last.converged[-1], duration)

    @cached_property
    def strayed(self) -> bool:
        """Whether the estimator ended far from least squares, where it ought to have ended."""
        if self.requested.compensated:
            return False
        regressor, target = self.state.factor[:, :-1], self.state.factor[:, -1]
        distance = np.linalg.norm(regressor @ (self._completed - solve(regressor, target)))
        usual = np.linalg.norm(regressor @ self.white_root)
        return bool(distance > np.fmax(SEARCHED * usual, UNRESOLVED * np.linalg.norm(target)))

    @cached_property
    def white_root(self) -> Root:
        """A square root of the covariance of least squares, for white residuals."""
        return white_root(self.state.factor, self.state.rows_in_factor)

    @cached_property
    def _completed(self) -> Values:
        theta, unknown = np.nan_to_num(self.last.theta[-1]), ~self.last.determined[-1]
        regressor, target = self.state.factor[:, :-1], self.state.factor[:, -1]
        # Each estimate has its own rounding error. Harmless alone, together they can spoil the run
        # of a model whose columns nearly cancel.
        best, stderr = solve(regressor, target), np.linalg.norm(self.white_root, axis=1)
        if (np.abs(theta - best) <= _SAME * stderr)[~unknown].all():
            return best
        theta[unknown] += solve(regressor[:, unknown], target - regressor @ theta)
        return theta


def starting_state(structure: Structure, record: Record, saved: ModelState | None) -> ModelState:
    """The saved state if it suits this fit, or a new one if there is none."""
    clock = f"step {record.dt} s" if record.dt else "a time column" if record.timed else "no time"
    signature = f"{structure}; {list(record.input_names)} to {record.output_name!r}; {clock}"
    if record.unit_seconds != 1:  # or a later log, given without its unit, would pass as seconds
        signature += f" with a time unit of {record.unit_seconds:g} s"
    if record.trial is not None:
        signature += f"; {len(record.trials)} trials"
    if saved is None:
        return ModelState(signature, np.full((2, len(record.input_names)), np.nan))
    if not isinstance(saved, ModelState):
        raise InputError(f"state must be a fitted model's .state, not {type(saved).__name__}")
    if saved.signature != signature:
        raise InputError(f"the state is for the fit ({saved.signature}), not for ({signature})")
    return saved


def new_rows(record: Record, saved: ModelState, tell: Callable[[str], None]) -> Record:
    """The rows that the saved state has not taken. There must be some."""
    if not (new := saved.new_rows(record, tell, ended=True)):
        raise InputError(
            f"the saved state has reached {saved.last_time:.10g} s, and has taken all these rows"
        )
    if not new.clocked:
        saved.taken.check_new(new.table())
    return new


def adapted_while_compiling(
    structure: RegressionStructure, record: Record, estimator: Estimator, saved: ModelState | None
) -> RegressionStructure:
    """`structure.adapted`. Choosing a bandwidth takes seconds, and so does the estimator's step."""
    equation = structure.equation
    if equation is None or equation.bandwidth is not None or saved is not None:
        return structure.adapted(record, saved)
    with _meanwhile(structure.adapted, record, saved) as adapted:
        if structure.dynamic:  # the step is the same for any bandwidth
            with jax.enable_x64(True):
                Online(replace(estimator, model=replace(equation, bandwidth=1.0)))
        return adapted.result()


@contextlib.contextmanager
def _meanwhile(job: Callable[..., Any], *given: Any) -> Iterator[Future[Any]]:
    """Do a job in another thread, and wait for it at the end of the block."""
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(contextvars.copy_context().run, job, *given)


def run_pass(
    structure: RegressionStructure,
    record: Record,
    estimator: Estimator,
    before: ModelState,
    streamed: bool = False,
) -> Pass:
    """Run the estimator over the record's regression, from the state `before`.

    A `streamed` piece gets no report, so the estimator itself allows for correlated noise.
    """
    regression = structure.regress(record, before.memory)
    if streamed or len(record) > _MOST_ROWS_MEANWHILE:
        cov_type = "HAC" if streamed else "nonrobust"
        return _passed(structure, regression, record, estimator, before, cov_type)
    with _meanwhile(regression.prepare_report):
        return _passed(structure, regression, record, estimator, before, "nonrobust")


def _passed(
    structure: RegressionStructure,
    regression: Regression,
    record: Record,
    estimator: Estimator,
    before: ModelState,
    cov_type: CovType,
) -> Pass:
    state = before.estimator_state
    again = partial(_courses, regression, estimator, state, cov_type)
    after, restarted, first, ok, last = before, np.zeros(len(record), bool), 0, True, None
    for last in again():
        restarted[last.rows], ok = last.restarted, ok and last.ok
        if (restarts := np.flatnonzero(last.restarted)).size:
            first = last.rows.start + int(restarts[-1])
        equations = regression.equations(slice(max(first, last.rows.start), last.rows.stop))
        after = after.after(record.take(last.rows), equations, restarted=bool(restarts.size))
    assert last is not None
    after = replace(
        after, estimator_state=last.state, memory=regression.memory, equation=structure.equation
    )
    rows = regression.used.copy()
    rows[:first] = False
    return Pass(structure, regression, last, restarted, rows, ok, state is not None, after, again)


def _courses(
    regression: Regression, estimator: Estimator, state: FitState | None, cov_type: CovType
) -> Iterator[Course]:
    """Run the estimator over each block of rows in turn."""
    record, equation = regression.record, regression.structure.equation
    own_clocks = equation is not None and equation.form.has_time and record.trial is not None
    times, starts = record.times_by_trial if own_clocks else record.times, record.starts[1:]

    def fit_trials(rows: slice, equation: Equation, state: FitState | None) -> Iterator[Fit]:
        """Run the estimator behind the equation, whose filters start afresh with each trial."""
        chain = replace(estimator, model=equation)
        # With no state, `fit` would drop `from_rest` by itself if the rows contradicted it.
        fresh = Online(chain, cov_type=cov_type).state
        new = set(starts[(starts >= rows.start) & (starts < rows.stop)].tolist())
        for first, stop in itertools.pairwise(sorted({rows.start, *new, rows.stop})):
            if state and first in new:
                state = state.for_new_trial(chain, fresh, restart_clock=own_clocks)
            columns = record.output[first:stop], *record.inputs[first:stop].T
            signals = dict(zip(equation.signals, columns, strict=True))
            one = fit(chain, signals, ts=times[first:stop], state=state or fresh, cov_type=cov_type)
            state = one.state
            yield one

    for rows in blocks(len(record)):
        # The report has warnings of its own.
        quiet = warnings.catch_warnings(action="ignore", category=EstimationWarning)
        with jax.enable_x64(True), quiet:
            if equation is None:
                samples = regression.regressor[rows], regression.target[rows]
                fits = [fit(estimator, *samples, ts=times[rows], state=state, cov_type=cov_type)]
            else:
                fits = list(fit_trials(rows, equation, state))
        by_row = [np.concatenate([getattr(x, name) for x in fits]) for name in Course._fields[3:]]
        if by_row[0].shape[1:] != (unknowns := len(regression.parameters),):
            raise InputError(f"this model needs an estimator of all its {unknowns} unknowns")
        state = fits[-1].state
        yield Course(rows, state, bool(fits[-1].ok), *by_row)

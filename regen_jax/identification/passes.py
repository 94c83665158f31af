"""One pass of an estimator over a model's regression."""

import dataclasses
import itertools
import warnings
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..core.errors import EstimationWarning, InputError
from ..drivers.sampled.fit import Fit, fit
from ..drivers.sampled.loop import FitState, initial_state
from ..drivers.sampled.sandwich import CovType
from ..estimator import Estimator
from ..fitting.least_squares import solve
from ..fitting.uncertainty import Spread
from ..records.record import Record
from .results.state import ModelState
from .structures.regression import Model, Regression

_STRAYED = 4.0  # standard errors from least squares, as an RMS over the directions
_SAME = 1e-3  # standard errors
_ROUNDING = 1e-6  # of the target; the measure for data too clean to have a standard error


@dataclass(frozen=True, eq=False)
class Pass:
    regression: Regression
    theta: Float[np.ndarray, "rows q"]
    stderr: Float[np.ndarray, "rows q"]
    identified: Bool[np.ndarray, "rows q"]
    converged: Bool[np.ndarray, "rows q"]
    """Whether there is a value to give. Its column may still be no more than noise."""
    determined: Bool[np.ndarray, " q"]
    """Whether the rows settle each parameter, even if the estimator has not converged on it."""
    restarted: Bool[np.ndarray, " rows"]
    ok: bool
    state: ModelState

    @property
    def factor(self) -> Float[np.ndarray, "kept q+1"]:
        assert self.state.factor is not None
        return self.state.factor

    @cached_property
    def completed(self) -> Float[np.ndarray, " q"]:
        """The last estimate, with least squares for what the rows leave open, so it can be run."""
        theta, unknown = np.nan_to_num(self.theta[-1]), ~self.determined
        regressor, target = self.factor[:, :-1], self.factor[:, -1]
        # Each estimate has its own rounding error. Harmless alone, together they can spoil the run
        # of a model whose columns nearly cancel.
        best, stderr = solve(regressor, target), np.linalg.norm(self.spread.white, axis=1)
        if (np.abs(theta - best) <= _SAME * stderr)[~unknown].all():
            return best
        theta[unknown] += solve(regressor[:, unknown], target - regressor @ theta)
        return theta

    @cached_property
    def spread(self) -> Spread:
        rows = self.regression.used_since(self.restarted)
        return self.regression.spread(self.factor, self.state.rows_in_factor, rows)

    @cached_property
    def strayed(self) -> bool:
        """Whether the estimator ended far from least squares on the same rows."""
        regressor, target = self.factor[:, :-1], self.factor[:, -1]
        best = solve(regressor, target)
        distance = np.linalg.norm(regressor @ (self.completed - best))
        usual = np.linalg.norm(regressor @ self.spread.white)
        return bool(distance > np.fmax(_STRAYED * usual, _ROUNDING * np.linalg.norm(target)))


def run_pass(
    model: Model,
    record: Record,
    estimator: Estimator,
    before: ModelState,
    cov_type: CovType = "nonrobust",
) -> Pass:
    regression = model.regress(record, before.memory)
    samples, times = regression.samples(), record.times
    estimator, unknowns = model.completing(estimator, record), regression.regressor.shape[-1]
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # the report has its own
        if estimator.model is None:
            result = fit(
                estimator, *samples, ts=times, state=before.estimator_state, cov_type=cov_type
            )
        else:
            result = _by_trial(estimator, samples[0], record, before.estimator_state, cov_type)
    theta, stderr, identified, converged, restarted = (
        np.asarray(x)
        for x in (
            result.theta,
            result.stderr,
            result.identified,
            result.converged,
            result.restarted,
        )
    )
    if theta.shape != (len(record), unknowns):
        raise InputError(f"this model needs an estimator of all its {unknowns} unknowns")
    after = before.after(regression, result.state, restarted, estimator.model)
    determined = np.asarray(result.determined)[-1]
    return Pass(
        regression,
        theta,
        stderr,
        identified,
        converged,
        determined,
        restarted,
        bool(result.ok),
        after,
    )


def _by_trial(
    estimator: Estimator,
    signals: dict[str, np.ndarray],
    record: Record,
    state: FitState | None,
    cov_type: CovType,
) -> Fit:
    """`fit` for an estimator with a model, whose filters start afresh with each trial."""
    assert estimator.model is not None
    fresh = jax.device_get(_first_state(estimator, (1, len(signals)), np.dtype(float)))
    timed = estimator.model.form.has_time and record.trial is not None
    times, parts = record.table_by_trial()[:, 0] if timed else record.times, []
    for first, end in itertools.pairwise([*record.starts, len(record)]):
        if parts:
            last: FitState = parts[-1].state.with_model(fresh.estimator.model)
            state = dataclasses.replace(last, clock=fresh.clock) if timed else last
        own = {name: x[first:end] for name, x in signals.items()}
        parts.append(
            fit(estimator, own, ts=times[first:end], state=state or fresh, cov_type=cov_type)
        )
    by_row = "theta", "stderr", "identified", "determined", "converged", "restarted"
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in by_row}
    return dataclasses.replace(parts[-1], **joined)


_first_state = eqx.filter_jit(initial_state)

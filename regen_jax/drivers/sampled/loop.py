"""The loop over rows, and the rule for the first row of a stream.

A row stands for the interval that ends at it. The first has no row before it, so it lasts as long
as the second. If it comes alone it lasts no time, and is taken in again when the second comes.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...core.estimator import AbstractEstimator
from ...core.numerics import all_finite, is_traced, select
from ...core.regression import Rows
from ...records.columns import Numbers
from .clock import Clock, Timing, array_module
from .monitor import Doubts
from .state import FitState
from .step import Report, screened, take_row

if TYPE_CHECKING:
    from .stepper import Stepper


class Samples(NamedTuple):
    """Rows, with their times from the start of the stream."""

    regressor: Float[Numbers, "rows m q"]
    output: Float[Numbers, "rows m"]
    times: Float[Numbers, " rows"]


class Health(NamedTuple):
    """Whether a state is finite in the estimator's part and in all parts, and its `Doubts`."""

    estimator_finite: Any
    all_finite: Any
    doubts: Doubts

    @classmethod
    def of(cls, estimator: AbstractEstimator, state: FitState) -> "Health":
        finite = all_finite((state.estimator, state.gauge, state.clock))
        if state.monitor is None:
            return cls(finite, finite, Doubts(False, False, False, jnp.ones(1, state.dtype)))
        beside = all_finite((state.monitor, state.sandwich))
        doubts = Doubts.of(estimator, state.monitor, state.faults)
        # A drift makes the residuals correlated too, and the errors have grown for that already.
        left = doubts.widening / estimator.drift_widening(state.estimator)
        return cls(finite, finite & beside, doubts._replace(widening=jnp.maximum(left, 1)))


class Outcome(NamedTuple):
    """The last state and its health, the estimate after each row, and which rows were used."""

    state: FitState
    health: Health
    report: Report
    used: Bool[Numbers, " rows"]


class Scan(NamedTuple):
    """`take_row` in JAX's scan, for `jit`, `vmap` and `grad`. `Stepper` describes the methods."""

    estimator: AbstractEstimator
    fresh: FitState

    def usable(self, samples: Samples) -> Bool[Numbers, " rows"]:
        def check(psi: Any, w: Any, t: Any, begun: Any) -> Any:
            return screened(self.estimator, Rows(psi, w), t, begun)[1] & jnp.isfinite(t)

        first = jax.vmap(check, (0, 0, 0, None))(*samples, False)
        return jax.vmap(check)(*samples, jnp.cumsum(first) > 0)

    def take(self, state: FitState, samples: Samples, dt: Any, first_step: Any) -> Outcome:
        def step(state: FitState, one: Any) -> Any:
            row = Rows(one.regressor, one.output)
            return take_row(self.estimator, state, row, one.times, dt, first_step)

        state, (report, used) = jax.lax.scan(step, state, samples)
        return Outcome(state, Health.of(self.estimator, state), report, used)


def run_rows(
    loop: "Scan | Stepper", state: FitState | None, psi: Numbers, w: Numbers, timing: Timing
) -> Outcome:
    """Take in rows, from an earlier state or else from the start of a stream."""
    start, count = state or loop.fresh, len(w)
    if timing.dt is not None:
        xp = array_module(start.clock, timing)
        clock, dt = Clock(*map(xp.asarray, start.clock)), xp.asarray(timing.dt, start.dtype)
        times = clock.latest + dt * (xp.arange(count, dtype=dt.dtype) + clock.started)
        outcome = loop.take(start, Samples(psi, w, times), dt, 0.0)
        # A row that is passed over still takes its time.
        clock = outcome.state.clock._replace(started=xp.ones_like(dt), latest=times[-1])
        return outcome._replace(state=outcome.state.at(clock))

    start = start.at(start.clock.started_at(timing.origin))
    samples = Samples(psi, w, timing.elapsed)
    if not is_traced(start.clock) and start.clock.used.item() == 2:
        return loop.take(start, samples, 0.0, 0.0)
    if state is not None:
        start, samples = _with_lone_row_again(start, loop.fresh, samples)
    outcome = loop.take(start, samples, 0.0, _first_step(samples.times, loop.usable(samples)))
    report, used = jax.tree.map(lambda x: x[-count:], (outcome.report, outcome.used))
    return outcome._replace(report=report, used=used)


def _first_step(times: Float[Numbers, " rows"], usable: Bool[Numbers, " leading"]) -> Any:
    """The time from the first usable row to the second, or 0 if there are not two."""
    xp = array_module(times, usable)
    first = xp.argmax(usable)
    later = usable & (xp.arange(usable.size) > first)
    times = xp.where(usable, times[: usable.size], 0)
    return xp.where(later.any(), times[xp.argmax(later)] - times[first], 0)


def _with_lone_row_again(
    state: FitState, fresh: FitState, samples: Samples
) -> tuple[FitState, Samples]:
    """If the state has seen only one row, go back to the start and put that row first."""
    xp = array_module(state, samples)
    # A new trial may restart the clock, so that alone does not say whether there were rows before.
    lone = (xp.asarray(state.clock.used) == 1) & (state.rows_taken <= 1)
    if not is_traced(lone) and not lone:
        return state, samples
    again = fresh.at(state.clock._replace(used=fresh.clock.used))
    # Under a transformation a row is always added. With no time, it is passed over.
    row = state.row.regressor, state.row.output, xp.where(lone, state.clock.latest, xp.nan)
    rows = [xp.concatenate([xp.asarray(a)[None], b]) for a, b in zip(row, samples, strict=True)]
    return select(lone, again, state) if is_traced(lone) else again, Samples(*rows)

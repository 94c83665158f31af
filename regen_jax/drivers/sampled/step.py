"""Taking in one row: screen it, advance the estimator, and read the estimate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.estimator import AbstractEstimator
from ...core.numerics import Scalar, select, squarable, zeros_like
from ...core.regression import Estimate, Rows
from ...information.error_bars import with_error_bars
from .monitor import Monitor, noise_floor, watched
from .state import FitState, given_in


class Report(NamedTuple):
    """The estimate after a row, or after each of several. `Fit` describes the fields.

    The last three have a column for each of `FitState.observed`, and are None if that is empty.
    """

    theta: Float[Array, "*rows n"]
    stderr: Float[Array, "*rows n"]
    identified: Bool[Array, "*rows n"]
    determined: Bool[Array, "*rows n"]
    converged: Bool[Array, "*rows n"]
    restarted: Bool[Array, "*rows"]
    observed: Float[Array, "*rows k"] | None = None
    observed_stderr: Float[Array, "*rows k"] | None = None
    observed_identified: Bool[Array, "*rows k"] | None = None


def take_row(
    estimator: AbstractEstimator,
    state: FitState,
    row: Rows,
    t: Scalar,
    dt: Scalar,
    first_step: Scalar,
) -> tuple[FitState, tuple[Report, Bool[Array, ""]]]:
    """Give the state after a row, the estimate, and whether the row was used.

    A row lasts for `dt`. If that is 0 it lasts since the row before, and the first row of a stream
    for `first_step`.
    """
    row, usable = screened(estimator, row, t, begun=state.clock.used > 0)
    usable &= jnp.isfinite(t)
    t = jnp.where(usable, t, 0)
    since = jnp.where(state.clock.used > 0, t - state.clock.latest, first_step)
    dt = jnp.where(dt > 0, dt, since)
    step = functools.partial(stepped, estimator)
    after = jax.lax.cond(usable, step, lambda same, *_: same, state, row, t, dt)
    after, report = reported(estimator, state, after, usable, dt)
    return after, (report, usable)


def takes_missing_cells(estimator: AbstractEstimator) -> bool:
    return estimator.model is not None and estimator.model.takes_missing_cells


def screened(
    estimator: AbstractEstimator, row: Rows, t: Scalar, begun: Any = False
) -> tuple[Rows, Bool[Array, ""]]:
    """The row with zeros for each output that lacks a usable value, and whether any has one.

    A model that takes missing cells gets NaN in each. Once its stream has `begun` it even gets a
    row with no cell, since its states move on, and the last estimate of them would be stale.
    """
    cells, present = row.regressor, squarable(row.regressor)
    if takes_missing_cells(estimator):
        cells, whole = jnp.where(present, cells, jnp.nan), present.any(axis=1) | begun
    else:
        whole = present.all(axis=1)
    whole &= squarable(row.output)
    if estimator.model is not None:
        whole &= estimator.model.is_defined(t, cells[0])
    kept = Rows(jnp.where(whole[:, None], cells, 0), jnp.where(whole, row.output, 0))
    return kept, whole.any()


def stepped(
    estimator: AbstractEstimator, state: FitState, row: Rows, t: Scalar, dt: Scalar, gap: Any = None
) -> FitState:
    """Advance the estimator, the gauge and the clock by a usable row.

    Firmware gives the `gap` since the last row, as float cannot work it out from two late times.
    """
    given = given_in(estimator, row)
    if gap is None:
        own = estimator.step(t, dt, state.estimator, given)
    else:
        own = estimator.step_after_gap(t, dt, gap, state.estimator, given)
    if (over := estimator.has_started_over(own)) is not None:
        sums = {name: getattr(state, name) for name in ("gauge", "monitor", "sandwich")}
        state = dataclasses.replace(state, **select(over, zeros_like(sums), sums))
    gauge = state.gauge
    if gauge is not None:
        if estimator.restart_count(own) is not None:
            gauge = select(_restarted(estimator, state.estimator, own), zeros_like(gauge), gauge)
        gauge = gauge.added(jax.lax.stop_gradient(estimator.regression(t, own, given)))
    clock = state.clock._replace(latest=t, used=jnp.minimum(state.clock.used + 1, 2))
    count = None if state.count is None else state.count + 1
    return dataclasses.replace(state, estimator=own, gauge=gauge, row=row, clock=clock, count=count)


def _restarted(estimator: AbstractEstimator, before: Any, after: Any) -> Bool[Array, ""]:
    old, new = estimator.restart_count(before), estimator.restart_count(after)
    return jnp.zeros((), bool) if old is None or new is None else new > old


def reported(
    estimator: AbstractEstimator,
    before: FitState,
    after: FitState,
    usable: Array,
    dt: Scalar,
    watch: Callable[..., tuple[Monitor, Array]] = watched,
) -> tuple[FitState, Report]:
    """Read the estimate, and show it with its row to the monitor and the sandwich."""
    t, given = after.clock.latest, given_in(estimator, after.row)
    estimate: Any
    estimate, flags = estimator.read(t, after.estimator, given)
    restarted = _restarted(estimator, before.estimator, after.estimator)
    observed = _observed(estimate, after.observed, t.dtype)
    if after.monitor is None:
        theta, stderr, known = _as_given(t.dtype, *estimate)
        return after, Report(theta, stderr, known, known, known, restarted, *observed)
    faults = flags and jnp.stack([flags.disturbed, flags.not_at_rest]).astype(t.dtype)
    rows = estimator.regression(t, after.estimator, given)
    rows = select(usable, rows, zeros_like(rows))
    best: Any = estimate if after.gauge is None else after.gauge.solve()
    if best.identified is None:  # a user's law may give a standard error, and leave this out
        best = best._replace(identified=jnp.isfinite(best.stderr))
    monitor, excited = watch(after.monitor, rows, best, noise_floor(estimator, t.dtype))

    sandwich, widening = after.sandwich, 1.0
    if sandwich is not None:
        sandwich = select(usable, sandwich.added(estimator, rows, dt, estimate), sandwich)
        widening = sandwich.widening(estimator, estimate)
    nonlinearity, bounds = estimator.nonlinearity, estimator.bounds(estimate.theta)
    if after.gauge is None:
        estimate = best._replace(stderr=best.stderr * widening)
        determined = best.identified | jnp.isfinite(best.stderr)
    else:
        estimate, determined = with_error_bars(
            estimate.theta, after.gauge, nonlinearity, widening, bounds
        )
    theta, stderr, converged = estimate
    converged &= jnp.isfinite(theta) & jnp.isfinite(stderr)
    # Through a nonlinearity, a column does not belong to one parameter.
    pinned = bounds is not None and bounds.pinned
    identified = converged if nonlinearity else converged & (excited | pinned)
    after = dataclasses.replace(after, monitor=monitor, sandwich=sandwich, faults=faults)
    return after, Report(theta, stderr, identified, determined, converged, restarted, *observed)


def _as_given(dtype: Any, value: Any, stderr: Any, identified: Any) -> tuple[Array, Array, Array]:
    """An estimator's own values, errors and marks. One that has no error is not to be relied on."""
    value = jnp.asarray(value, dtype).reshape(-1)
    stderr = jnp.full_like(value, jnp.inf if stderr is None else jnp.ravel(stderr))
    finite = jnp.isfinite(value) & jnp.isfinite(stderr)
    return value, stderr, finite if identified is None else finite & (jnp.ravel(identified) > 0)


def _observed(estimate: Estimate, names: tuple[str, ...], dtype: Any) -> list[Array]:
    """What is observed, its errors and its marks, as three arrays, or none with no names."""
    parts = estimate.observed, estimate.observed_stderr, estimate.observed_identified
    each = [_as_given(dtype, *(part.get(name) for part in parts)) for name in names]
    return [jnp.concatenate(column) for column in zip(*each, strict=True)]

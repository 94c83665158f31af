"""The loop over samples, and the state that lets it go on later."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.errors import InputError
from ...core.knobs import cast_parts
from ...core.numerics import Scalar, all_finite, is_traced, select, squarable, zeros_like
from ...core.regression import Estimate, Rows
from ...core.stage import AbstractStage
from ...estimator import Estimator, Given, State, arguments, bounds_of, regression_of
from ...information import Triangle
from ...information.gauge import gauged
from ...models import Equation
from ...restart import Restarts
from .monitor import Doubts, Monitor, noise_floor, watched
from .sandwich import Sandwich


class Clock(NamedTuple):
    """Time in seconds from the first row.

    Attributes:
        origin: the first row's own time, as a sum of two floats so that float32 can hold a date.
        started: 1 once a row has had a time.
        latest: the time of the last row used or, with a constant step, of the last row.
        used: rows used, counted up to 2. The first one's length is known only from the second.
    """

    origin: Float[Array, " 2"]
    started: Scalar
    latest: Scalar
    used: Scalar


class FitState(eqx.Module):
    """Where an estimator has got to. Pass it as `state=`, or keep it with `save_state`.

    Its arrays are NumPy's or JAX's.

    Attributes:
        gauge: least squares on the same rows, for an estimator with no standard error of its own.
        row: the last row used. With a model, its signals stand in the regressor's place.
        monitor: what the residuals and the regressor's columns have been like.
        sandwich: the sums of `cov_type="HAC"`, or None.
        faults: behind a filter, 1 if the residuals are disturbed, and 1 if they contradict
            `from_rest`. Otherwise it is None.
        structure: the stages that it belongs to.
        names: the regressor's columns, if it was a DataFrame and there is no model.
    """

    estimator: State
    gauge: Triangle | None
    row: Rows
    clock: Clock
    monitor: Monitor
    sandwich: Sandwich | None
    faults: Float[Array, " 2"] | None
    structure: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def named(self, names: tuple[str, ...] | None) -> "FitState":
        """The loops take a state with no names, so that names never cause a recompilation."""
        return self if names == self.names else dataclasses.replace(self, names=names)

    def started_at(self, origin: Float[ArrayLike, " 2"]) -> "FitState":
        """With the clock started, unless no row has had a time yet."""
        xp: Any = jnp if is_traced(origin) else np
        known, dtype = xp.isfinite(origin).all(), self.clock.origin.dtype
        clock = self.clock._replace(origin=xp.where(known, origin, 0), started=known.astype(dtype))
        return dataclasses.replace(self, clock=clock)

    def with_sandwich(self, wanted: bool) -> "FitState":
        """A new one learns from the rows to come. One that would miss rows is dropped."""
        if wanted == (self.sandwich is not None):
            return self
        like = Rows(self.monitor.excitation.last, self.monitor.power)
        return dataclasses.replace(self, sandwich=Sandwich.empty(like) if wanted else None)

    def with_companion(self, wanted: bool) -> "FitState":
        """Bounds are knobs, and may come and go between calls. The gauge has seen the same rows."""
        own = self.estimator
        if wanted == (own.companion is not None):
            return self
        like = Rows(self.monitor.excitation.last, self.monitor.power)
        seen = self.gauge
        if own.compensation is not None:
            seen = jax.tree.map(lambda x: x[0, 0], own.compensation.sums.rows)
        companion = (seen or Triangle.empty(like)) if wanted else None
        return dataclasses.replace(self, estimator=own._replace(companion=companion))

    def doubts(self, estimator: Estimator) -> Doubts:
        """What the residuals so far say against this estimator's standard errors."""
        doubts, restart = Doubts.of(estimator, self.monitor, self.faults), estimator.restart
        if restart is None:
            return doubts
        # A drift makes the residuals correlated too, and the errors have grown for that already.
        left = doubts.widening / restart.widening(self.estimator.restart)
        return doubts._replace(widening=jnp.maximum(left, 1))

    def with_model(self, own: Any) -> "FitState":
        """With another state for the model's filters."""
        return dataclasses.replace(self, estimator=self.estimator._replace(model=own))

    def __repr__(self) -> str:
        counted = "parameters" if self.estimator.model is None else "signals"
        return f"FitState({self.structure}, {counted}={self.row.regressor.shape[-1]})"


class Report(NamedTuple):
    theta: Float[Array, "*rows n"]
    stderr: Float[Array, "*rows n"]
    identified: Bool[Array, "*rows n"]
    determined: Bool[Array, "*rows n"]
    converged: Bool[Array, "*rows n"]
    restarted: Bool[Array, "*rows"]


def split_time(t: Any, dtype: DTypeLike) -> Any:
    """Two numbers of this dtype whose sum is t."""
    xp: Any = jnp if is_traced(t) else np
    high = xp.asarray(t).astype(dtype)
    return xp.stack([high, (xp.asarray(t) - high).astype(dtype)])


def structure_of(part: Any) -> str:
    """The classes of the stages, without their knobs, which may change between calls."""
    if isinstance(part, Equation):
        text = "; ".join("".join(text.split()) for text in part.text)
        return f"Equation({text} for {' '.join(part.parameters)}{' from rest' * part.from_rest})"
    values = [getattr(part, field.name) for field in dataclasses.fields(part)]
    inner = [structure_of(value) for value in values if isinstance(value, AbstractStage | Restarts)]
    return type(part).__name__ + (f"({', '.join(inner)})" if inner else "")


def given_in(estimator: Estimator, row: Rows) -> Given:
    return row if estimator.model is None else row.regressor[0]


def initial_state(estimator: Estimator, shape: tuple[int, ...], dtype: DTypeLike) -> FitState:
    """For rows whose regressor has the shape (m, q)."""
    row = Rows.of(jnp.zeros(shape, dtype), jnp.zeros(shape[0], dtype))
    estimator, zero = cast_parts(estimator, dtype), jnp.zeros((), dtype)
    given = given_in(estimator, row)
    own = estimator.init(arguments(given)[0], sampled=True)
    has_stderr = estimator.output(zero, own, *arguments(given)).stderr is not None
    regression = regression_of(estimator, zero, own, given)
    gauge = None if has_stderr else Triangle.empty(regression)
    clock = Clock(jnp.zeros(2, dtype), zero, zero, zero)
    faults = None if own.compensation is None else jnp.zeros(2, dtype)
    return FitState(
        own, gauge, row, clock, Monitor.empty(regression), None, faults, structure_of(estimator)
    )


def check_state(state: Any, estimator: Estimator, outputs: int, q: int) -> None:
    if not isinstance(state, FitState):
        raise InputError(f"state must be an earlier result's .state, not {type(state).__name__}")
    if state.structure != (structure := structure_of(estimator)):
        raise InputError(f"the state is for another estimator: {state.structure}, not {structure}")
    if (shape := state.row.regressor.shape) != (outputs, q):
        raise InputError(
            f"the state is for {shape[-1]} parameters and {shape[-2]} output(s), "
            f"but these rows have {q} and {outputs}"
        )


def check_kept(state: FitState, fresh: FitState) -> None:
    if jax.tree.map(np.shape, fresh) != jax.tree.map(np.shape, state):
        raise InputError("the state is for another estimator, whose stages keep other things")


def run_rows(
    estimator: Estimator,
    state: FitState,
    rows: Rows,
    elapsed: Float[Array, " rows"] | None,
    dt: Scalar | None,
    resumed: bool,
) -> tuple[FitState, Report, Bool[Array, " rows"], Bool[Array, ""]]:
    """Take in rows, stacked on a first axis. Gives a report of each, which were used, and `ok`."""
    dtype = state.clock.latest.dtype
    estimator, rows = cast_parts((estimator, rows), dtype)
    fresh = initial_state(estimator, state.row.regressor.shape, dtype)
    fresh = fresh.with_sandwich(state.sandwich is not None)
    check_kept(state, fresh)
    count = len(rows.output)
    if elapsed is None:
        assert dt is not None
        ticks = jnp.arange(count, dtype=dtype) + state.clock.started
        times = state.clock.latest + dt * ticks
    else:
        times = elapsed
        if resumed:
            state, rows, times = _with_lone_row_again(state, fresh, rows, times)
    rows, used = jax.vmap(functools.partial(measured, estimator))(rows, times)
    used &= jnp.isfinite(times)
    first_step = _first_step(times, used) if dt is None else dt

    def take(before: FitState, given: tuple[Rows, Array, Array]) -> tuple[FitState, Report]:
        row, t, usable = given
        since = jnp.where(before.clock.used > 0, t - before.clock.latest, first_step)
        return taken(estimator, before, row, t, usable, since if dt is None else dt)

    latest = state.clock.latest
    state, report = jax.lax.scan(take, state, (rows, jnp.where(used, times, 0), used))
    ok = is_sound(state) & all_finite(report.theta)
    if elapsed is None:
        clock = state.clock._replace(started=jnp.ones((), dtype), latest=times[-1])
        return dataclasses.replace(state, clock=clock), report, used, ok
    return state, *jax.tree.map(lambda x: x[-count:], (report, used)), ok & _forwards(times, latest)


def is_sound(state: FitState) -> Bool[Array, ""]:
    return all_finite((state.estimator, state.gauge, state.row, state.clock))


def taken(
    estimator: Estimator, before: FitState, row: Rows, t: Scalar, usable: Array, dt: Scalar
) -> tuple[FitState, Report]:
    """After a row from `measured`."""
    step = functools.partial(stepped, estimator)
    after = jax.lax.cond(usable, step, lambda state, *_: state, before, row, t, dt)
    return reported(estimator, before, after, usable, dt)


def measured(estimator: Estimator, row: Rows, t: Scalar) -> tuple[Rows, Bool[Array, ""]]:
    """The row with zeros for each output that lacks a usable value, and whether any has one."""
    whole = squarable(row.regressor).all(axis=1) & squarable(row.output)
    if estimator.model is not None:
        whole &= estimator.model.is_defined(t, row.regressor[0])
    kept = Rows(jnp.where(whole[:, None], row.regressor, 0), jnp.where(whole, row.output, 0))
    return kept, whole.any()


def stepped(estimator: Estimator, state: FitState, row: Rows, t: Scalar, dt: Scalar) -> FitState:
    given = given_in(estimator, row)
    own = estimator.step(t, dt, state.estimator, *arguments(given))
    gauge = state.gauge
    if gauge is not None:
        if estimator.restart is not None:
            gauge = select(_restarted(state.estimator, own), zeros_like(gauge), gauge)
        gauge = gauge.added(jax.lax.stop_gradient(regression_of(estimator, t, own, given)))
    clock = state.clock._replace(latest=t, used=jnp.minimum(state.clock.used + 1, 2))
    return dataclasses.replace(state, estimator=own, gauge=gauge, row=row, clock=clock)


def _restarted(before: State, after: State) -> Bool[Array, ""]:
    if after.restart is None:
        return jnp.zeros((), bool)
    return after.restart.restarts > before.restart.restarts


def reported(
    estimator: Estimator,
    before: FitState,
    after: FitState,
    usable: Array,
    dt: Scalar,
    watch: Callable[..., tuple[Monitor, Array]] = watched,
) -> tuple[FitState, Report]:
    """Read the estimate, and show it with its row to the monitor and the sandwich."""
    t, given = after.clock.latest, given_in(estimator, after.row)
    estimate: Any
    estimate, reading = estimator._read(t, given, after.estimator)
    faults = reading and jnp.stack([reading.disturbed, reading.not_at_rest]).astype(t.dtype)
    rows = regression_of(estimator, t, after.estimator, given)
    rows = select(usable, rows, zeros_like(rows))
    best: Any = estimate if after.gauge is None else after.gauge.solve()
    best = best._replace(identified=_determined(best))
    monitor, excited = watch(after.monitor, rows, best, noise_floor(estimator, t.dtype))

    sandwich, widening = after.sandwich, 1.0
    if sandwich is not None:
        sandwich = select(usable, sandwich.added(estimator, rows, dt, estimate), sandwich)
        widening = sandwich.widening(estimator, estimate)
    nonlinearity = estimator.law.nonlinearity
    bounds = bounds_of(estimator, estimate.theta)
    if after.gauge is None:
        estimate = best._replace(stderr=best.stderr * widening)
        determined = best.identified | jnp.isfinite(best.stderr)
    else:
        estimate, determined = gauged(estimate.theta, after.gauge, nonlinearity, widening, bounds)
    theta, stderr, converged = estimate
    converged &= jnp.isfinite(theta) & jnp.isfinite(stderr)
    # Through a nonlinearity, a column does not belong to one parameter.
    pinned = bounds is not None and bounds.pinned
    identified = converged if nonlinearity else converged & (excited | pinned)
    restarted = _restarted(before.estimator, after.estimator)
    fields: Any = theta, stderr, identified, determined, converged, restarted
    return dataclasses.replace(after, monitor=monitor, sandwich=sandwich, faults=faults), Report(
        *fields
    )


def _determined(estimate: Estimate) -> Bool[Array, " n"]:
    """A user's law may give a standard error, and leave this out."""
    known = estimate.identified
    return jnp.isfinite(jnp.asarray(estimate.stderr)) if known is None else known


def _first_step(times: Float[Array, " rows"], used: Bool[Array, " rows"]) -> Scalar:
    """From the first row in use to the second, or 0 while there is only one."""
    first = jnp.argmax(used)
    later = used & (jnp.arange(used.size) > first)
    times = jnp.where(used, times, 0)
    return jnp.where(later.any(), times[jnp.argmax(later)] - times[first], 0)


def _with_lone_row_again(
    state: FitState, fresh: FitState, rows: Rows, times: Float[Array, " rows"]
) -> tuple[FitState, Rows, Float[Array, " rows+1"]]:
    """If only one row has been used, start again from it, now that its length can be known."""
    lone = state.clock.used == 1
    again = dataclasses.replace(fresh, clock=state.clock._replace(used=fresh.clock.used))
    first = (state.row, jnp.where(lone, state.clock.latest, jnp.nan))
    rows, times = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, (rows, times))
    return select(lone, again, state), rows, times


def _forwards(times: Float[Array, " rows"], reached: Scalar) -> Bool[Array, ""]:
    known = jax.lax.stop_gradient(jnp.where(jnp.isfinite(times), times, -jnp.inf))
    latest = jnp.maximum(jax.lax.cummax(known), reached)
    return ((known == latest) | (known == -jnp.inf)).all()

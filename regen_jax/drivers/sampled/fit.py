"""Estimating from sampled arrays."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.clock import check_forwards
from ...core.errors import InputError, warn
from ...core.knobs import cast_parts
from ...core.numerics import cast, is_traced, positive_number, precision
from ...core.regression import Rows
from ...core.stage import default_steps_halved
from ...estimator import SIGNALS_NEED_A_MODEL, Estimator, checked_estimator, needs_companion
from ...records.columns import (
    OVERFLOW,
    Numbers,
    as_samples,
    as_seconds,
    check_aligned,
    check_digits,
    is_too_large,
)
from ..summaries import estimate_lines
from .loop import FitState, Report, check_state, initial_state, run_rows, split_time
from .measured import check_clock, check_timed, signal_columns
from .monitor import Doubts, not_at_rest
from .sandwich import CovType, is_hac
from .stepper import Stepper, digest_for, in_jax_arrays

if TYPE_CHECKING:
    import pandas

# By what share of its size an estimate may change when the steps are halved.
_STEP_ERROR = 0.02


class Fit(eqx.Module):
    """The result of `fit`: the estimate after each row. Print it for the last.

    Attributes:
        theta: θ̂, of shape (rows, q), or (rows,) for a regressor of that shape.
        stderr: Its standard error, for the noise that `cov_type` says. It is infinite until the
            data determine the parameter. For an estimator with no standard error of its own, it
            comes from least squares run beside it, and is widened by the distance between the two.
        identified: The data have determined the parameter and θ̂ has reached it, so θ̂ ± stderr can
            be relied on. This is `converged`, but a column that looks like white noise, as from a
            dead sensor, counts only once the output has been seen to respond to it.
        determined: The rows fix a least-squares value of it, wherever the estimator is.
        converged: It is determined, and θ̂ is within five standard errors of least squares or,
            without noise, agrees to six digits.
        restarted: Whether the estimator started afresh at each row.
        rows_used: How many rows were taken in.
        rows_skipped: How many had no measurement that could be used, or no time.
        ok: False if a state is not finite, or if times that `jit` hides go backwards.
        state: Where the estimator has got to. Pass it to `fit` or `Online` to go on.
        names: The model's parameters, or else the regressor's columns if it was a DataFrame.
    """

    theta: Float[Array, "rows *q"]
    stderr: Float[Array, "rows *q"]
    identified: Bool[Array, "rows *q"]
    determined: Bool[Array, "rows *q"]
    converged: Bool[Array, "rows *q"]
    restarted: Bool[Array, " rows"]
    rows_used: Int[Array, ""]
    rows_skipped: Int[Array, ""]
    ok: Bool[Array, ""]
    state: FitState
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def to_frame(self) -> "pandas.DataFrame":
        """Tabulate the estimates.

        Returns:
            θ̂ after each row, under its `names`.
        """
        import pandas

        return pandas.DataFrame(np.asarray(self.theta), columns=self.names and list(self.names))

    def __repr__(self) -> str:
        if is_traced(self) or self.ok.ndim:
            return eqx.tree_pformat(self)
        head = f"Fit of {self.rows_used:,} rows ({self.rows_skipped:,} skipped)"
        last = self.theta[-1], self.stderr[-1], self.identified[-1]
        return "\n".join(
            [head + ("" if self.ok else ", FAILED"), *estimate_lines(*last, self.names)]
        )


def fit(
    estimator: Estimator,
    regressor: Any,
    output: Any = None,
    *,
    ts: Any = None,
    dt: Any = None,
    state: FitState | None = None,
    cov_type: CovType = None,
) -> Fit:
    """Run an estimator over samples of `output = regressor @ θ`, one row after another.

    The library's stages are stable here at any gain and step. This function works under `jax.jit`,
    `vmap` and `grad`. It computes in float64 unless all the data are in float32, or `state` is.
    Without `configure()`, the results are then NumPy arrays, which JAX would round; and under those
    transformations, JAX's own precision is the most that there can be.

    Args:
        estimator: From `preset`, or an `Estimator` of your own.
        regressor: An array or a DataFrame of shape (rows, q); (rows,) for one parameter; or (rows,
            m, q) for m outputs. For an estimator with a model, it is the measured signals by name,
            as a dictionary of arrays or a DataFrame, and there is no `output`.
        output: Of shape (rows,) or (rows, m). A measurement is passed over if it has a value that
            is NaN, masked, or near to overflow: beyond 1e151, or 1.8e16 in float32.
        ts: Each row's time, in seconds or as dates. A row stands for the interval that ends at it,
            and the first for one as long as the second's. Schedules count from the first row.
        dt: The constant step, in seconds or as a duration, in place of `ts`. With neither, a row is
            a second, unless the model has derivatives: it then needs one of them.
        state: An earlier result's `.state`, to go on from.
        cov_type: By default the standard errors are for white noise. If the residuals are plainly
            not white, there is a warning, and the errors of all the rows are widened by a
            rough factor. `"nonrobust"` gives only the warning. `"HAC"` allows for noise
            that is correlated or uneven, which it learns from the rows for which it has been
            given without a break.

    Returns:
        The estimate after each row, and the state at the end.

    Examples:
        >>> regressor = np.random.default_rng(0).normal(size=(200, 2))
        >>> result = rj.fit(rj.preset("robust"), regressor, regressor @ [2.0, -3.0], dt=0.1)
        >>> print(result.theta[-1].round(3), result.identified[-1])
        [ 2. -3.] [ True  True]
    """
    estimator = checked_estimator(estimator)
    psi, w, names = _columns(estimator, regressor, output, ts)
    if (model := estimator.model) is not None:
        check_timed(model, ts is not None or dt is not None, "ts or dt")
    if state is None:
        dtype = np.dtype(np.float32 if psi.dtype == w.dtype == np.float32 else np.float64)
        check_digits("the output", w, dtype)
    else:
        check_state(state, estimator, w[0].size, psi.shape[-1] if psi.ndim > 1 else 1)
        if names and state.names and names != state.names:
            raise InputError(f"the state is for the columns {state.names}, not {names}")
        dtype, names, state = state.clock.latest.dtype, names or state.names, state.named(None)
    given = estimator, psi, w, ts, dt, state
    if dtype.itemsize <= precision(None).itemsize:
        result = _fitted(*given, dtype, cov_type)
    else:
        result = _fitted_without_x64(given, state is not None, cov_type)
    if (shown := names if model is None else model.parameters) is None:
        return result
    return dataclasses.replace(result, state=result.state.named(names), names=shown)


def _fitted_without_x64(given: tuple[Any, ...], resumed: bool, cov_type: CovType) -> Fit:
    """In float64 all the same, unless a transformation is under way, which has JAX's precision."""
    if not is_traced(given, in_jax_arrays(0)):
        with jax.enable_x64(True):
            result = _fitted(*given, np.dtype(np.float64), cov_type)  # pyright: ignore[reportCallIssue]
        if not is_traced(result):  # a stage may close over a value that is traced
            return jax.device_get(result)
    if resumed:
        raise InputError(
            "the state is in float64, which jit, vmap and grad lack until you call "
            "regen_jax.configure()"
        )
    return _fitted(*given, np.dtype(np.float32), cov_type)  # pyright: ignore[reportCallIssue]


def _fitted(
    estimator: Estimator,
    psi: Numbers,
    w: Numbers,
    ts: Any,
    dt: Any,
    state: FitState | None,
    dtype: np.dtype,
    cov_type: CovType,
) -> Fit:
    """Run the estimator in this dtype, and warn of what should not be trusted."""
    count, outputs, scalar = len(psi), w[0].size, psi.ndim == 1
    elapsed, origin, step = _clock(ts, dt, count, state, dtype)
    if estimator.model is not None:
        check_clock(estimator.model, elapsed)
    psi, w = psi.reshape(count, outputs, 1 if scalar else psi.shape[-1]), w.reshape(count, outputs)
    job = _Job(
        cast_parts(estimator, dtype),
        psi,
        w,
        elapsed,
        origin,
        step,
        state,
        dtype,
        scalar,
        is_hac(cov_type),
        cov_type is None,
    )
    cache_key = job.cache_key()
    result, doubts = job.run(cache_key)
    if state is None and not is_traced(result) and doubts.not_at_rest:
        warn(f"{not_at_rest()}, so the initial conditions were estimated")
        job = job._replace(state=_away_from_rest(job))
        result, doubts = job.run(cache_key)
    if cache_key and not is_traced(result) and _strayed(result):
        with default_steps_halved():
            if (finer_key := job.cache_key()) != cache_key:
                _check_step(result, job.run(finer_key)[0])
    if not is_traced(result.ok) and not result.ok:
        warn(
            "the estimator's state is not finite, so the fit failed: rescale the data, or use "
            "the preset robust"
        )
    elif not is_traced(result, doubts) and (message := doubts.message(job.hac)):
        warn(message)
    return result


def _away_from_rest(job: "_Job") -> FitState:
    """A first state whose filters take the initial conditions for unknown, as after a restart."""
    state = initial_state(job.estimator, job.shape, job.dtype)
    own = state.estimator.model
    return state.with_model(own._replace(rates=own.rates - 1))


def _columns(
    estimator: Estimator, regressor: Any, output: Any, ts: Any
) -> tuple[Numbers, Numbers, tuple[str, ...] | None]:
    """The regressor, the output and the regressor's names. Signals go with an output of zeros."""
    if estimator.model is not None:
        signals = signal_columns(estimator.model, regressor, output)
        check_aligned("the signals and ts", [*estimator.model.chosen(regressor), ts])
        return signals, np.zeros(len(signals), signals.dtype), None
    if output is None:
        raise InputError(SIGNALS_NEED_A_MODEL)
    check_aligned("the regressor, the output and ts", [regressor, output, ts])
    names = tuple(map(str, regressor.columns)) if hasattr(regressor, "columns") else None
    return *as_samples(regressor, output), names


def _strayed(result: Fit) -> bool:
    """Whether it ended far from least squares. Only then is the step worth a second run."""
    determined, converged = np.asarray(result.determined)[-1], np.asarray(result.converged)[-1]
    return not result.ok or bool((determined & ~converged).any())


def _check_step(result: Fit, finer: Fit) -> None:
    theta, better = np.asarray(result.theta), np.asarray(finer.theta)
    with np.errstate(invalid="ignore", over="ignore"):
        differs = np.abs(theta[-1] - better[-1]) > _STEP_ERROR * np.abs(better).max(axis=0)
    finite_rows = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))).sum() for x in (theta, better)]
    if differs.any() or finite_rows[0] != finite_rows[1]:
        warn(
            "the samples are too far apart for a stage of your own, which takes one Runge–Kutta "
            "step for each: two shorter steps give another estimate. Lower its gains, or give it "
            "an exact or implicit `step`"
        )


def _clock(
    ts: Any, dt: Any, count: int, state: FitState | None, dtype: np.dtype
) -> tuple[Any, Any, Any]:
    """The rows' times and their origin, or else the constant step."""
    if ts is None:
        return None, None, dt if is_traced(dt) else positive_number("dt", 1.0 if dt is None else dt)
    if dt is not None:
        raise InputError("give ts or dt, not both")
    return *_since_origin(as_seconds(ts, count), state, dtype), None


def _since_origin(
    seconds: Float[Numbers, " rows"], state: FitState | None, dtype: np.dtype
) -> tuple[Float[Numbers, " rows"], Float[Numbers, " 2"]]:
    """The times from the first row ever, and that row's time. NumPy keeps a date's digits."""
    traced = is_traced(seconds, state)
    xp: Any = jnp if traced else np
    seconds = xp.asarray(seconds)
    origin = split_time(seconds[xp.argmax(xp.isfinite(seconds))], dtype)
    reached = np.nan
    if state is not None:
        started = xp.asarray(state.clock.started) > 0
        origin = xp.where(started, xp.asarray(state.clock.origin), origin)
        if not traced and started:
            # One rounding less, as the latest time is kept only in the state's precision.
            latest = np.asarray(state.clock.latest)
            reached = origin.sum(dtype=float) + float(latest - np.spacing(latest))
    if not is_traced(seconds):
        check_forwards(np.asarray(seconds), reached=reached)
    return (seconds - origin[0] - origin[1]).astype(dtype), origin


class _Job(NamedTuple):
    """The arguments of `fit`, checked.

    Attributes:
        scalar: the regressor had one axis.
        widens: the standard errors grow if the residuals are plainly not white.
    """

    estimator: Estimator
    regressor: Float[Numbers, "rows m q"]
    output: Float[Numbers, "rows m"]
    elapsed: Any
    origin: Any
    dt: Any
    state: FitState | None
    dtype: np.dtype
    scalar: bool
    hac: bool
    widens: bool

    def cache_key(self) -> str:
        return digest_for(self.estimator, self.shape, self.dtype, slopes=is_traced(self))

    @property
    def shape(self) -> Any:
        return self.regressor.shape[1:]

    def run(self, cache_key: str) -> tuple[Fit, Doubts]:
        """The result, and the monitor's doubts of its residuals."""
        debugging = jax.config.values["jax_disable_jit"] or jax.config.values["jax_debug_nans"]
        if not (is_traced(self) or debugging) and (
            stepper := Stepper.of(self.estimator, self.shape, self.dtype, self.hac, cache_key)
        ):
            return self._run_by(stepper)
        psi, w = (jnp.asarray(x, self.dtype) for x in (self.regressor, self.output))
        job = self._replace(regressor=psi, output=w, dt=cast(self.dt, self.dtype))
        return _run_in_jax(job, cache_key)

    def started(self, state: FitState) -> FitState:
        if self.state is not None or self.hac:
            state = state.with_sandwich(self.hac).with_companion(needs_companion(self.estimator))
        return state if self.origin is None else state.started_at(self.origin)

    def fields(
        self, state: FitState, report: Report, used: Numbers, ok: Any, doubts: Doubts
    ) -> list[Any]:
        """Those of a `Fit`."""
        if self.widens and (is_traced(doubts) or (doubts.widening > 1).any()):
            report = report._replace(stderr=report.stderr * doubts.widening)
        *each, restarted = report
        count, each = used.sum(), [x[:, 0] if self.scalar else x for x in each]
        return [*each, restarted, count, used.size - count, ok, state]

    def _run_by(self, stepper: Stepper) -> tuple[Fit, Doubts]:
        with np.errstate(over="ignore"):
            psi, w = (np.asarray(x, self.dtype) for x in (self.regressor, self.output))
        start = self.started(self.state or stepper.fresh)
        state, report, used, summary = stepper.run(start, psi, w, self.elapsed, self.dt)
        if not used.all() and is_too_large(psi[~used], w[~used]):
            warn(OVERFLOW)
        ok = summary.sound & np.isfinite(report.theta).all()
        *by_row, used, skipped, ok, state = self.fields(state, report, used, ok, summary.doubts)
        fields = *jax.device_put(by_row, may_alias=True), *in_jax_arrays((used, skipped, ok)), state
        return Fit(*fields), summary.doubts


@eqx.filter_jit
def _run_in_jax(job: _Job, cache_key: str) -> tuple[Fit, Doubts]:
    estimator, resumed = job.estimator, job.state is not None
    rows = Rows(jnp.asarray(job.regressor), jnp.asarray(job.output))
    start = job.started(job.state or initial_state(estimator, job.shape, job.dtype))
    state, *rest = run_rows(estimator, start, rows, job.elapsed, job.dt, resumed)
    doubts = state.doubts(estimator)
    return Fit(*job.fields(state, *rest, doubts)), doubts  # pyright: ignore[reportCallIssue, reportArgumentType]

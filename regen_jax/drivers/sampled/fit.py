"""Estimating from sampled arrays."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.errors import InputError, warn
from ...core.estimator import AbstractEstimator, checked_estimator
from ...core.knobs import cast_parts
from ...core.numerics import cast, is_traced, precision, squarable
from ...core.placement import exact_products, on_the_host
from ...core.stage import default_steps_halved
from ...records.columns import OVERFLOW, Numbers, check_digits, is_too_large
from ..summaries import estimate_lines, observed_lines
from .clock import Timing, array_module, goes_forwards, timing_of
from .loop import Outcome, Scan, run_rows
from .measured import CELL_TOO_LARGE, check_not_bunched, check_timed, checked_columns
from .monitor import Doubts, not_at_rest
from .sandwich import CovType, is_hac
from .state import FitState, check_state, initial_state, resumed
from .step import takes_missing_cells
from .stepper import digest_for, in_jax_arrays, stepper_for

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
        observed: An observer's estimate of each state, definition and output, by name, with one
            value a row. It is empty for other estimators, and so are the next two.
        observed_stderr: The standard error of each.
        observed_identified: Whether the sensors have revealed each.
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
    observed: dict[str, Float[Array, " rows"]] = eqx.field(default_factory=dict)
    observed_stderr: dict[str, Float[Array, " rows"]] = eqx.field(default_factory=dict)
    observed_identified: dict[str, Bool[Array, " rows"]] = eqx.field(default_factory=dict)

    def to_frame(self) -> "pandas.DataFrame":
        """Tabulate the estimates.

        Returns:
            θ̂ after each row, under its `names`, and then what is `observed`.
        """
        import pandas

        frame = pandas.DataFrame(np.asarray(self.theta), columns=self.names and list(self.names))
        observed = {name: np.asarray(self.observed[name]) for name in self.state.observed}
        return pandas.concat([frame, pandas.DataFrame(observed)], axis=1) if observed else frame

    def __repr__(self) -> str:
        if is_traced(self) or self.ok.ndim:
            return eqx.tree_pformat(self)
        head = f"Fit of {self.rows_used:,} rows ({self.rows_skipped:,} skipped)"
        head += "" if self.ok else ", FAILED"
        last = self.theta[-1], self.stderr[-1], self.identified[-1]
        observed = self.observed, self.observed_stderr, self.observed_identified
        states = observed_lines(*observed, self.state.observed)
        return "\n".join([head, *estimate_lines(*last, self.names), *states])


_LEAVES: Any = *[np.nan] * 10, None, *[np.nan] * 3
_FIT: Any = jax.tree.structure(Fit(*_LEAVES))
"""Makes a `Fit` several times sooner than its class does."""


def fit(
    estimator: AbstractEstimator,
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
            as a dictionary of arrays or a DataFrame, and there is no `output`. An observer
            takes a row in which some cells are missing, and predicts through one that has none.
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
            given without a break. An observer's errors are its own, and it refuses `"HAC"`.

    Returns:
        The estimate after each row, and the state at the end.

    Examples:
        >>> regressor = np.random.default_rng(0).normal(size=(200, 2))
        >>> result = rj.fit(rj.preset("robust"), regressor, regressor @ [2.0, -3.0], dt=0.1)
        >>> print(result.theta[-1].round(3), result.identified[-1])
        [ 2. -3.] [ True  True]
    """
    estimator, hac = checked_estimator(estimator), is_hac(cov_type)
    psi, w, names = checked_columns(estimator, regressor, output, ts)
    if (model := estimator.model) is not None:
        check_timed(model, ts is not None or dt is not None, "ts or dt")
    scalar, count, outputs = psi.ndim == 1, len(psi), w[0].size
    psi, w = psi.reshape(count, outputs, 1 if scalar else psi.shape[-1]), w.reshape(count, outputs)
    if state is None:
        dtype = np.dtype(np.float32 if psi.dtype == w.dtype == np.float32 else np.float64)
        check_digits("the output", w, dtype)
    else:
        check_state(state, estimator, (outputs, psi.shape[-1]))
        if names and state.names and names != state.names:
            raise InputError(f"the state is for the columns {state.names}, not {names}")
        dtype, names, state = state.dtype, names or state.names, state.named(None)

    def fitted(dtype: np.dtype) -> Fit:
        timing = timing_of(ts, dt, count, state and state.clock, dtype)
        if model is not None:
            check_not_bunched(model, timing.elapsed)
        own = cast_parts(estimator, dtype)
        given = own, psi, w, timing, state
        with on_the_host(given):
            return _checked_run(
                _Job(*given, dtype, scalar, hac, cov_type is None, is_traced(given))
            )

    if dtype.itemsize <= precision(None).itemsize:
        result = fitted(dtype)
    else:
        result = _without_x64(fitted, (estimator, psi, w, ts, dt, state), state is not None)
    if (shown := names if model is None else model.parameters) is None:
        return result
    return dataclasses.replace(result, state=result.state.named(names), names=shown)


def _without_x64(fitted: Callable[[np.dtype], Fit], given: Any, has_state: bool) -> Fit:
    """Fit in float64 though JAX is set to float32. Under a transformation, that cannot be done."""
    if not is_traced(given, in_jax_arrays(0)):
        with jax.enable_x64(True):
            result = fitted(np.dtype(np.float64))
        if not is_traced(result):  # a stage may close over a value that is traced
            return jax.device_get(result)
    if has_state:
        raise InputError(
            "the state is in float64, which jit, vmap and grad lack until you call "
            "regen_jax.configure()"
        )
    return fitted(np.dtype(np.float32))


class _Job(NamedTuple):
    """The arguments of `fit`, checked.

    Attributes:
        scalar: The regressor had one axis, and so will the results.
        widens: The standard errors grow if the residuals are plainly not white.
        traced: A transformation hides some of the values.
    """

    estimator: AbstractEstimator
    regressor: Float[Numbers, "rows m q"]
    output: Float[Numbers, "rows m"]
    timing: Timing
    state: FitState | None
    dtype: np.dtype
    scalar: bool
    hac: bool
    widens: bool
    traced: bool

    @property
    def shape(self) -> Any:
        return self.regressor.shape[1:]

    def digest(self) -> str:
        return digest_for(self.estimator, self.shape, self.dtype, slopes=self.traced)


def _checked_run(job: _Job) -> Fit:
    """Run the estimator and, if the result is known, warn of what should not be trusted."""
    digest = job.digest()
    result, doubts, ok = _run(job, digest)
    known = not is_traced(result.theta, doubts, ok)
    if known and job.state is None and doubts.not_at_rest:
        warn(f"{not_at_rest()}, so the initial conditions were estimated")
        start = initial_state(job.estimator, job.shape, job.dtype)
        own = job.estimator.away_from_rest(start.estimator)
        job = job._replace(state=dataclasses.replace(start, estimator=own))
        result, doubts, ok = _run(job, digest)
    if known and digest:
        _warn_if_step_matters(job, digest, result)
    if (known or not is_traced(ok)) and not ok:
        remedy = "check the system and its ranges" if result.observed else "use the 'robust' preset"
        warn(
            f"the estimator's state is not finite, so the fit failed: rescale the data, or {remedy}"
        )
    elif known and (message := doubts.message(job.hac)):
        warn(message)
    return result


def _run(job: _Job, digest: str) -> tuple[Fit, Doubts, Any]:
    """Run the estimator by the compiled step if all values are known, and else by JAX's scan.

    Last is the result's `ok`, in a form that need not wait for JAX.
    """
    settings: Any = jax.config
    known = not (job.traced or settings.jax_disable_jit or settings.jax_debug_nans)
    stepper = known and stepper_for(job.estimator, job.shape, job.dtype, job.hac, digest, in_c=True)
    if not stepper:
        psi, w = (jnp.asarray(x, job.dtype) for x in (job.regressor, job.output))
        timing = job.timing._replace(dt=cast(job.timing.dt, job.dtype))
        result, doubts = _run_in_jax(job._replace(regressor=psi, output=w, timing=timing), digest)
        return result, doubts, result.ok
    with np.errstate(over="ignore"):
        psi, w = (np.asarray(x, job.dtype) for x in (job.regressor, job.output))
    state = job.state and resumed(job.state, job.estimator, stepper.fresh)
    outcome = run_rows(stepper, state, psi, w, job.timing)
    if takes_missing_cells(job.estimator):
        if is_too_large(psi):
            warn(CELL_TOO_LARGE)
    elif not outcome.used.all() and is_too_large(psi[~outcome.used], w[~outcome.used]):
        warn(OVERFLOW)
    by_row, totals = _fields(job._replace(regressor=psi), outcome, True)
    by_row = jax.device_put(by_row, may_alias=True)
    fields = *by_row[:6], *in_jax_arrays(totals), outcome.state, *_by_name(outcome, by_row[6:])
    return _FIT.unflatten(fields), outcome.health.doubts, totals[-1]


@eqx.filter_jit
def _run_in_jax(job: _Job, digest: str) -> tuple[Fit, Doubts]:
    """Run the estimator by JAX's scan. `digest` keeps JAX from reusing a stale program."""
    loop = Scan(job.estimator, initial_state(job.estimator, job.shape, job.dtype, job.hac))
    state = job.state and resumed(job.state, job.estimator, loop.fresh)
    with exact_products():
        outcome = run_rows(loop, state, job.regressor, job.output, job.timing)
    times, reached = job.timing.elapsed, (state or loop.fresh).clock.latest
    by_row, totals = _fields(job, outcome, times is None or goes_forwards(times, reached))
    fields = *by_row[:6], *totals, outcome.state, *_by_name(outcome, by_row[6:])
    return _FIT.unflatten(fields), outcome.health.doubts


def _fields(job: _Job, outcome: Outcome, forwards: Any) -> tuple[Any, Any]:
    """The fields of a `Fit` that have a value for each row, and those for the whole record."""
    _, health, report, used = outcome
    widening = health.doubts.widening
    if job.widens and (is_traced(widening) or (widening > 1).any()):
        report = report._replace(stderr=report.stderr * widening)
    scalar = job.scalar and report.theta.shape[1] > 0
    by_row = [x[:, 0] if scalar else x for x in report[:5]] + [report.restarted]
    by_row += [list(x.T) for x in report[6:] if x is not None]
    if takes_missing_cells(job.estimator):  # it predicts through the rows that have no cell
        used = used & squarable(job.regressor).any(axis=(1, 2))
    finite = health.estimator_finite & array_module(report.theta).isfinite(report.theta).all()
    count = used.sum()
    return by_row, (count, used.size - count, finite & forwards)


def _by_name(outcome: Outcome, observed: list[Any]) -> list[dict[str, Any]]:
    """Name the columns of what is observed, of its errors and of its marks."""
    return [dict(zip(outcome.state.observed, x, strict=True)) for x in observed or [()] * 3]


def _warn_if_step_matters(job: _Job, digest: str, result: Fit) -> None:
    """Warn if two Runge–Kutta steps a row for a user's stage give another estimate than one."""
    determined, converged = np.asarray(result.determined)[-1], np.asarray(result.converged)[-1]
    if result.ok and not (determined & ~converged).any():
        return  # a second run is worth its time only if the first ends far from least squares
    with default_steps_halved():
        if (finer := job.digest()) == digest:
            return
        theta, better = np.asarray(result.theta), np.asarray(_run(job, finer)[0].theta)
    with np.errstate(invalid="ignore", over="ignore"):
        differs = np.abs(theta[-1] - better[-1]) > _STEP_ERROR * np.abs(better).max(axis=0)
    finite_rows = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))).sum() for x in (theta, better)]
    if differs.any() or finite_rows[0] != finite_rows[1]:
        warn(
            "the samples are too far apart for a stage of your own, which takes one Runge–Kutta "
            "step for each: two shorter steps give another estimate. Lower its gains, or give it "
            "an exact or implicit `step`"
        )

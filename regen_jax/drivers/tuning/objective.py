"""The loss of a batch of runs, and its gradient, on every device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.errors import InputError
from ...core.numerics import Scalar, all_finite, traceable, zeros_like
from ...estimator import Estimator
from ..digest import Digest
from ..fingerprint import traced_digest
from ..simulation.integration.settings import Settings
from ..simulation.integration.status import Status
from ..simulation.run import Run, run_system
from ..studies.compiling import call_program
from ..studies.devices import Layout, collected, map_runs
from ..studies.family import Family, drawn_system
from ..studies.keys import KeyData
from .coordinates import Shifts, shifted
from .losses import Loss

_SAVE_TIMES = 101
# In closed loop, the slope of a run's log loss is cut to this, or to thrice the batch's median.
_STEEPEST = 2.0


class Batch(NamedTuple):
    """`runs` problems from a family. With `cache_key`, a changed family recompiles."""

    family: Family
    runs: int
    loss: Loss
    settings: Settings
    layout: Layout
    cache_key: str
    closed_loop: bool = False


class Scores(NamedTuple):
    """One entry a run.

    Attributes:
        usable: the run finished, and its loss and gradient are finite.
        kinked: the loss had no finite slope in some of the run's values, and 0 was taken for it.
    """

    loss: Float[Array, " runs"]
    gradient: Shifts | None
    status: Int[Array, " runs"]
    usable: Bool[Array, " runs"]
    kinked: Bool[Array, " runs"]
    suggested_dt: Float[Array, " runs"]


class Score(NamedTuple):
    """The loss and the gradient of a batch, how many runs are not in them, and each run's part."""

    loss: np.floating
    gradient: Shifts | None
    failed: int
    each: Scores


def batch_score(
    estimator: Estimator,
    shifts: Shifts,
    key: KeyData,
    batch: Batch,
    slope: bool,
    program: Batch | None = None,
) -> Score:
    """With `program`, by the one program that scores that batch with a gradient or without."""
    given = estimator, shifts, key
    if program is None:
        parts = [call_program(score, *given, batch, slope)]
    else:
        firsts = np.arange(0, batch.runs, program.layout.size, dtype=np.int32)
        parts = [call_program(score, *given, program, np.array(slope), np.array(x)) for x in firsts]
    each = jax.tree.map(lambda *x: np.concatenate(x)[: batch.runs], *collected(parts))
    each = each if slope else each._replace(gradient=None)
    usable = np.asarray(each.usable)
    weights = batch.loss.weights(np.asarray(each.loss)[usable])

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.moveaxis(values[usable], 0, -1) * weights).sum(axis=-1)

    loss: Any = mean(np.asarray(each.loss)) if usable.any() else each.loss.dtype.type(np.nan)
    gradient = _tamed(each, usable) if batch.closed_loop and usable.any() else each.gradient
    return Score(loss, jax.tree.map(mean, gradient), int((~usable).sum()), each)


def _tamed(each: Scores, usable: Bool[np.ndarray, " runs"]) -> Any:
    """While early estimates leap about, a few runs get huge slopes that say nothing of the mean."""
    if not each.gradient:
        return each.gradient
    slopes = [np.reshape(x, (len(usable), -1)) for x in each.gradient.values()]
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(np.hstack(slopes).astype(float), axis=1) / np.abs(each.loss)
        limit = max(_STEEPEST, 3 * np.median(np.nan_to_num(steepness[usable])))
        scale = np.where(steepness > limit, limit / steepness, 1).astype(each.loss.dtype)
        return {path: (np.asarray(x).T * scale).T for path, x in each.gradient.items()}


@eqx.filter_jit
def score(
    estimator: Estimator,
    shifts: Shifts,
    key: KeyData,
    batch: Batch,
    slope: bool | Bool[Array | np.ndarray, ""],
    first: int | Int[Array | np.ndarray, ""] = 0,
) -> Scores:
    """Each run has its own gradient, because masking a diverged run's loss would leave a NaN.

    If `slope` is an array, one program serves both cases, and the gradient is 0 without it.
    """

    def one_run(shared: Any, index: Array) -> Scores:
        estimator, shifts, family, key, slope = shared

        def value_of(shifts: Shifts, kinks: Scalar) -> tuple[Scalar, tuple[Array, Array]]:
            run = _run(*shifted(estimator, family, shifts), key, index, batch.settings, batch.loss)
            theta, stderr = (_finite_slopes(x, kinks) for x in (run.theta, run.stderr))
            run = eqx.tree_at(lambda run: (run.theta, run.stderr), run, (theta, stderr))
            return _value(batch.loss.of_run, run), (run.status, run.suggested_dt)

        kinks, gradient = jnp.zeros((), batch.settings.dtype), None
        if slope is False:
            value, (status, shorter) = value_of(shifts, kinks)
        else:
            value, pull, (status, shorter) = jax.vjp(value_of, shifts, kinks, has_aux=True)
            none = zeros_like((shifts, kinks))
            gradient, kinks = jax.lax.cond(slope, pull, lambda _: none, jnp.ones_like(value))
        usable = (status == Status.OK.value) & all_finite((value, gradient))
        return Scores(value, gradient, status, usable, kinks > 0, shorter)

    shared = estimator, shifts, batch.family, key, slope
    return map_runs(batch.layout, one_run, shared, jnp.asarray(first, jnp.int32))[0]


def loss_digest(
    estimator: Estimator, family: Family, key: KeyData, settings: Settings, loss: Loss
) -> Digest:
    """Of a loss, which may be the user's."""
    if not loss.is_users:
        return Digest(loss)
    run = eqx.filter_eval_shape(lambda: _run(estimator, family, key, jnp.int32(0), settings, loss))
    run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), run)
    return traced_digest(lambda run: _value(loss.of_run, run), run, slopes=True)


def _run(
    estimator: Estimator, family: Family, key: KeyData, index: Array, settings: Settings, loss: Loss
) -> Run:
    ts = jnp.linspace(0, settings.t1, _SAVE_TIMES, dtype=settings.dtype) if loss.over_time else None
    return run_system(drawn_system(estimator, family, key, index, settings), settings, ts)


def _value(of_run: Callable[[Run], Scalar], run: Run) -> Scalar:
    with traceable("the loss"):
        value = jnp.asarray(of_run(run), run.ts.dtype)
    if value.shape:
        raise InputError(f"the loss must give one number a run, not shape {value.shape}")
    return value


@jax.custom_vjp
def _finite_slopes(values: Array, kinks: Scalar) -> Array:
    """`values`. A slope in them that is not finite becomes 0, and is counted in that of `kinks`.

    A norm or a square root of 0 has such a slope, and it is at its minimum there.
    """
    return values


def _cleaned(_: None, slopes: Array) -> tuple[Array, Scalar]:
    finite = jnp.isfinite(slopes)
    return jnp.where(finite, slopes, 0), (~finite).sum(dtype=slopes.dtype)


_finite_slopes.defvjp(lambda values, kinks: (values, None), _cleaned)

"""The loss of a batch of runs, and its gradient, on every device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.numerics import Scalar, all_finite, traceable, zeros_like
from ..digest import Digest, traced_digest
from ..simulation.integration.settings import Settings
from ..simulation.integration.status import Status
from ..simulation.run import Run, run_system
from ..studies.cluster import to_every_host
from ..studies.devices import Layout, call_program, map_runs
from ..studies.family import Family, KeyData, drawn_system
from .coordinates import Shifts, shifted
from .losses import Loss

_SAVE_TIMES = 101
# In closed loop, the gradient of a run's log loss is clipped to this norm, or to three times the
# batch's median if that is more.
_STEEPEST = 2.0


class Batch(NamedTuple):
    """What to score: `runs` problems from a family. A new `cache_key` makes JAX compile again."""

    family: Family
    runs: int
    loss: Loss
    settings: Settings
    layout: Layout
    cache_key: str
    closed_loop: bool = False


class Scores(NamedTuple):
    """The loss and the gradient of each run in a batch.

    Attributes:
        usable: Whether the run finished, with a finite loss and gradient.
        kinked: Whether the loss had no finite slope in some of the run's values, and 0 was taken.
    """

    loss: Float[Array, " runs"]
    gradient: Shifts | None
    status: Int[Array, " runs"]
    usable: Bool[Array, " runs"]
    kinked: Bool[Array, " runs"]
    suggested_dt: Float[Array, " runs"]


class Score(NamedTuple):
    """A batch's loss and gradient, the number of runs left out of them, and each run's own."""

    loss: np.floating
    gradient: Shifts | None
    failed: int
    each: Scores


def batch_score(
    estimator: AbstractEstimator,
    shifts: Shifts,
    key: KeyData,
    batch: Batch,
    slope: bool,
    program: Batch | None = None,
) -> Score:
    """Average the loss, and with `slope` its gradient, over the usable runs of a batch.

    With `program`, the runs are scored in pieces by what is compiled for that other batch.
    """
    given = estimator, shifts, key
    if program is None:
        parts = [call_program(score, *given, batch, slope)]
    else:
        firsts = np.arange(0, batch.runs, program.layout.size, dtype=np.int32)
        parts = [call_program(score, *given, program, np.array(slope), np.array(x)) for x in firsts]
    each = jax.tree.map(lambda *x: np.concatenate(x)[: batch.runs], *to_every_host(parts))
    each = each if slope else each._replace(gradient=None)
    usable = np.asarray(each.usable)
    weights = batch.loss.weights(np.asarray(each.loss)[usable])

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.moveaxis(values[usable], 0, -1) * weights).sum(axis=-1)

    loss: Any = mean(np.asarray(each.loss)) if usable.any() else each.loss.dtype.type(np.nan)
    gradient = _clipped(each, usable) if batch.closed_loop and usable.any() else each.gradient
    return Score(loss, jax.tree.map(mean, gradient), int((~usable).sum()), each)


def _clipped(each: Scores, usable: Bool[np.ndarray, " runs"]) -> Any:
    """Clip the gradient of each run.

    In closed loop, while early estimates leap about, a few runs get huge gradients that say
    nothing of the mean.
    """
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
    estimator: AbstractEstimator,
    shifts: Shifts,
    key: KeyData,
    batch: Batch,
    slope: bool | Bool[Array | np.ndarray, ""],
    first: int | Int[Array | np.ndarray, ""] = 0,
) -> Scores:
    """Score one chunk of runs, from run `first`, on every device.

    Each run has its own gradient, because masking a diverged run's loss would leave a NaN. If
    `slope` is an array, one program serves both its values, and gives a gradient of 0 for False.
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
    estimator: AbstractEstimator, family: Family, key: KeyData, settings: Settings, loss: Loss
) -> Digest:
    """Digest a loss, by tracing it if it is the user's function."""
    if not loss.is_users:
        return Digest(loss)
    run = eqx.filter_eval_shape(lambda: _run(estimator, family, key, jnp.int32(0), settings, loss))
    run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), run)
    return traced_digest(lambda run: _value(loss.of_run, run), run, slopes=True)


def _run(
    estimator: AbstractEstimator,
    family: Family,
    key: KeyData,
    index: Array,
    settings: Settings,
    loss: Loss,
) -> Run:
    """Simulate one run, and keep the times that the loss reads."""
    ts = jnp.linspace(0, settings.t1, _SAVE_TIMES, dtype=settings.dtype) if loss.over_time else None
    return run_system(drawn_system(estimator, family, key, index, settings), settings, ts)


def _value(of_run: Callable[[Run], Scalar], run: Run) -> Scalar:
    """The loss of a run, checked to be one number."""
    with traceable("the loss"):
        value = jnp.asarray(of_run(run), run.ts.dtype)
    if value.shape:
        raise InputError(f"the loss must give one number a run, not shape {value.shape}")
    return value


@jax.custom_vjp
def _finite_slopes(values: Array, kinks: Scalar) -> Array:
    """Return `values`, and in the backward pass set their non-finite derivatives to 0.

    A norm or a square root of 0 has such a derivative, and is at its minimum there. The derivative
    with respect to `kinks` is the number that were set.
    """
    return values


def _finite_slopes_backward(_: None, slopes: Array) -> tuple[Array, Scalar]:
    finite = jnp.isfinite(slopes)
    return jnp.where(finite, slopes, 0), (~finite).sum(dtype=slopes.dtype)


_finite_slopes.defvjp(lambda values, kinks: (values, None), _finite_slopes_backward)

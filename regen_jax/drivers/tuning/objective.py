"""The loss of a batch of runs, and its gradient, on every device."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.numerics import Scalar, all_finite, as_key, zeros_like
from ..digest import Digest, traced_digest
from ..program import Program
from ..simulation.integration.fixed import BLOCK
from ..simulation.integration.status import Status
from ..simulation.run import Run, run_system
from ..studies.chunks import map_runs
from ..studies.devices import Layout
from ..studies.ensemble import Ensemble
from ..studies.exchange import to_every_host
from ..studies.family import key_data
from .coordinates import Shifts, shifted
from .losses import Loss

_SAVE_TIMES = 101
# In closed loop, the gradient of a run's log loss is clipped to this norm, or to three times the
# batch's median if that is more.
_STEEPEST = 2.0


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

    def cause(self) -> str:
        """Say why runs were unusable."""
        if (self.suggested_dt > 0).any():
            return f"the step is too coarse for them; try dt={np.nanmin(self.suggested_dt):.3g}"
        if (failures := self.status[self.status != Status.OK]).size:
            return Status(np.bincount(failures).argmax()).explained()
        finish = "the runs themselves finish"
        if not np.isfinite(self.loss).all():
            return f"{finish}, but the loss is not finite"
        return f"{finish}, but their gradient is not finite, as that of sqrt is at 0"


class Score(NamedTuple):
    """A batch's loss and gradient, the number of runs left out of them, and each run's own."""

    loss: np.floating
    gradient: Shifts | None
    failed: int
    each: Scores


@dataclasses.dataclass
class Batch:
    """How to score knobs: on so many runs of an ensemble.

    Attributes:
        slope: Whether the gradient is wanted too.
        shared: The layout of one program that serves both training and validation, if there is
            one. It scores a larger batch in pieces.
        closed_loop: Whether the problems are plants with a controller.
    """

    ensemble: Ensemble
    loss: Loss
    runs: int
    layout: Layout
    slope: bool = False
    shared: Layout | None = None
    closed_loop: bool = False


def batch_score(batch: Batch, shifts: Shifts, number: int = 0, verify: bool = True) -> Score:
    """Average the loss and the gradient over the usable runs of the batch with this number.

    With `verify`, a run whose step is in doubt moves `batch` on to a program that checks it.
    """
    key = key_data(jax.random.fold_in(as_key(batch.ensemble.key), number))
    given = batch.ensemble._replace(key=key), shifts, batch.loss
    layout, slope = (
        batch.shared or batch.layout,
        np.array(batch.slope) if batch.shared else batch.slope,
    )
    spans = (np.array([x, batch.runs], np.int32) for x in range(0, batch.runs, layout.size))
    parts = [score(*given, layout, slope, span) for span in spans]
    each = jax.tree.map(lambda *x: np.concatenate(x)[: batch.runs], *to_every_host(parts))
    if verify and not batch.ensemble.settings.verifies and (each.suggested_dt > 0).any():
        batch.ensemble, batch.shared = batch.ensemble.verifying(), None
        return batch_score(batch, shifts, number)
    usable, weights = each.usable, batch.loss.weights(each.loss[each.usable])

    def mean(values: np.ndarray) -> Any:
        return (np.moveaxis(values[usable], 0, -1) * weights).sum(axis=-1)

    loss = mean(each.loss) if usable.any() else each.loss.dtype.type(np.nan)
    gradient = _clipped(each) if batch.closed_loop and usable.any() else each.gradient
    return Score(loss, jax.tree.map(mean, gradient), int((~usable).sum()), each)


def _clipped(each: Any) -> dict[str, np.ndarray]:
    """Clip the gradient of each run.

    In closed loop, while early estimates leap about, a few runs get huge gradients that say
    nothing of the mean.
    """
    slopes = [np.reshape(x, (len(each.loss), -1)) for x in each.gradient.values()]
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(np.hstack(slopes).astype(float), axis=1) / np.abs(each.loss)
        limit = max(_STEEPEST, 3 * np.median(np.nan_to_num(steepness[each.usable])))
        scale = np.where(steepness > limit, limit / steepness, 1).astype(each.loss.dtype)
        return {path: (np.asarray(x).T * scale).T for path, x in each.gradient.items()}


def score(
    ensemble: Ensemble, shifts: Shifts, loss: Loss, layout: Layout, slope: Any, span: Any
) -> Scores:
    """Score one chunk of runs, from run span[0]. Runs from span[1] on are only padding.

    If `slope` is an array, one program serves both its values, and gives a gradient of 0 for False.
    """
    program = Program(_one_run, (ensemble, shifts, loss, slope), ensemble.settings.dtype)
    return map_runs(program, layout, span)[0]


def _one_run(shared: tuple[Ensemble, Shifts, Loss, Any], index: Array) -> Scores:
    """Each run has its own gradient, because masking a diverged run's loss would leave a NaN."""
    ensemble, shifts, loss, slope = shared

    def value_of(shifts: Shifts, kinks: Scalar) -> tuple[Scalar, tuple[Array, Array]]:
        run = _run(shifted(ensemble, shifts), index, loss)
        read = {x: getattr(run, x) for x in ("theta", "stderr", "observed", "observed_stderr")}
        run = dataclasses.replace(run, **jax.tree.map(lambda x: _finite_slopes(x, kinks), read))
        return loss.value(run), (run.status, run.suggested_dt)

    kinks, gradient = jnp.zeros((), ensemble.settings.dtype), None
    if slope is False:
        value, (status, shorter) = value_of(shifts, kinks)
    else:
        value, pull, (status, shorter) = jax.vjp(value_of, shifts, kinks, has_aux=True)
        none = zeros_like((shifts, kinks))
        gradient, kinks = jax.lax.cond(slope, pull, lambda _: none, jnp.ones_like(value))
    usable = (status == Status.OK.value) & all_finite((value, gradient))
    return Scores(value, gradient, status, usable, kinks > 0, shorter)


def gradient_bytes(ensemble: Ensemble) -> int:
    """About how much memory the gradient of one run takes."""
    blocks = ensemble.settings.grid_steps() // BLOCK if ensemble.settings.dt else 0
    return ensemble.stored_bytes(BLOCK + blocks)


def loss_digest(ensemble: Ensemble, loss: Loss) -> Digest:
    """Digest a loss, by tracing it if it is the user's function."""
    if not loss.is_users:
        return Digest(loss)
    run = eqx.filter_eval_shape(lambda: _run(ensemble, jnp.int32(0), loss))
    run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), run)
    return traced_digest(loss.value, run, slopes=True)


def _run(ensemble: Ensemble, index: Array, loss: Loss) -> Run:
    """Simulate one run, and keep the times that the loss reads."""
    settings = ensemble.settings
    ts = jnp.linspace(0, settings.t1, _SAVE_TIMES, dtype=settings.dtype) if loss.over_time else None
    return run_system(ensemble.system(index), settings, ts)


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

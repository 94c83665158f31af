"""The loss of a batch of runs, and its gradient, on every device."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..errors import InputError
from ..estimator import Estimator
from ..numerics import Scalar, all_finite, traceable
from .coordinates import Shifts, shifted
from .devices import Layout, map_runs
from .family import Family, KeyData, drawn_system
from .losses import Loss
from .run import run_system
from .settings import Settings

_SAVE_TIMES = 101


class Batch(NamedTuple):
    """`runs` problems from a family. `code` is its digest, so that a changed one recompiles."""

    family: Family
    runs: int
    loss: Loss
    settings: Settings
    layout: Layout
    code: str


class Score(NamedTuple):
    loss: Scalar
    failed: Int[Array, ""]
    gradient: Shifts | None


@eqx.filter_jit
def score(estimator: Estimator, shifts: Shifts, key: KeyData, batch: Batch, slope: bool) -> Score:
    """Each run has its own gradient, because masking a diverged run's loss would leave a NaN."""
    settings, loss = batch.settings, batch.loss
    ts = jnp.linspace(0, settings.t1, _SAVE_TIMES, dtype=settings.dtype) if loss.over_time else None

    def one_run(shared: Any, index: Array) -> tuple[Array, Array, Shifts | None]:
        estimator, shifts, family, key = shared

        def value_of(shifts: Shifts) -> tuple[Scalar, Array]:
            system = drawn_system(shifted(estimator, shifts), family, key, index, settings)
            run = run_system(system, settings, ts)
            with traceable("the loss"):
                value = jnp.asarray(loss.of_run(run), settings.dtype)
            if value.shape:
                raise InputError(f"the loss must give one number a run, not shape {value.shape}")
            return value, run.ok

        if slope:
            (value, ok), gradient = jax.value_and_grad(value_of, has_aux=True)(shifts)
        else:
            (value, ok), gradient = value_of(shifts), None
        return value, ok & all_finite((value, gradient)), gradient

    shared = estimator, shifts, batch.family, key
    results, _ = map_runs(batch.layout, one_run, shared, jnp.zeros((), jnp.int32))
    values, usable, gradients = jax.tree.map(lambda x: x[: batch.runs], results)
    weights = loss.weights(values, usable)

    def mean(each: Array) -> Array:
        return (jnp.where(usable, jnp.moveaxis(each, 0, -1), 0) * weights).sum(axis=-1)

    total = jnp.where(usable.any(), mean(values), jnp.nan)
    return Score(total, (~usable).sum(), jax.tree.map(mean, gradients))

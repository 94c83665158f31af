"""A `vmap` for XLA: on a GPU with loops as kernels, and on a CPU with no batch for LAPACK."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from ..core.numerics import Tree
from .cuda import with_loops_as_kernels
from .jaxprs import pruned
from .lapack import hides_large_batch, without_batched_calls
from .switch import rewrites_are_on


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def batched(one_run: Callable[[Any], Tree]) -> Callable[[Any], Tree]:
    """`jax.vmap(one_run)`. Differentiate inside it, and not through it."""

    def all_runs(batch: Any) -> Tree:
        if not (on_cpu() or rewrites_are_on()):
            return jax.vmap(one_run)(batch)
        closed, shapes = jax.make_jaxpr(one_run, return_shape=True)(jax.tree.map(_of_one, batch))
        closed = closed.replace(jaxpr=pruned(closed.jaxpr), consts=closed.consts)
        leaves = jax.tree.leaves(batch)
        if on_cpu():
            results = _together(closed, leaves)
        else:
            results = jax.vmap(core.jaxpr_as_fun(with_loops_as_kernels(closed)))(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return all_runs


def _of_one(batch: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of one run's part of an array."""
    aval = jax.typeof(batch)
    return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype, weak_type=aval.weak_type)


def _together(one_run: Any, batch: list[Any]) -> list[Any]:
    """Do all the runs of a closed jaxpr at once or, if that could deadlock, one after another."""
    # Under jit it is one equation, which later traces pass on without reading it.
    closed = jax.make_jaxpr(jax.jit(jax.vmap(core.jaxpr_as_fun(one_run))))(*batch)
    if hides_large_batch(closed.jaxpr):
        alone = core.jaxpr_as_fun(without_batched_calls(one_run))
        return jax.lax.map(lambda one: alone(*one), batch)
    return core.jaxpr_as_fun(without_batched_calls(closed))(*batch)

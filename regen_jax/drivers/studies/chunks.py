"""Computing a chunk of runs: as C on a CPU's cores if that can be built, and else through XLA."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from ...kernels import batched, on_cpu
from ..program import Program, compiling
from .devices import AXIS, Layout

Tally = Callable[[PyTree, Bool[Array, " runs"]], tuple[PyTree, PyTree]]
"""From one device's results, and which are no padding, to what to keep of each run and of all."""


class Redo(NamedTuple):
    """A chunk's earlier results, and which of them may differ this time."""

    each: PyTree
    which: Bool[np.ndarray, " runs"]


def map_runs(
    program: Program,
    layout: Layout,
    span: Any,
    tally: Tally | None = None,
    redo: Redo | None = None,
) -> tuple[Any, Any]:
    """Compute a chunk of runs from the index span[0]. Those from span[1] on are only padding.

    This returns what `tally` does, with its second part stacked by device. On a GPU or in a
    cluster, the results stay on their devices.
    """
    if program.native is not None and layout.mesh.local_devices:
        return _in_c(program, layout, span, tally, None if tally else redo)
    with compiling():
        compiled = _in_xla(*program.traced, layout, tally)
        return compiled(program.arrays, span)


def _in_c(
    program: Program, layout: Layout, span: Any, tally: Tally | None, redo: Redo | None
) -> tuple[Any, Any]:
    """Compute the shares of this host's devices, with a thread for each."""
    assert program.native is not None
    share, here = layout.blocks * layout.lanes, jax.process_index()
    own = [n for n, device in enumerate(layout.mesh.devices) if device.process_index == here]
    places = (share * np.array(own)[:, None] + np.arange(share)).ravel()
    real = span[0] + places < span[1]
    wanted = real if redo is None else real & redo.which[places]
    order = np.argsort(~wanted, kind="stable")
    indices = (span[0] + places[order]).astype(np.int32)
    results = program.native(program.arrays, [indices], int(wanted.sum()), len(own))
    found = program.traced.out_tree.unflatten(results), None
    if redo is not None:

        def mended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old[places]
            old[wanted] = new[: wanted.sum()]
            return old

        found = jax.tree.map(mended, redo.each, found[0]), None
    if tally is not None:
        each, total = jax.device_get(_tallied(tally)(found[0], real))
        first = np.arange(len(own)) == 0
        found = each, jax.tree.map(lambda x: np.multiply.outer(first, x), total)
    if jax.process_count() == 1:
        return found
    split = NamedSharding(layout.mesh, PartitionSpec(AXIS))

    def spread(x: np.ndarray) -> Array:
        parts = jax.device_put(np.split(x, len(own)), list(layout.mesh.devices[own]))
        shape = layout.mesh.size * len(parts[0]), *x.shape[1:]
        return jax.make_array_from_single_device_arrays(shape, split, parts)

    return jax.tree.map(spread, found)


_tallied = functools.cache(jax.jit)


@functools.lru_cache(maxsize=64)
def _in_xla(closed: Any, results: Any, layout: Layout, tally: Tally | None) -> Any:
    """No device waits for another, since XLA aborts an exchange that has waited for a minute."""

    def chunk_of_runs(arrays: list[Any], span: Int[Array, " 2"]) -> tuple[Any, Any]:
        def on_device(indices: Int[Array, " runs"]) -> tuple[Any, Any]:
            one_run = functools.partial(core.jaxpr_as_fun(closed), *arrays)
            blocks = jax.lax.map(batched(one_run), indices.reshape(-1, layout.lanes))
            each = results.unflatten(x.reshape(indices.size, *x.shape[2:]) for x in blocks)
            each, total = (each, None) if tally is None else tally(each, indices < span[1])
            return each, jax.tree.map(lambda x: x[None], total)

        indices = span[0] + jnp.arange(layout.size, dtype=span.dtype)
        # Traced under shard_map, an implicit solver's linear solves fail lineax's shape checks.
        share = indices[: layout.blocks * layout.lanes]
        local, shapes = jax.make_jaxpr(on_device, return_shape=True)(share)
        split = PartitionSpec(AXIS)
        options: Any = {"mesh": layout.mesh, "in_specs": split, "out_specs": split}
        found = jax.shard_map(core.jaxpr_as_fun(local), check_vma=False, **options)
        return jax.tree.unflatten(jax.tree.structure(shapes), found(indices))

    # LLVM's first level already vectorises across the runs. The others only take longer.
    option = "xla_backend_optimization_level"
    quick = on_cpu() and option not in os.environ.get("XLA_FLAGS", "")
    jit: Any = eqx.filter_jit
    return jit(chunk_of_runs, compiler_options={option: 1}) if quick else jit(chunk_of_runs)

"""Spreading independent runs over devices and hosts."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from ...core.errors import InputError
from ...core.limits import checked_count
from ...core.numerics import Tree
from ...kernels import batched

# Runs that are stepped together: on a CPU, as many as keep their states in the first-level cache.
_CPU_LANES, _ACCELERATOR_LANES = 128, 65_536
_BLOCKS_IN_A_CHUNK = 64
_AXIS = "runs"
_MEETINGS, _A_WEEK_IN_MILLISECONDS = itertools.count(), 7 * 24 * 3600 * 1000

Devices = int | Sequence[Any] | None


class Layout(NamedTuple):
    """A chunk of runs, as devices × blocks × lanes. Blocks go in turn, and lanes at once.

    Attributes:
        runs: about how many there are in all the chunks, which decides how much compiling pays.
        calls: about how many times they are all to be run.
    """

    mesh: Mesh
    blocks: int
    lanes: int
    runs: float = math.inf
    calls: int = 1

    @property
    def size(self) -> int:
        return self.mesh.size * self.blocks * self.lanes


def layout_for(runs: int, devices: Devices, chunk: int | None = None) -> Layout:
    """Equal chunks of about `chunk` runs at most, with little padding in the last."""
    mesh = Mesh(np.array(_chosen(devices)), (_AXIS,))
    widest = _CPU_LANES if mesh.devices[0].platform == "cpu" else _ACCELERATOR_LANES
    if chunk is None:
        chunk = mesh.size * widest * (_BLOCKS_IN_A_CHUNK if widest == _CPU_LANES else 1)
    share = math.ceil(runs / math.ceil(runs / chunk) / mesh.size)
    lanes = min(share, widest)
    return Layout(mesh, math.ceil(share / lanes), lanes, _scale(runs))


def _scale(runs: int) -> int:
    """Up to a power of two, so that jobs of about one size can share a program."""
    return 1 << (runs - 1).bit_length()


def _chosen(devices: Devices) -> list[Any]:
    available = jax.devices()
    if devices is None:
        return available
    if not isinstance(devices, Sequence):
        return available[: checked_count("devices", devices, len(available))]
    if not devices or any(device not in available for device in devices):
        raise InputError("devices must be a number, or a list taken from jax.devices()")
    return list(devices)


def map_runs(
    layout: Layout,
    one_run: Callable[[Any, Int[Array, ""]], Tree],
    shared: PyTree,
    first: Int[Array, ""],
    tally: Callable[[Tree, Int[Array, " runs"]], tuple[PyTree, PyTree]] = lambda x, _: (x, None),
) -> tuple[Any, Any]:
    """`one_run(shared, index)` for a chunk of indices from `first`, left where they were made.

    `tally` splits a device's results into those of each run and one tally, which gains a first
    axis of devices. No device waits for another: XLA aborts a collective that waits for a minute.
    """
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, indices: Int[Array, " runs"]) -> tuple[Any, Any]:
        given = eqx.combine(arrays, rest)
        block = batched(lambda index: one_run(given, index), layout.runs, layout.calls)
        results = jax.lax.map(block, indices.reshape(layout.blocks, layout.lanes))
        results = jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:]), results)
        each, tallied = tally(results, indices)
        return each, jax.tree.map(lambda x: x[None], tallied)

    indices = first + jnp.arange(layout.size, dtype=first.dtype)
    # Traced under shard_map, the linear solves of an implicit solver fail lineax's shape checks.
    share = indices[: layout.blocks * layout.lanes]
    closed, shapes = jax.make_jaxpr(on_device, return_shape=True)(arrays, share)
    results = jax.shard_map(
        lambda *given: core.jaxpr_as_fun(closed)(*jax.tree.leaves(given)),
        mesh=layout.mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(arrays, indices)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def collected(results: Tree) -> Tree:
    """What `map_runs` gave, as NumPy arrays on every host."""
    if jax.process_count() == 1:
        return jax.device_get(results)
    jax.block_until_ready(results)
    _wait_for_every_host()
    return multihost_utils.process_allgather(results, tiled=True)


def from_leader(tree: Tree) -> Tree:
    """Process 0's arrays, on every host."""
    if jax.process_count() == 1:
        return jax.tree.map(np.array, tree)
    _wait_for_every_host()
    shared = multihost_utils.broadcast_one_to_all(tree)
    return jax.tree.map(lambda x, like: np.array(x, like.dtype), shared, tree)


def _wait_for_every_host() -> None:
    """Collectives give up on a slow host. The coordinator does so only on one that has died."""
    client: Any = distributed.global_state.client
    client.wait_at_barrier(f"regen-jax {next(_MEETINGS)}", _A_WEEK_IN_MILLISECONDS)


def is_leader() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0

"""Spreading independent runs over devices and hosts."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from ..errors import InputError
from ..kernels import batched
from ..limits import checked_count
from ..numerics import Tree

# Runs that are stepped together: on a CPU, as many as keep their states in the first-level cache.
_CPU_LANES, _ACCELERATOR_LANES = 128, 65_536
_BLOCKS_IN_A_CHUNK = 64
_AXIS = "runs"

Devices = int | Sequence[Any] | None


class Layout(NamedTuple):
    """A chunk of runs, as devices × blocks × lanes. Blocks go in turn, and lanes at once."""

    mesh: Mesh
    blocks: int
    lanes: int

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
    return Layout(mesh, math.ceil(share / lanes), lanes)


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
    """`one_run(shared, index)` for a chunk of indices from `first`, gathered on every host.

    `tally` splits a device's results into those to gather and those to sum over devices.
    """
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, indices: Int[Array, " runs"]) -> tuple[Any, Any]:
        block = batched(lambda index: one_run(eqx.combine(arrays, rest), index))
        results = jax.lax.map(block, indices.reshape(layout.blocks, layout.lanes))
        results = jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:]), results)
        each, summed = tally(results, indices)
        return jax.lax.all_gather(each, _AXIS, tiled=True), jax.lax.psum(summed, _AXIS)

    everywhere = PartitionSpec()
    return jax.shard_map(
        on_device,
        mesh=layout.mesh,
        in_specs=(everywhere, PartitionSpec(_AXIS)),
        out_specs=everywhere,
        check_vma=False,
    )(arrays, first + jnp.arange(layout.size, dtype=first.dtype))


def is_leader() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0

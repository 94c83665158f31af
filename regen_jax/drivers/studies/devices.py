"""Spreading independent runs over devices, in chunks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ...core.errors import InputError
from ...core.limits import MAX_RUNS, checked_count
from .exchange import from_leader

# Runs that are stepped together: on a CPU, as many as keep their states in the first-level cache.
_CPU_LANES = 128
# On a GPU, enough to fill it, if what they store fits so many times into its memory.
_GPU_LANES, _COPIES, _LEAST_MEMORY = 2**20, 8, 2**32
_BLOCKS_IN_A_CHUNK = 64
AXIS = "runs"

Devices = int | Sequence[Any] | None


class Layout(NamedTuple):
    """The shape of a chunk of runs: devices × blocks × lanes.

    Attributes:
        mesh: The devices.
        blocks: How many blocks of runs each device computes, one after another.
        lanes: How many runs a block has. They are stepped together, as vectors.
    """

    mesh: Mesh
    blocks: int
    lanes: int

    @property
    def size(self) -> int:
        return self.mesh.size * self.blocks * self.lanes


def layout_for(
    runs: int, devices: Devices, chunk: int | None = None, stored: Callable[[], int] = lambda: 1
) -> Layout:
    """Split the runs into equal chunks of about `chunk` at most, with little padding.

    `stored()` gives the bytes that one run stores. Only a GPU asks for it.
    """
    mesh = Mesh(np.array(_checked_devices(devices)), (AXIS,))
    cpu = mesh.devices[0].platform == "cpu"
    widest = _CPU_LANES if cpu else min(_GPU_LANES, _gpu_memory() // (_COPIES * stored()) or 1)
    usual = mesh.size * widest * (_BLOCKS_IN_A_CHUNK if cpu else 1)
    chunk = usual if chunk is None else checked_count("chunk", chunk, MAX_RUNS)
    share = math.ceil(runs / math.ceil(runs / chunk) / mesh.size)
    blocks = math.ceil(share / widest)
    lanes = min(share, widest) if cpu else math.ceil(share / blocks)
    return Layout(mesh, blocks, lanes)


def _gpu_memory() -> int:
    """The bytes that JAX may use. Every host takes the first's figure, as layouts must agree."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _LEAST_MEMORY)
    return int(from_leader(np.array(limit >> 20, np.int32))) << 20


def _checked_devices(devices: Devices) -> list[Any]:
    available = jax.devices()
    if devices is None:
        return available
    if not isinstance(devices, Sequence):
        return available[: checked_count("devices", devices, len(available))]
    if not devices or any(device not in available for device in devices):
        raise InputError("devices must be a number, or a list taken from jax.devices()")
    return list(devices)

"""Joining processes on several hosts into one set of devices."""

import os

import jax

from ..errors import InputError
from ..limits import checked_count

_MAX_PROCESSES = 100_000


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    bind: str | None = None,
) -> None:
    """Make `monte_carlo` and `tune` use the devices of every process, through `jax.distributed`.

    Every process runs the same program, and calls this right after `configure()`. With no
    arguments, the cluster is read from Slurm's environment.

    Args:
        coordinator: HOST:PORT of process 0.
        processes: how many there are.
        process_id: this one's number, from 0.
        bind: the HOST:PORT on which process 0 listens. The default is `coordinator`.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not any(given):
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError("this is not a Slurm job step: use srun, or name the coordinator")
        jax.distributed.initialize(cluster_detection_method="slurm", coordinator_bind_address=bind)
        return
    if not all(given):
        raise InputError("give the coordinator, the number of processes and this one's id together")
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator must be HOST:PORT, not {coordinator!r}")
    processes = checked_count("the number of processes", processes, _MAX_PROCESSES)
    jax.distributed.initialize(
        coordinator,
        processes,
        checked_count("the process id", process_id, processes - 1, least=0),
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
    )

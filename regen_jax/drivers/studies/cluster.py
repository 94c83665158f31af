"""Joining processes on several hosts into one set of devices, and passing arrays between them."""

import os
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...configuration import default_xla_flag
from ...core.arguments import argument
from ...core.errors import InputError, warn
from ...core.limits import checked_count
from ...core.numerics import Tree

_MAX_PROCESSES = 100_000
_A_WEEK = 7 * 24 * 3600  # seconds
_LOOPBACK = ("localhost", "127.", "::1")  # how such a host begins


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    bind: str | None = None,
) -> None:
    """Make `monte_carlo` and `tune` use the devices of every process, through `jax.distributed`.

    Every process runs the same program, and calls this right after `configure()`. With no
    arguments, the cluster is read from Slurm's environment. Slurm's tasks share out the GPUs of
    their node, and any other process takes all that it sees. JAX_LOCAL_DEVICE_IDS overrides both.

    Args:
        coordinator: HOST:PORT of process 0.
        processes: How many there are.
        process_id: This one's number, from 0.
        bind: The HOST:PORT on which process 0 listens. The default is JAX_COORDINATOR_BIND_ADDRESS,
            or else the coordinator's address alone. Under Slurm, every task connects to this port.
    """
    bind = bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    if (coordinator, processes, process_id) == (None, None, None):
        processes, process_id = slurm_tasks(), _slurm("PROCID", -1)
        if not processes or process_id < 0:
            raise InputError(
                "this is not a Slurm job step, with SLURM_NTASKS and SLURM_PROCID set: use srun, "
                "or name the coordinator"
            )
        coordinator = _slurm_address(bind)
    elif coordinator is None or processes is None or process_id is None:
        raise InputError("give the coordinator, the number of processes and this one's id together")
    processes = checked_count("processes", processes, _MAX_PROCESSES)
    process_id = checked_count("process_id", process_id, processes - 1, least=0)
    host, _ = _host_and_port("the coordinator", coordinator)
    bind = bind or coordinator  # JAX's default is every interface
    in_step = slurm_tasks() == processes
    if process_id == 0:
        _check_can_listen(bind, for_other_hosts=in_step and _slurm_has_several_nodes())
    if not host.startswith(_LOOPBACK):
        _check_own_name()

    # The preemption service would catch SIGTERM and let the work go on.
    jax.config.update("jax_enable_preemption_service", False)
    default_xla_flag("--xla_cpu_collective_timeout_seconds", _A_WEEK)  # to wait for a slow host
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=_slurm_gpus() if in_step else None,
        # JAX's detection may query a cloud's metadata server. Under Slurm it counts the job's
        # tasks and not the step's, and gives each task the one GPU numbered SLURM_LOCALID.
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
    )
    _wait_for_every_host()  # the first exchange waits only 30 s, so make it while all are here


def _host_and_port(name: str, address: str) -> tuple[str, int]:
    """Split HOST:PORT. `name` says what the address is, for the error."""
    host, _, port = str(address).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"{name} must be HOST:PORT, not {address!r}")
    return host.strip("[]"), int(port)


def _check_can_listen(bind: str, for_other_hosts: bool) -> None:
    """Raise if this host cannot listen on the address. JAX would not say why."""
    host, port = _host_and_port("bind", bind)
    # Given every interface, JAX does without IPv6 on a host that has none.
    host = "0.0.0.0" if host == "::" else host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    problem, remedy = f"process 0 cannot listen on {bind}", f"give {argument('bind')} another place"
    try:
        with socket.create_server((host, port), family=family) as probe:
            address = probe.getsockname()[0]
    except (OSError, TypeError) as error:  # a TypeError is a name that cannot be encoded
        raise InputError(f"{problem} ({error}): {remedy}") from error
    if for_other_hosts and address.startswith(_LOOPBACK):
        raise InputError(f"{problem} (it is loopback, which no other host can reach): {remedy}")


def _check_own_name() -> None:
    """Warn if this host's name is a loopback address: CPUs exchange results at that address."""
    name = socket.gethostname()
    try:
        reachable = not socket.gethostbyname(name).startswith(_LOOPBACK)
    except OSError:
        reachable = False
    if not reachable:
        warn(
            f"this host's name, {name}, resolves to loopback or to nothing, so CPUs on other hosts "
            "cannot reach it: give the name its network address in /etc/hosts"
        )


def _slurm(name: str, default: int = 0) -> int:
    """The number in the environment variable SLURM_<name>."""
    text = os.environ.get(f"SLURM_{name}", "").rpartition(":")[2]  # GPUs are TYPE:COUNT
    return int(text) if text.isdecimal() else default


def slurm_tasks() -> int:
    """The number of tasks in this Slurm job step, or 0 if srun did not start this process."""
    in_step = "SLURM_STEP_NODELIST" in os.environ  # a batch script has the other variables too
    return _slurm("STEP_NUM_TASKS", _slurm("NTASKS")) if in_step else 0


def _slurm_address(bind: str | None) -> str:
    """The HOST:PORT of the step's first task, which is on loopback if the step has one node."""
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return address
    # JAX's range of ports, which a firewall may expect. The stride keeps a job's second step off
    # the port of the next job.
    port = 61440 + (_slurm("JOB_ID") + 1009 * _slurm("STEP_ID")) % 4096
    host, port = "127.0.0.1", os.environ.get("JAX_COORDINATOR_PORT", port)
    if bind:
        bound, port = _host_and_port("bind", bind)
        host = host if bound in ("0.0.0.0", "::") else bind.rpartition(":")[0]
    if _slurm_has_several_nodes():
        nodes = os.environ["SLURM_STEP_NODELIST"]  # such as "rack[2,4]node[08-11],other"
        host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]
    return f"{host}:{port}"


def _slurm_has_several_nodes() -> bool:
    return bool(re.search(r",|\[\d+-", os.environ["SLURM_STEP_NODELIST"]))


def _slurm_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees. None leaves it all, or the user's choice."""
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1")  # "4(x2),3" is 4, 4 and 3
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    tasks, task = dict(enumerate(counts)).get(_slurm("NODEID"), 1), _slurm("LOCALID")
    lists = (os.environ.get(f"{kind}_VISIBLE_DEVICES") for kind in ("CUDA", "HIP", "ROCR"))
    listed = next(filter(None, lists), None)
    seen = len(listed.split(",")) if listed else _slurm("GPUS_ON_NODE", tasks)
    sees_only_its_own = seen in (1, _slurm("GPUS_PER_TASK")) or seen < _slurm("GPUS_ON_NODE")
    if tasks <= 1 or sees_only_its_own or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    first = task * seen // tasks
    return list(range(first, (task + 1) * seen // tasks)) or [first]


def is_leader() -> bool:
    """Whether this is process 0, which writes the files and shows the progress."""
    return jax.process_index() == 0


def to_every_host(results: Tree) -> Tree:
    """Gather arrays that are spread over the devices, as NumPy arrays on every host."""
    if jax.process_count() == 1:
        return jax.device_get(results)
    jax.block_until_ready(results)
    _wait_for_every_host()
    return multihost_utils.process_allgather(results, tiled=True)


def from_leader(tree: Tree) -> Tree:
    """Give every host a writable copy of process 0's arrays. Their shapes must agree."""
    if jax.process_count() == 1:
        return jax.tree.map(np.array, tree)
    _wait_for_every_host()
    return jax.tree.map(_broadcast, tree)


def _wait_for_every_host() -> None:
    """Block until all are here. An exchange among a new set of devices would not wait long."""
    _broadcast(np.zeros((), np.int32))


def _broadcast(array: np.ndarray) -> np.ndarray:
    """Process 0's array, as a sum over the devices in which only the first has more than zeros.

    JAX's own broadcast and barrier fail if the hosts have different numbers of devices.
    """
    mesh, given = Mesh(np.array(jax.devices()), "devices"), np.asarray(array)[None]
    stacked = jax.make_array_from_callback(
        (mesh.size, *array.shape),
        NamedSharding(mesh, PartitionSpec("devices")),
        lambda index: np.zeros_like(given) if index and index[0].start else given,
    )
    everywhere = NamedSharding(mesh, PartitionSpec())
    add = jax.jit(jnp.sum, static_argnames=("axis", "dtype"), out_shardings=everywhere)
    return np.array(add(stacked, axis=0, dtype=stacked.dtype), array.dtype)

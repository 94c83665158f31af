"""Joining processes on several hosts into one set of devices."""

import contextlib
import importlib
import ipaddress
import os
import socket
from typing import Any, NamedTuple

import jax

from ...core.arguments import argument
from ...core.errors import InputError, warn
from ...core.limits import checked_count
from ...core.runtime import slurm

_MAX_PROCESSES = 100_000
_SLURM_PORTS = range(61440, 65536)  # those that JAX picks from, which a site's firewall may expect
_LOOPBACK = "127.0.0.1"


class _Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, name: str, text: object) -> "_Endpoint":
        host, _, port = str(text).rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise InputError(f"{name} must be HOST:PORT, not {text!r}")
        return cls(host, int(port))

    def resolved(self) -> list[tuple[socket.AddressFamily, Any]]:
        try:
            found = socket.getaddrinfo(self.host.strip("[]"), self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return []
        return [(family, address) for family, *_, address in found]

    def is_loopback(self) -> bool:
        addresses = [ipaddress.ip_address(address[0]) for _, address in self.resolved()]
        return bool(addresses) and all(address.is_loopback for address in addresses)

    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "[::]")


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
    listener = _Endpoint.parse("bind", bind) if bind else None
    given = [value is not None for value in (coordinator, processes, process_id)]
    if all(given):
        leader = _Endpoint.parse("the coordinator", coordinator)
    elif any(given):
        raise InputError("give the coordinator, the number of processes and this one's id together")
    elif slurm.in_step():
        processes, process_id = slurm.required("NTASKS"), slurm.required("PROCID")
        leader = _slurms_leader(listener)
    else:
        raise InputError("this is not a Slurm job step: use srun, or name the coordinator")
    processes = checked_count("the number of processes", processes, _MAX_PROCESSES)
    process_id = checked_count("the process id", process_id, processes - 1, least=0)
    listener = listener or leader
    is_task = slurm.in_step() and slurm.number("NTASKS") == processes
    if process_id == 0:
        _check_can_listen(listener)
        _check_reachable(listener, several_hosts=is_task and not slurm.on_one_node())
    jax.distributed.initialize(
        str(leader),
        processes,
        process_id,
        local_device_ids=slurm.share_of_gpus() if is_task and not _gpus_are_chosen() else None,
        # JAX's detection of Slurm would give each task only the GPU numbered SLURM_LOCALID.
        cluster_detection_method="deactivate",
        coordinator_bind_address=str(listener),
    )
    if address := _collectives_address(leader, listener):
        _bind_collectives(address)


def _slurms_leader(listener: _Endpoint | None) -> _Endpoint:
    if named := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return _Endpoint.parse("JAX_COORDINATOR_ADDRESS", named)
    host = _LOOPBACK if slurm.on_one_node() else slurm.first_node()
    if listener:
        own = slurm.on_one_node() and not listener.is_wildcard()
        return listener if own else _Endpoint(host, listener.port)
    if port := os.environ.get("JAX_COORDINATOR_PORT"):
        return _Endpoint.parse("the first node with JAX_COORDINATOR_PORT", f"{host}:{port}")
    return _Endpoint(host, _SLURM_PORTS[slurm.required("JOB_ID") % len(_SLURM_PORTS)])


def _gpus_are_chosen() -> bool:
    settings = [jax.config.values.get(f"jax_{kind}_visible_devices") for kind in ("cuda", "rocm")]
    return bool(os.environ.get("JAX_LOCAL_DEVICE_IDS") or set(settings) - {"all", None})


def _check_can_listen(listener: _Endpoint) -> None:
    """JAX would only say that its server failed to start."""
    # For every interface, gRPC does without IPv6 on a host that has none.
    tried = _Endpoint("0.0.0.0", listener.port) if listener.is_wildcard() else listener
    reason = "the name does not resolve"
    for family, address in tried.resolved():
        try:
            with socket.socket(family, socket.SOCK_STREAM) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(address)
        except OSError as error:
            reason = error.strerror
        else:
            return
    raise InputError(
        f"process 0 cannot listen on {listener}: {reason}. {argument('bind')} names another place"
    )


def _check_reachable(listener: _Endpoint, several_hosts: bool) -> None:
    """Debian, for one, resolves a host's own name to loopback, where the others wait in vain."""
    if not listener.is_loopback():
        return
    message = (
        f"{listener.host} is a loopback address on process 0's host, which no other host can "
        f"reach: give {argument('bind')} the ADDRESS:PORT at which they reach it"
    )
    if several_hosts:
        raise InputError(message)
    if not listener.host.startswith(("localhost", "127.", "[::1]")):
        warn(message)


def _collectives_address(leader: _Endpoint, listener: _Endpoint) -> str | None:
    """Where gloo should listen, if not where it would: at the address of this host's name."""
    if leader.is_loopback() and listener.is_loopback():
        return _LOOPBACK  # every process is on this host, so the network needs no open port
    own = _Endpoint(socket.gethostname(), leader.port)
    if own.resolved() and not own.is_loopback():
        return None
    for family, address in leader.resolved() + listener.resolved():
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as route:
            route.connect(address)  # sends nothing: it only picks the interface
            source = route.getsockname()[0]
            if not ipaddress.ip_address(source).is_loopback:
                return source
    return None


def _bind_collectives(address: str) -> None:
    """JAX has no setting for this. If its private function has changed, gloo keeps its default."""
    try:
        internals: Any = importlib.import_module("jax._src.lib")._jax
        make = internals.make_gloo_tcp_collectives
    except (ImportError, AttributeError):
        return

    def make_here(*arguments: Any, **options: Any) -> Any:
        try:
            return make(*arguments, **{"hostname": address} | options)
        except TypeError:
            return make(*arguments, **options)

    internals.make_gloo_tcp_collectives = make_here

"""What `join_cluster` asks of JAX. The network is a fake, so nothing listens or connects."""

import contextlib
import errno
import os
import socket
import types
import warnings

import jax
import pytest
from jaxlib import _jax

import regen_jax as rj
from regen_jax.cli.jobs import join_if_asked

PORT = 61440 + 7
STEP = "JOB_ID=4103 STEP_NODELIST=n[01-02] STEP_NUM_NODES=2 NTASKS=2 PROCID=0 LOCALID=0"


@pytest.fixture
def hosts(monkeypatch):
    """The names that this host, n01, resolves. Its addresses are 10.0.0.1 and loopback."""
    names = {"n01": "10.0.0.1", "n02": "10.0.0.2", "localhost": "127.0.0.1"}

    def gethostbyname(host):
        address = names.get(host, host)
        if not (address[0].isdigit() or ":" in address):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return address

    def create_server(address, family):
        host, port = gethostbyname(address[0]), address[1]
        if port == 80:
            raise OSError(errno.EADDRINUSE, "Address already in use")
        if not host.startswith(("10.0.0.1", "127.", "::1", "0.0.0.0")):
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        return contextlib.nullcontext(types.SimpleNamespace(getsockname=lambda: (host, port)))

    class Route(contextlib.ExitStack):
        def connect(self, address):
            self.source = "10.0.0.1" if gethostbyname(address[0]).startswith("10.") else "127.0.0.1"

        def getsockname(self):
            return self.source, 1

    monkeypatch.setattr(socket, "socket", lambda *_: Route())
    monkeypatch.setattr(socket, "gethostname", lambda: "n01")
    monkeypatch.setattr(socket, "create_server", create_server)
    return names


@pytest.fixture
def join(hosts, monkeypatch):
    """Calls `join_cluster` with some environment variables, and gives what JAX was asked."""
    seen = {}

    def initialize(address, processes, rank, *, cluster_detection_method, **options):
        assert cluster_detection_method == "deactivate"  # or JAX may ask a cloud's servers
        gpus = options["local_device_ids"]
        seen.update(connects=address, processes=processes)
        seen["listens"] = None if rank else options["coordinator_bind_address"]
        seen["gpus"] = "all" if gpus is None else ",".join(map(str, gpus))

    for name in list(os.environ):
        if name.startswith(("SLURM", "JAX_COORD", "JAX_LOCAL")) or "VISIBLE_DEVICES" in name:
            monkeypatch.delenv(name)
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(_jax, "make_gloo_tcp_collectives", lambda hostname=None: hostname)

    def run(variables, *arguments, **options):
        for name, value in (variable.split("=") for variable in variables.split()):
            own = name.startswith("JAX") or "VISIBLE" in name
            monkeypatch.setenv(name if own else f"SLURM_{name}", value)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rj.join_cluster(*arguments, **options)
        seen["gloo"] = _jax.make_gloo_tcp_collectives()
        return seen

    return run


@pytest.mark.parametrize("by_hand", [(), ("n01:5000", 4, 1)], ids=["slurm", "named under srun"])
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("STEP_TASKS_PER_NODE=1(x4) LOCALID=0 CUDA_VISIBLE_DEVICES=0,1,2,3", "all"),
        ("STEP_TASKS_PER_NODE=1(x4) LOCALID=0", "all"),
        ("CUDA_VISIBLE_DEVICES=0", "all"),
        ("CUDA_VISIBLE_DEVICES=0,1 GPUS_ON_NODE=4", "all"),
        ("CUDA_VISIBLE_DEVICES=0,1 GPUS_ON_NODE=2 GPUS_PER_TASK=a100:2", "all"),
        ("CUDA_VISIBLE_DEVICES=0,1 TRES_PER_TASK=cpu:4,gres/gpu:2", "all"),
        ("CUDA_VISIBLE_DEVICES=0,1 GPU_BIND=verbose,per_task:2", "all"),
        ("CUDA_VISIBLE_DEVICES=0,1,2,3 GPUS_PER_TASK=2 GPU_BIND=none", "2,3"),
        ("CUDA_VISIBLE_DEVICES=2,3 GPUS_ON_NODE=2", "1"),
        ("CUDA_VISIBLE_DEVICES=GPU-a,GPU-b,GPU-c", "1,2"),
        ("ROCR_VISIBLE_DEVICES=0,1,2,3", "2,3"),
        ("GPUS_ON_NODE=4", "2,3"),
        ("CUDA_VISIBLE_DEVICES=0,1 STEP_TASKS_PER_NODE=4 LOCALID=3", "1"),
        ("CUDA_VISIBLE_DEVICES=0,1,2,3 JAX_LOCAL_DEVICE_IDS=0,3", "all"),  # JAX reads it
        ("STEP_TASKS_PER_NODE=3,1 NODEID=1 LOCALID=0 GPUS_ON_NODE=4", "all"),
        ("", "1"),
    ],
)
def test_a_task_gets_its_share_of_the_gpus(join, variables, expected, by_hand):
    second_of_two = f"{STEP} NTASKS=4 STEP_TASKS_PER_NODE=2(x2) PROCID=1 LOCALID=1"
    assert join(f"{second_of_two} {variables}", *by_hand)["gpus"] == expected


@pytest.mark.parametrize("variables", ["", f"{STEP} NTASKS=8"])
def test_a_process_that_is_not_a_task_keeps_its_gpus(join, variables):
    assert join(f"{variables} CUDA_VISIBLE_DEVICES=0,1", "n01:5000", 2, 1)["gpus"] == "all"


@pytest.mark.parametrize(
    ("variables", "bind", "listens", "connects"),
    [
        ("", None, f"n01:{PORT}", f"n01:{PORT}"),
        ("STEP_NODELIST=n01 STEP_NUM_NODES=1", None, f"127.0.0.1:{PORT}", f"127.0.0.1:{PORT}"),
        ("STEP_NODELIST=n01 STEP_NUM_NODES=1", "[::1]:5000", "[::1]:5000", "[::1]:5000"),
        ("", "10.0.0.1:5000", "10.0.0.1:5000", "n01:5000"),
        ("STEP_ID=1", None, f"n01:{PORT + 1009}", f"n01:{PORT + 1009}"),
        ("JAX_COORDINATOR_PORT=5000", None, "n01:5000", "n01:5000"),
        ("JAX_COORDINATOR_ADDRESS=10.0.0.1:5000", None, "10.0.0.1:5000", "10.0.0.1:5000"),
        ("JAX_COORDINATOR_BIND_ADDRESS=[::]:5000", None, "[::]:5000", "n01:5000"),
        ("PROCID=1 STEP_NODELIST=r[2,4]n[08-11]-ib,x", None, None, f"r2n08-ib:{PORT}"),
    ],
)
def test_where_slurms_leader_listens(join, variables, bind, listens, connects):
    seen = join(f"{STEP} {variables}", bind=bind)
    assert (seen["listens"], seen["connects"]) == (listens, connects)


def test_a_host_whose_name_is_loopback_says_so(join, hosts):
    hosts["n01"] = "127.0.1.1"
    assert join("", "localhost:5000", 2, 0)["listens"] == "localhost:5000"
    with pytest.raises(rj.EstimationWarning, match=r"n01.*loopback.*`bind`"):
        join("", "n01:5000", 2, 0)
    with pytest.raises(rj.InputError, match=r"n01.*loopback.*`bind`"):
        join(STEP)
    assert join(STEP, bind="10.0.0.1:5000")["gloo"] == "10.0.0.1"


@pytest.mark.parametrize(
    ("own_name", "coordinator", "rank", "bind", "expected"),
    [
        ("10.0.0.1", "n01:5000", 0, None, "10.0.0.1"),
        ("10.0.0.1", "localhost:5000", 0, None, "127.0.0.1"),
        ("10.0.0.1", "127.0.0.1:5000", 1, None, "127.0.0.1"),
        ("10.0.0.1", "localhost:5000", 0, "0.0.0.0:5000", "10.0.0.1"),
        ("127.0.1.1", "n02:5000", 1, None, "10.0.0.1"),
        ("unknown", "n02:5000", 1, None, "10.0.0.1"),
    ],
)
def test_where_cpus_exchange_results(join, hosts, own_name, coordinator, rank, bind, expected):
    hosts["n01"] = own_name
    assert join("", coordinator, 2, rank, bind=bind)["gloo"] == expected


def test_a_shell_in_a_larger_allocation_waits_for_no_other_task(join):
    seen = join(f"{STEP} NTASKS=4 STEP_NUM_TASKS=1")
    assert seen.pop("processes") == 1
    join_if_asked(None, None, None, None, alone=False)
    assert "processes" not in seen


@pytest.mark.parametrize(
    ("variables", "arguments", "bind", "message"),
    [
        ("", (), None, "not a Slurm job step"),
        ("STEP_NODELIST=n01", (), None, "not a Slurm job step"),
        ("STEP_NODELIST=n01 NTASKS=2", (), None, "SLURM_PROCID"),
        ("", ("n01:5000", 2, 2), None, "process_id must be from 0 to 1"),
        (STEP, (), "n01", "bind must be HOST:PORT"),
        ("", ("n01:5000", 2, 0), "n01:0", "bind must be HOST:PORT"),
        ("", ("n01", 2, 0), None, "coordinator must be HOST:PORT"),
        ("", ("n01:80", 2, 0), None, "cannot listen on n01:80 .*Address already in use"),
        ("", ("n02:5000", 2, 0), None, "cannot listen on n02:5000 .*Cannot assign"),
        ("", ("n03:5000", 2, 0), None, "cannot listen on n03:5000 .*not known"),
    ],
)
def test_bad_input_is_named(join, variables, arguments, bind, message):
    with pytest.raises(rj.InputError, match=message):
        join(variables, *arguments, bind=bind)

"""Real processes: two that share the work over loopback, and one that is killed."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import regen_jax as rj
from regen_jax.core.archive import read_archive, write_archive
from regen_jax.drivers.studies.checkpoint import CHECKPOINT
from tests.support import environment

SCENARIO = """
[run]
t1 = 2.0
dt = 0.01
runs = 50
[problem]
regressor = { kind = "exponential", amplitude = { uniform = [0.5, 2.0] } }
theta = 2.0
noise = { kind = "uniform-noise", std = 0.1, dt = 0.01 }
[estimator]
preset = "gradient"
[tune]
steps = 3
batch = 16
validation = 16
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "small.toml").write_text(SCENARIO)
    started = []

    def run(command, *flags, **variables):
        arguments = [sys.executable, "-m", "regen_jax", command, "small.toml", "--json", *flags]
        env = environment(XLA_FLAGS=os.environ["XLA_FLAGS"], **variables)
        started.append(subprocess.Popen(arguments, cwd=tmp_path, env=env, stdout=subprocess.PIPE))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()


def free_port(ports):
    for port in ports:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return probe.getsockname()[1]
    pytest.fail("no free port on loopback")


def leaders_answer(processes):
    outputs = [process.communicate(timeout=300)[0].decode() for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes)
    assert not any(outputs[1:])
    return json.loads(outputs[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tuning has not converged")
def test_two_processes_tune_and_study_as_one_does(start, tmp_path):
    flags = ["--coordinator", f"127.0.0.1:{free_port([0])}", "--processes", "2"]
    flags += ["--checkpoint", "kept.npz"]
    answer = leaders_answer([start("tune", *flags, "--process-id", rank) for rank in "01"])
    scenario = rj.load_scenario(tmp_path / "small.toml")
    options = {"key": 0, "devices": 1, **scenario.run_options}
    tuned = rj.tune(
        scenario.estimator, scenario.family, **options, **scenario.tune_options
    ).estimator
    assert answer["knobs"]["law.gamma"]["after"] == pytest.approx(float(tuned.law.gamma), rel=1e-10)
    alone = rj.monte_carlo(tuned, scenario.family, runs=50, **options)
    np.testing.assert_allclose(
        rj.load_study(tmp_path / "results/after.npz").theta, alone.theta, 1e-10
    )


@pytest.mark.slow
def test_slurms_environment_makes_one_cluster(start):
    port = free_port(range(61440, 65536))  # JAX derives the port from the job's number
    job = {
        "SLURM_JOB_ID": str(port - 61440),
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
    }
    job |= {"SLURM_STEP_NUM_NODES": "1"}
    bind = ["--bind", f"127.0.0.1:{port}"]
    tasks = [start("study", *bind, **job, SLURM_PROCID=rank, SLURM_LOCALID=rank) for rank in "01"]
    assert leaders_answer(tasks)["studies"][0]["failed"] == 0


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(start, tmp_path):
    runs, kept = 400_000, tmp_path / "kept.npz"
    flags = ["--runs", str(runs), "--checkpoint", kept.name]

    def done():
        if not kept.exists():
            return 0
        with np.load(kept) as arrays:
            return int(arrays["done"])

    process = start("study", *flags, JAX_NUM_CPU_DEVICES="1")
    while not done() and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert 0 < done() < runs
    # A study that began again would reach the same error too, but would lose this mark.
    header, arrays = read_archive(kept, CHECKPOINT)
    arrays["each.restarts"][done() - 1] = 1
    write_archive(kept, CHECKPOINT, header, arrays)
    answer = leaders_answer([start("study", *flags)])
    assert answer["studies"][0]["restarted"] == 1
    scenario = rj.load_scenario(tmp_path / "small.toml")
    whole = rj.monte_carlo(
        scenario.estimator, scenario.family, runs=runs, key=0, **scenario.run_options
    )
    assert answer["studies"][0]["rmse"] == pytest.approx(whole.rmse, rel=1e-12)


def test_ctrl_c_during_garbage_collection_still_stops_a_command():
    script = """
import gc, sys, time
from regen_jax.cli.main import app, main

@app.command()
def wait():
    def interrupted(*_):
        gc.callbacks.clear()
        raise KeyboardInterrupt
    gc.callbacks.append(interrupted)
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)

main(["wait"])
"""
    done = subprocess.run([sys.executable, "-c", script], env=environment(), capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("inherited", ["SIG_IGN", "default_int_handler"])
def test_a_dropped_interrupt_ends_a_wait_and_sigint_stays_as_it_was(inherited):
    script = f"""
import gc, select, signal
signal.signal(signal.SIGINT, signal.{inherited})
from regen_jax.cli.main import app, main

@app.command()
def wait():
    if signal.{inherited} is signal.SIG_IGN:
        signal.raise_signal(signal.SIGINT)
    print("running")
    def interrupted(*_):
        gc.callbacks.clear()
        raise KeyboardInterrupt
    gc.callbacks.append(interrupted)
    try:
        gc.collect()
        select.select([], [], [])  # as `fit --follow` waits for a row
    finally:
        print(signal.getsignal(signal.SIGINT) is signal.{inherited})

main(["wait"])
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment(), capture_output=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"running\nTrue\n", b"")

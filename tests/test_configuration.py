"""`configure()` in the environments that users have: flags, files of flags and damaged caches."""

import os
import platform
import subprocess
import sys

import jax
import joblib
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import regen_jax as rj
from regen_jax import configuration, kernels
from tests.support import environment

EXTRA = "--xla_backend_extra_options="
FUSED = "xla_cpu_small_while_loop_byte_threshold"
LOOPS = f"{EXTRA}{FUSED}=1000000000"
OURS = f"--xla_cpu_prefer_vector_width=512 {LOOPS}"
COUNT = "--xla_force_host_platform_device_count=3"


@pytest.fixture
def settings(monkeypatch):
    """What `configure()` asks of a JAX that has not started."""
    asked = {"jax_num_cpu_devices": -1}
    fake = type("Config", (), {"values": asked, "update": staticmethod(asked.__setitem__)})
    monkeypatch.setattr(configuration, "jax", type("Jax", (), {"config": fake}))
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setenv("XLA_FLAGS", "")
    return asked


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("given", ["", " \n", "\t --a=1\n--b='c d'\n", f"{EXTRA}{FUSED}=5"])
def test_our_flags_go_before_the_users_once(settings, tmp_path, given, in_file):
    (tmp_path / "my flags").write_text(given)
    os.environ["XLA_FLAGS"] = str(tmp_path / "my flags") if in_file else given
    for _ in range(2):
        rj.configure()
        assert os.environ["XLA_FLAGS"].split() == f"{OURS} {given}".split()
    assert settings["jax_num_cpu_devices"] == joblib.cpu_count()


@pytest.mark.parametrize(
    ("variables", "usable", "expected"),
    [
        ("CPUS_ON_NODE=6 NTASKS=3", 16, 6),  # the batch script itself, which is one process
        ("STEP_TASKS_PER_NODE=4 CPUS_ON_NODE=16", 16, 4),
        ("STEP_TASKS_PER_NODE=4 CPUS_ON_NODE=16", 4, 4),
        ("STEP_TASKS_PER_NODE=32 CPUS_ON_NODE=16", 16, 1),
        ("STEP_TASKS_PER_NODE=4(x2),2 NODEID=2 CPUS_ON_NODE=8", 16, 4),
        ("STEP_TASKS_PER_NODE=0 CPUS_ON_NODE=?", 16, 16),
    ],
)
def test_slurm_tasks_share_a_nodes_cores(settings, monkeypatch, variables, usable, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: usable)
    for variable in variables.split():
        monkeypatch.setenv(*f"SLURM_{variable}".split("="))
    rj.configure()
    assert settings["jax_num_cpu_devices"] == expected


def test_a_device_count_in_the_file_is_kept(settings, tmp_path):
    (tmp_path / "flags").write_text(COUNT)
    os.environ["XLA_FLAGS"] = f" {tmp_path / 'flags'}\n"
    rj.configure()
    assert settings["jax_num_cpu_devices"] == -1


@pytest.mark.parametrize("name", ["missing", ".", "binary", f'"{COUNT}"'])
def test_a_bad_flag_file_is_named_and_nothing_is_set(settings, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "binary").write_bytes("--a".encode("utf-16"))
    os.environ["XLA_FLAGS"] = name
    with pytest.raises(rj.InputError, match=f"XLA_FLAGS.*{name}"):
        rj.configure()
    assert (os.environ["XLA_FLAGS"], settings) == (name, {"jax_num_cpu_devices": -1})


def test_xla_takes_both_sets_of_flags_and_the_users_win(tmp_path):
    dump = tmp_path / 'a "b" c'
    theirs = f"{EXTRA}'xla_cpu_disable_slp_vectorizer=1'\n--xla_cpu_prefer_vector_width=128"
    (tmp_path / "flags").write_text(f"{COUNT}\n{theirs}\n--xla_dump_to='{dump}'\n")
    script = "import jax, regen_jax as rj; rj.configure(); jax.jit(abs)(1.); print(jax.devices())"
    env = environment(XLA_FLAGS=str(tmp_path / "flags"), JAX_PLATFORMS="cpu")
    env.pop("JAX_NUM_CPU_DEVICES", None)
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("id=")) == (0, 3), done.stderr
    options = next(dump.glob("*debug_options*")).read_text()
    for text in (FUSED, "xla_cpu_disable_slp_vectorizer", "xla_cpu_prefer_vector_width: 128"):
        assert text in options


def test_the_rewrites_are_switched_only_when_asked(settings, monkeypatch):
    calls = []
    monkeypatch.setattr(kernels, "use_rewrites", calls.append)
    os.environ["XLA_FLAGS"] = COUNT
    for value in (None, False, True):
        rj.configure(rewrites=value)
    for value in ("0", 0):
        with pytest.raises(rj.InputError, match="rewrites must be"):
            rj.configure(rewrites=value)
    assert calls == [False, True]


@pytest.fixture
def entry(tmp_path):
    """A program's entry in a cache that is turned on."""
    wanted = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_enable_compilation_cache": True,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_raise_persistent_cache_errors": False,
    }
    before = {name: jax.config.values[name] for name in wanted}
    for name, value in wanted.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    compile_and_run()
    (path,) = tmp_path.glob("*lambda*")
    yield path
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_and_run():
    assert jax.jit(lambda x: 2 * x + 1)(np.float32(3)) == 7


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: bytes(len(whole)),
        lambda whole: whole[:100] + bytes(255 - byte for byte in whole[100:110]) + whole[110:],
    ],
    ids=["empty", "truncated", "zeros", "flipped"],
)
def test_a_damaged_cache_entry_costs_only_a_warning(entry, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        compile_and_run()

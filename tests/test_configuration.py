"""`configure()` in the environments that users have: flag files, damaged caches and quotas."""

import os
import platform
import subprocess
import sys
import warnings
import zlib

import jax
import numpy as np
import pytest
from jax._src import compilation_cache

import regen_jax as rj
from regen_jax import configuration, kernels
from regen_jax.core.runtime import cores
from tests.support import environment

EXTRA = "--xla_backend_extra_options="
FUSED = "xla_cpu_small_while_loop_byte_threshold"
LOOPS = f"{EXTRA}{FUSED}=1000000000"
WIDE = "--xla_cpu_prefer_vector_width=512"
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
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("", f"{LOOPS} {WIDE}"),
        (" \n", f"{LOOPS} {WIDE}"),
        ("\t --a=1\r\n--b\n", f"--a=1 --b {LOOPS} {WIDE}"),
        (f"{EXTRA}a=1", f"{LOOPS},a=1 {WIDE}"),
        (f"{EXTRA}'a=1,b=2'", f"{LOOPS},a=1,b=2 {WIDE}"),
        (f'{EXTRA}"a=1,{FUSED}=5"', f"{EXTRA}a=1,{FUSED}=5 {WIDE}"),
        (EXTRA, f"{LOOPS} {WIDE}"),
        ("--xla_cpu_prefer_vector_width=128", f"--xla_cpu_prefer_vector_width=128 {LOOPS}"),
        (r"""--a='x \y' --b="\"z" """, rf'--a="x \\y" --b="\"z" {LOOPS} {WIDE}'),
        (f"--a='b {WIDE}'", f'--a="b {WIDE}" {LOOPS} {WIDE}'),
        ("--a='unclosed b", f'--a="unclosed b" {LOOPS} {WIDE}'),
        # XLA reads no further than the first word that is not a flag.
        (f"--a\n# --b\n{COUNT}", f"--a {LOOPS} {WIDE}"),
    ],
)
def test_our_flags_join_the_users(settings, tmp_path, given, expected, in_file):
    (tmp_path / "my flags").write_text(given)
    os.environ["XLA_FLAGS"] = str(tmp_path / "my flags") if in_file else given
    for _ in range(2):
        rj.configure()
        assert os.environ["XLA_FLAGS"] == expected
    assert settings["jax_num_cpu_devices"] > 0


def test_a_device_count_in_the_file_is_kept(settings, tmp_path):
    (tmp_path / "flags").write_text(COUNT)
    os.environ["XLA_FLAGS"] = f" {tmp_path / 'flags'}\n"
    rj.configure()
    assert settings["jax_num_cpu_devices"] == -1


@pytest.mark.parametrize("name", ["missing", ".", "binary", "huge", f'"{COUNT}"'])
def test_a_bad_flag_file_is_named_and_nothing_is_set(settings, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "binary").write_bytes("--a".encode("utf-16"))
    (tmp_path / "huge").write_text("--a " * 50_000)
    os.environ["XLA_FLAGS"] = name
    with pytest.raises(rj.InputError, match=f"XLA_FLAGS.*{name}"):
        rj.configure()
    assert (os.environ["XLA_FLAGS"], settings) == (name, {"jax_num_cpu_devices": -1})


def test_xla_starts_with_flags_from_a_file(tmp_path):
    dump = tmp_path / 'a "b" c'
    (tmp_path / "flags").write_text(
        f"{COUNT}\n{EXTRA}'xla_cpu_disable_slp_vectorizer=1'\n--xla_dump_to='{dump}'\n"
    )
    script = "import jax, regen_jax as rj; rj.configure(); jax.jit(abs)(1.); print(jax.devices())"
    env = environment(XLA_FLAGS=str(tmp_path / "flags"), JAX_PLATFORMS="cpu")
    env.pop("JAX_NUM_CPU_DEVICES", None)
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("id=")) == (0, 3), done.stderr
    assert any(dump.iterdir())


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
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jax.jit(lambda x: 2 * x + 1)(np.float32(3)) == 7


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: bytes(len(whole)),
        lambda whole: whole[:100] + bytes(255 - byte for byte in whole[100:110]) + whole[110:],
        lambda whole: zlib.compress(b""),
        lambda whole: compilation_cache.compress_executable(b"not a program" * 9),
    ],
    ids=["empty", "truncated", "zeros", "flipped", "nothing inside", "garbage inside"],
)
def test_a_damaged_cache_entry_is_made_again(entry, damage):
    others = [entry.with_name(name) for name in ("notes", "my-cache", f"jit_f-{'0' * 64}-cache")]
    for path in others:
        path.touch()
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    compile_and_run()
    assert entry.read_bytes() != damaged
    os.utime(entry, (1, 1))
    compile_and_run()
    assert entry.stat().st_mtime == 1
    assert all(path.exists() for path in others)


@pytest.mark.parametrize("while_reading", [False, True])
def test_another_process_may_drop_the_entry_first(entry, monkeypatch, while_reading):
    def get(key):
        entry.unlink()
        return entry.read_bytes() if while_reading else b"half"

    monkeypatch.setattr(compilation_cache._cache, "get", get)
    compile_and_run()
    assert entry.exists()


@pytest.mark.parametrize("obstacle", ["unreadable", "renamed internals", "errors wanted"])
def test_otherwise_jax_reports_the_entry_and_it_stays(entry, monkeypatch, obstacle):
    def unreadable(key):
        raise PermissionError

    entry.write_bytes(b"half")
    if obstacle == "unreadable":
        monkeypatch.setattr(compilation_cache._cache, "get", unreadable)
    elif obstacle == "renamed internals":
        monkeypatch.delattr(compilation_cache._cache, "_path")
    else:
        jax.config.update("jax_raise_persistent_cache_errors", True)
    with pytest.raises(Exception, match=r"Error reading persistent|decompress"):
        compile_and_run()
    monkeypatch.undo()
    assert entry.read_bytes() == b"half"


def test_the_cache_is_wrapped_once_and_only_if_jax_has_the_function(settings, monkeypatch):
    read = compilation_cache.get_executable_and_time
    rj.configure()
    assert compilation_cache.get_executable_and_time is read
    monkeypatch.delattr(compilation_cache, "get_executable_and_time")
    rj.configure()


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """16 cores, no Slurm, and a /proc/self of the test's own."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(cores, "_PROC", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("group", "root", "files", "expected"),
    [
        ("0::/", "/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", "/", {"cpu.max": "max 100000"}, 16),
        ("0::/", "/", {"cpu.max": "5000 100000"}, 1),
        ("0::/", "/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", "/", {"cpu.max": "6400000 100000"}, 16),
        ("0::/", "/", {"cpu.max": "1 0", "../cpu.max": "1 1"}, 16),
        ("0::/a/b:c/d", "/", {"a/cpu.max": "3 1", "a/b:c/cpu.max": "5 1", "e/cpu.max": "1 1"}, 3),
        ("0::/../elsewhere", "/", {"../elsewhere/cpu.max": "1 1"}, 16),
        ("3:cpuset:/x\n2:cpu,cpuacct:/a/b\n0::/", "/", v1("a", "400000") | v1("a/b", "-1"), 4),
        ("2:cpu,cpuacct:/docker/1", "/docker/1", v1(".", "200000"), 2),
        ("2:cpu,cpuacct:/docker/1/a", "/docker/1", v1(".", "800000") | v1("a", "200000"), 2),
        ("nonsense", "/", {}, 16),
    ],
)
def test_a_containers_quota_limits_the_cores(machine, tmp_path, group, root, files, expected):
    mount = tmp_path / "c group"
    for name, text in files.items():
        mount.mkdir(exist_ok=True)
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(text + "\n")
    kind = "cgroup cgroup rw,cpu,cpuacct" if "cpuacct" in group else "cgroup2 cgroup2 rw"
    point = str(mount).replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/a rw\n\n2 1 0:2 {root} {point} rw shared:4 - {kind}\n"
    )
    assert cores.usable_cores() == expected


@pytest.mark.parametrize(
    ("variables", "bound_to", "expected"),
    [
        ("", 16, 16),
        ("CPUS_ON_NODE=6 NTASKS=3", 16, 6),  # the batch script itself, which is one process
        ("STEP_NODELIST=a STEP_TASKS_PER_NODE=4 CPUS_ON_NODE=16", 16, 4),
        ("STEP_NODELIST=a STEP_TASKS_PER_NODE=4 CPUS_ON_NODE=16", 4, 4),
        ("STEP_NODELIST=a STEP_TASKS_PER_NODE=32 CPUS_ON_NODE=16", 16, 1),
        ("STEP_NODELIST=a[1-3] STEP_TASKS_PER_NODE=4(x2),2 NODEID=1 CPUS_ON_NODE=8", 16, 2),
        ("STEP_NODELIST=a[1-3] STEP_TASKS_PER_NODE=4(x2),2 NODEID=2 CPUS_ON_NODE=8", 16, 4),
        ("STEP_NODELIST=a,b NTASKS=4 STEP_NUM_NODES=2", 16, 8),
        ("STEP_NODELIST=a STEP_TASKS_PER_NODE=0 CPUS_ON_NODE=?", 16, 16),
    ],
)
def test_slurm_tasks_share_a_nodes_cores(machine, monkeypatch, variables, bound_to, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(bound_to)))
    for variable in variables.split():
        monkeypatch.setenv(*f"SLURM_{variable}".split("="))
    assert cores.usable_cores() == expected

import functools
import gc
import os

import hypothesis
import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import regen_jax as rj
from regen_jax.kernels.runs import native
from regen_jax.kernels.streams import compiler

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# Nearly all of the tests' time goes on tracing and compiling. Those that start a process use the
# real settings, and kernels/optimised.py compares the fast paths with plain JAX under them.
_QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    # Hints for the optimiser, which is off. LLVM would still copy them for each call it inlines.
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
    "--xla_llvm_enable_invariant_load_metadata=false",
]
if jax.__version__.startswith("0.10."):
    _QUICK += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_opt_preset=FAST_COMPILE"]
os.environ["XLA_FLAGS"] = " ".join(_QUICK)
jax.config.update("jax_traceback_in_locations_limit", 0)  # only XLA's dumps and profiles show them
compiler.OPTIMISE, native.OPTIMISE = "-O0", {float("inf"): ["-O0"]}
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share a GPU, if there is one
os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, whose idle threads would spin
rj.configure(cpu_devices=4)
# Tracing makes millions of objects that JAX's caches keep, so looking for garbage finds little.
gc.set_threshold(200_000, 50, 100)


def _with_room(run):
    """Call `run` from a frame so large that Python leaves room after it for all deeper frames.

    Otherwise Python maps and unmaps memory each time a call crosses the end of a 16 kB block of
    frames, which JAX's deep recursion does all the time.
    """
    return run()


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=2**16)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also the cases that CI spares")


def pytest_itemcollected(item):
    item.runtest = functools.partial(_with_room, item.runtest)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """`slow(but=ids)` keeps those cases quick, and `slow(spared=ids)` runs them on request."""
    for item in items:
        if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
            item.add_marker(pytest.mark.skip(reason="it needs the CPU: set JAX_PLATFORMS=cpu"))
        mark = item.get_closest_marker("slow")
        spared = mark and "spared" in mark.kwargs and item.callspec.id in mark.kwargs["spared"]
        if spared and not config.getoption("--exhaustive"):
            item.add_marker(pytest.mark.skip(reason="too slow for CI: give --exhaustive"))
        if mark and "but" in mark.kwargs and item.callspec.id in mark.kwargs["but"]:
            item.own_markers.remove(mark)


def pytest_sessionfinish():
    gc.freeze()  # or pytest and Python each search all that JAX has kept, several times, to exit


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(request, tmp_path_factory):
    """Shared by workers, commands and runs, but not the user's. `--cache-clear` empties it."""
    cache = getattr(request.config, "cache", None)
    folder = str(cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled"))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # collecting the tests has compiled already, with no cache

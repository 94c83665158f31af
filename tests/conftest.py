import os

import hypothesis
import jax
import pytest

import regen_jax as rj

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# Nearly all of the tests' time is compilation. Those that start a process use the real settings.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
_OLDER = " --xla_cpu_use_fusion_emitters=false" if jax.__version__.startswith("0.10.") else ""
os.environ["XLA_FLAGS"] = _QUICK + _OLDER
os.environ["MPLBACKEND"] = "agg"
rj.configure(cpu_devices=4)


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """Commands keep compiled programs, and must not do so in the user's own cache."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(shared / "compiled")
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_enable_compilation_cache", False)

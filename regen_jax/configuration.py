"""The process-wide JAX settings that the library is fastest with. Nothing sets them on import."""

import os
import platform
import warnings

import jax

from .errors import EstimationWarning
from .limits import checked_count

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop into a single kernel only if it touches fewer bytes than this.
_FUSED_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
# XLA stops at 256 bits unless told. A processor without AVX-512 uses the widest that it has.
_VECTOR_WIDTH = "--xla_cpu_prefer_vector_width="
_MAX_CPU_DEVICES = 1024


def configure(*, float64: bool = True, cpu_devices: int | None = None) -> None:
    """Turn on float64, one JAX device for each core, fused loops and wide vectors.

    Call it before any other JAX work, making an estimator included. What the environment already
    sets, other than the precision, is kept.

    Args:
        float64: False leaves JAX in float32, the fast precision on most GPUs.
        cpu_devices: how many cores studies and tuning spread over. The default is all.
    """
    jax.config.update("jax_enable_x64", float64)
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = _with_wide_vectors(_with_fused_loops(flags))
    if cpu_devices is None:
        if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags:
            return
        cpu_devices = usable_cores()
    cpu_devices = checked_count("cpu_devices", cpu_devices, _MAX_CPU_DEVICES)
    try:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    except RuntimeError:
        warnings.warn(
            "JAX had started before configure(), so only the precision was set and studies will "
            "be slower. Call configure() first.",
            EstimationWarning,
            stacklevel=2,
        )


def _with_fused_loops(flags: str) -> str:
    if _FUSED_LOOPS in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_FUSED_LOOPS}={10**9}"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def _with_wide_vectors(flags: str) -> str:
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    return f"{flags} {_VECTOR_WIDTH}512" if x86 and _VECTOR_WIDTH not in flags else flags


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

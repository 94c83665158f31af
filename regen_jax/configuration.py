"""The process-wide JAX settings that the library is fastest with. Nothing sets them on import."""

import os
import platform
from pathlib import Path

import jax
import numpy as np

from .core import slurm
from .core.errors import InputError, warn
from .core.limits import checked_count

_MAX_CPU_DEVICES = 1024


def configure(
    *, float64: bool = True, cpu_devices: int | None = None, rewrites: bool | None = None
) -> None:
    """Turn on float64, and let studies use every core.

    Call it before any other JAX work, making an estimator included. Without it, simulations,
    studies and whatever is under `jit` compute in float32, on one device. It also sets the flags
    with which XLA, JAX's compiler, makes the fastest loops.

    Apart from the precision, what the environment already sets is kept, including the flags in a
    file that XLA_FLAGS names.

    Args:
        float64: False leaves JAX in float32, the fast precision on most GPUs.
        cpu_devices: How many cores studies and tuning spread over. The default is all that this
            process may run on, within a container's quota and its share of a Slurm node.
        rewrites: False leaves loops to JAX as they are written, and translates none to C.
            None changes nothing: it starts True, unless REGEN_JAX_REWRITES=0.
    """
    if rewrites is not None and not isinstance(rewrites, bool | np.bool_):
        raise InputError(f"rewrites must be True, False or None, not {rewrites!r}")
    if cpu_devices is not None:
        cpu_devices = checked_count("cpu_devices", cpu_devices, _MAX_CPU_DEVICES)

    # XLA compiles a loop into a single kernel only if it touches fewer bytes than this.
    default_xla_flag("--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold", 10**9)
    if platform.machine().lower() in ("x86_64", "amd64"):
        # XLA stops at 256 bits unless told. A processor without AVX-512 uses the widest it has.
        default_xla_flag("--xla_cpu_prefer_vector_width", 512)
    jax.config.update("jax_enable_x64", float64)
    in_flags = "--xla_force_host_platform_device_count" in os.environ["XLA_FLAGS"]
    if cpu_devices is None and not in_flags and jax.config.values["jax_num_cpu_devices"] <= 0:
        import joblib  # importing it sets an environment variable

        cpu_devices = min(slurm.share_of_cores(joblib.cpu_count()), _MAX_CPU_DEVICES)
    try:
        if cpu_devices is not None:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
    except RuntimeError:
        warn(
            "JAX had started before configure(), so only the precision was set and studies will "
            "be slower. Call configure() first."
        )
    if rewrites is not None:
        from .kernels import use_rewrites

        use_rewrites(bool(rewrites))


def default_xla_flag(name: str, value: int) -> None:
    """Put a flag first in XLA_FLAGS, so that the user's own setting of it comes later and wins."""
    flags, ours = os.environ.get("XLA_FLAGS", "").strip(), f"{name}={value}"
    if flags and not flags.startswith("-"):
        # The variable holds either flags or the name of a file of them, never both.
        try:
            flags = Path(flags).read_text("utf-8")
        except (OSError, UnicodeError) as error:
            raise InputError(f"XLA_FLAGS names a file, but {flags!r} cannot be read") from error
    os.environ["XLA_FLAGS"] = flags if ours in flags else f"{ours} {flags}".strip()

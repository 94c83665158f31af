"""The process-wide JAX settings that the library is fastest with. Nothing sets them on import."""

import jax
import numpy as np

from .core.errors import InputError, warn
from .core.limits import checked_count
from .core.runtime import xla_flags
from .core.runtime.cache_repair import repair_cache_on_reading
from .core.runtime.cores import usable_cores

_MAX_CPU_DEVICES = 1024


def configure(
    *, float64: bool = True, cpu_devices: int | None = None, rewrites: bool | None = None
) -> None:
    """Turn on float64, and let studies use every core.

    Call it before any other JAX work, making an estimator included. Without it, simulations,
    studies and whatever is under `jit` compute in float32, on one device. It also sets the flags
    with which XLA, JAX's compiler, makes the fastest loops.

    Apart from the precision, what the environment already sets is kept, including the flags in a
    file that XLA_FLAGS names. From here on, a damaged entry in JAX's compilation cache is dropped
    and made again.

    Args:
        float64: False leaves JAX in float32, the fast precision on most GPUs.
        cpu_devices: How many cores studies and tuning spread over. The default is all that this
            process may use, within a container's quota and a Slurm task's share of its node.
        rewrites: False compiles loops as they are written, without the rewrites that speed them up
            on a CPU. None changes nothing: they start on, unless REGEN_JAX_REWRITES=0.
    """
    if rewrites is not None and not isinstance(rewrites, bool | np.bool_):
        raise InputError(f"rewrites must be True, False or None, not {rewrites!r}")
    if cpu_devices is not None:
        cpu_devices = checked_count("cpu_devices", cpu_devices, _MAX_CPU_DEVICES)
    flags = xla_flags.users_flags()

    jax.config.update("jax_enable_x64", float64)
    xla_flags.export_with_ours(flags)
    repair_cache_on_reading()
    if cpu_devices is not None:
        _use_devices(cpu_devices)
    elif jax.config.values["jax_num_cpu_devices"] <= 0 and not xla_flags.sets_device_count(flags):
        _use_devices(min(usable_cores(), _MAX_CPU_DEVICES))
    if rewrites is not None:
        from .kernels import use_rewrites

        use_rewrites(bool(rewrites))


def _use_devices(count: int) -> None:
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        warn(
            "JAX had started before configure(), so only the precision was set and studies will "
            "be slower. Call configure() first."
        )

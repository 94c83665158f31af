"""Calling a batch's program so that its first call, which traces and compiles, is short."""

import functools
import gc
from collections.abc import Callable
from typing import Any

import equinox as eqx

from ...core.runtime.xla_flags import quick_compilation
from ...kernels import on_cpu


def call_program(program: Callable[..., Any], *args: Any) -> Any:
    """`program(*args)`, for one from `equinox.filter_jit` that no other transformation encloses."""
    # Tracing makes millions of objects that JAX's caches keep, so looking for garbage finds little.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return (_quickly_compiled(program) if on_cpu() else program)(*args)
    finally:
        if collecting:
            gc.enable()


@functools.cache
def _quickly_compiled(program: Any) -> Callable[..., Any]:
    jit: Any = eqx.filter_jit
    return jit(program.__wrapped__, compiler_options=quick_compilation())

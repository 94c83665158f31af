"""Which processor computes, and how exactly, on a machine with a GPU."""

import contextlib
from typing import Any

import jax
from jaxtyping import PyTree

from .numerics import is_traced

Context = contextlib.AbstractContextManager[Any]


def on_the_host(*given: PyTree) -> Context:
    """A context that keeps one run, or one record, on the CPU: a GPU is far slower at it.

    It does nothing if `given` is traced, and so may be a batch, or if the user has chosen a device.
    """
    elsewhere = jax.default_backend() != "cpu" and jax.config.values["jax_default_device"] is None
    if elsewhere and not is_traced(given):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def exact_products() -> Context:
    """A context to trace in. Without it, a GPU's matrix product keeps three digits of a float32."""
    if jax.default_backend() == "cpu" or jax.config.values["jax_default_matmul_precision"]:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")

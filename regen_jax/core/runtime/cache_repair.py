"""Dropping damaged entries from JAX's persistent compilation cache.

JAX writes an entry in place and never overwrites one, so a process that is killed, or a disk that
fills, leaves an entry that costs a warning and a compilation at every later start. JAX has no hook
for this, so its private reader is wrapped. If that has moved, JAX behaves as it does alone.
"""

import contextlib
import functools
import importlib
from typing import Any

import jax

_LOCK_TIMEOUT = 10.0  # seconds


def repair_cache_on_reading() -> None:
    """Make an entry that fails to load a miss, which JAX then compiles and writes again."""
    try:
        internals: Any = importlib.import_module("jax._src.compilation_cache")
        read = internals.get_executable_and_time
    except (ImportError, AttributeError):
        return
    if getattr(read, "repairs", False):
        return

    @functools.wraps(read)
    def read_or_drop(*arguments: Any, **options: Any) -> Any:
        try:
            return read(*arguments, **options)
        except Exception as error:
            if _may_be_damage(error) and _dropped(internals, arguments, error):
                return None, None
            raise

    vars(read_or_drop)["repairs"] = True
    internals.get_executable_and_time = read_or_drop


def _may_be_damage(error: Exception) -> bool:
    if jax.config.values.get("jax_raise_persistent_cache_errors"):
        return False
    # A refused read or a busy lock says nothing about the entry.
    return isinstance(error, FileNotFoundError) or not isinstance(error, OSError | MemoryError)


def _dropped(internals: Any, arguments: tuple[Any, ...], error: Exception) -> bool:
    """Delete the one file that JAX asked for.

    Another process may still be writing it, or have just replaced it. That costs a compilation at
    most, as an open file outlives its name.
    """
    try:
        cache, key = internals._cache, arguments[0]
        if not isinstance(key, str):
            return False
        entry = cache._path / f"{key}-cache"
        if isinstance(error, FileNotFoundError):  # another process dropped it during the read
            return True
        lock = getattr(cache, "lock", None)  # a cache of limited size lists its files under this
        with lock.acquire(timeout=_LOCK_TIMEOUT) if lock else contextlib.nullcontext():
            entry.unlink(missing_ok=True)
    except Exception:  # a read-only folder, or other internals: JAX reports the first error
        return False
    return True

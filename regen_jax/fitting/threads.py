"""Keeping BLAS to one thread during a fit.

A fit's matrices are narrow, so more threads gain nothing. They wait for each other by spinning,
which makes it several times slower on a busy machine.
"""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

# The limit is the whole process's. Of fits that overlap, the first sets it and the last lifts it.
_lock, _limit, _fits = threading.Lock(), contextlib.ExitStack(), 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, after which the process has its own setting again."""
    global _fits
    with _lock:
        if not _fits:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _limit.close()

"""Streams: a step from one row of data to the next, compiled once for any number of rows.

Start with `stream`, which says what a `Stream` offers. `native` makes one from C, which `compiler`
builds. `jitted` makes one with JAX alone.
"""

import logging

from ...core.errors import InputError
from ..switch import rewrites_are_on
from .compiler import CannotCompile
from .jitted import JittedStream
from .native import NativeStream
from .stream import Held, Stream, Traced, traced

__all__ = ["Held", "Stream", "Traced", "compiled", "traced"]

_log = logging.getLogger(__name__)


def compiled(step: Traced) -> Stream:
    """A native stream if one can be built, and else JAX's, which computes the same more slowly."""
    if rewrites_are_on():
        try:
            return NativeStream(step)
        except (CannotCompile, InputError):
            _log.debug("a step is left to JAX", exc_info=True)
    return JittedStream(step)

"""A step that is compiled once, and then takes any number of rows.

Start with `stream`, which says what a `Stream` offers. `native` makes one with the system's C
compiler, which `compiler` runs, and keeps its arrays in a `struct`. `jitted` makes one with JAX
alone.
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
    """As machine code if that can be made. JAX computes the same, only slower."""
    if rewrites_are_on():
        try:
            return NativeStream(step)
        except (CannotCompile, InputError):
            _log.debug("a step is left to JAX", exc_info=True)
    return JittedStream(step)

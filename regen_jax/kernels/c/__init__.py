"""Translating a jaxpr into the body of a C99 function.

Start with `translate`, which walks the jaxpr. It turns each array into a `tensors.Tensor`, by the
rules in `elementwise`, `arranging`, `reducing` and `expansions`. Those build a `program` of scalars
and loops, which `printing` writes out. For one processor, `lanes` computes several scalars at
once, and `vectors` spells that.
"""

from .lanes import lane_axis, stored_shape
from .operations import C_TYPES, literal
from .program import Memory
from .translate import Body, translated
from .vectors import Vectors

__all__ = [
    "C_TYPES",
    "Body",
    "Memory",
    "Vectors",
    "lane_axis",
    "literal",
    "stored_shape",
    "translated",
]

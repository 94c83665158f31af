"""Translating a jaxpr into the body of a C99 function, for the export, `streams` and `cuda`.

Start with `translate`, which walks the jaxpr. The work then goes through three layers:

1. `tensors` stands for each array. The rules for JAX's primitives make new ones from old, in
   `elementwise`, `indexing`, `reductions` and `expansions`.
2. Those build a `program` of scalar values, loops and branches. `compensation` and `forwarding`
   improve it, and `liveness` finds the part of it that is needed.
3. `printing` writes it out, with C's operators from `operations`.

For a processor with AVX2, `lanes` computes several scalars at once, and `vectors` has their C.
"""

from .across import LanePrinter
from .operations import C_TYPES, literal
from .program import Memory
from .translate import Body, arithmetic_sizes, translated, translated_across_runs
from .vectors import Vectors

__all__ = [
    "C_TYPES",
    "Body",
    "LanePrinter",
    "Memory",
    "Vectors",
    "arithmetic_sizes",
    "literal",
    "translated",
    "translated_across_runs",
]

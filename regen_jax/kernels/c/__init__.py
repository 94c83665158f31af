"""Translating a jaxpr into the body of a C99 function, for the export and all the fast paths.

Start with `functions`, which has `translate` walk the jaxpr. The work goes through three layers:

1. `tensors` stands for each array. The rules for JAX's primitives make new ones from old, in
   `elementwise`, `indexing`, `reductions`, `keys` and `expansions`.
2. Those build a `program` of scalar values, loops and branches. `compensation` and `forwarding`
   improve it, and `liveness` finds the part of it that is needed.
3. `printing` writes it out, with C's operators from `operations`.

For a processor with AVX2, `lanes` computes several scalars at once, and `vectors` has their C.
`across` prints a program for several runs at once, with one in each lane.
"""

from .across import LanePrinter
from .functions import Body, arithmetic_sizes, translated, translated_across_runs
from .operations import C_TYPES, literal
from .program import Memory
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

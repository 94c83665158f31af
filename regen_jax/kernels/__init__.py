"""Rewriting the loops of a batch of runs into the form that XLA compiles best for a CPU.

The rewrites change no arithmetic, and work on any stage, a user's as well as ours. They act on
jaxprs, JAX's record of a traced computation. Start with `loops`, which applies the two main ones,
`scalars` and `stages`, and for a small job `parts` and `one_kernel`.
"""

from .apart import apart, mirrored, whole
from .loops import batched, on_cpu
from .scalars import worth_taking_apart
from .switch import rewrites_are_on, use_rewrites

__all__ = [
    "apart",
    "batched",
    "mirrored",
    "on_cpu",
    "rewrites_are_on",
    "use_rewrites",
    "whole",
    "worth_taking_apart",
]

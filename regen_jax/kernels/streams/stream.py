"""What the two kinds of stream offer. All values pass as flat lists of arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

Leaves = Sequence[Any]
ALIGNMENT = 64
"""In bytes. Vectors need it, and XLA then takes over a NumPy array without a copy."""


class Traced(NamedTuple):
    """A step and its summary as closed jaxprs, with the shapes and dtypes of their arrays.

    Attributes:
        step: from the constants, the state and a row's inputs, to the state and the row's outputs.
        summary: from the constants and the state, to one array. It runs after the last row.
    """

    step: Any
    summary: Any
    constants: Leaves
    state: Leaves
    inputs: Leaves
    outputs: Leaves


def traced(
    step: Callable[[Any, Any, Any], tuple[Any, Any]],
    summary: Callable[[Any, Any], Any],
    *examples: Any,
) -> Traced:
    """Trace both functions on three pytrees: the constants, the state and a row's inputs."""
    stepping = jax.make_jaxpr(step)(*examples)
    constants, state, inputs = ([jax.typeof(x) for x in jax.tree.leaves(tree)] for tree in examples)
    summing, outputs = jax.make_jaxpr(summary)(*examples[:2]), stepping.out_avals[len(state) :]
    return Traced(stepping, summing, constants, state, inputs, outputs)


class Held(Protocol):
    """A state that stays in the stream's own memory, and takes one row at a time.

    Fill `inputs`, call `advance`, and read `outputs` and `summary`, which the next call overwrites.
    """

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    summary: np.ndarray

    def advance(self) -> Any: ...

    def undo(self) -> None:
        """Go back to the state before the last `advance`."""

    def state(self) -> Leaves: ...


class Stream(Protocol):
    def run(
        self, constants: Leaves, state: Leaves, inputs: Sequence[np.ndarray]
    ) -> tuple[Leaves, list[np.ndarray], np.ndarray]:
        """Take in rows, stacked on a first axis. Gives the state, the outputs and the summary."""
        ...

    def held(self, constants: Leaves, state: Leaves) -> Held: ...


def stacked(rows: int, like: Any) -> np.ndarray:
    """An empty array for so many rows of this shape and dtype, at a multiple of `ALIGNMENT`."""
    memory = np.empty(rows * like.size * like.dtype.itemsize + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return np.ndarray((rows, *like.shape), like.dtype, memory, offset)

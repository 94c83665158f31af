"""Arrays, as functions from an index to a scalar.

A small array is computed at once, a scalar for each element. A large one is computed in the loop of
whatever uses it, or else is stored by a loop of its own. An index is the same to both.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .operations import Kind
from .program import Memory, Position, Program, Value

Shape = tuple[int, ...]
Index = tuple[Position, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """`ready` says that `at` only looks a value up. `memory` is set if it is all of that."""

    shape: Shape
    kind: Kind
    at: Callable[[Index], Value]
    ready: bool = True
    memory: Memory | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def flattened(index: Sequence[Position], shape: Sequence[int]) -> Position:
    position: Position = 0
    for part, length in zip(index, shape, strict=True):
        position = position * length + part
    return position


def unflattened(position: Position, shape: Sequence[int]) -> Index:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return tuple(
        0 if length == 1 else (position // stride) % length
        for stride, length in zip(strides, shape, strict=True)
    )


def replaced(index: Index, axis: int, *parts: Position) -> Index:
    return (*index[:axis], *parts, *index[axis + 1 :])


class Tensors:
    """Makes the arrays of one program. Those of up to `unrolled` elements are small."""

    def __init__(self, program: Program, unrolled: int) -> None:
        self.program, self.unrolled = program, unrolled

    def is_small(self, shape: Sequence[int]) -> bool:
        return math.prod(shape) <= self.unrolled

    def indices(self, shape: Sequence[int], looped: bool = False) -> Iterator[Index]:
        """Every index of a small array, or that of a nest of loops, with the program inside it."""
        if 0 in shape or (self.is_small(shape) and not looped):
            yield from np.ndindex(*shape)
            return
        with contextlib.ExitStack() as loops:
            yield tuple(loops.enter_context(self.program.loop(length)) for length in shape)

    def constant(self, array: Any, kind: Kind) -> Tensor:
        array = np.asarray(array, kind)
        if array.size and array.tobytes() == array.ravel()[:1].tobytes() * array.size:
            value = self.program.constant(array.ravel()[0], kind)
            return Tensor(array.shape, kind, lambda _: value)
        return self.held_in(Memory(kind, array.size, table=array.ravel()), array.shape)

    def allocated(self, kind: Kind, shape: Shape) -> Memory:
        """For an array that is only ever written whole."""
        return self.program.allocate(kind, math.prod(shape))

    def held_in(self, memory: Memory, shape: Shape) -> Tensor:
        def at(index: Index) -> Value:
            return self.program.load(memory, flattened(index, shape))

        return Tensor(shape, memory.kind, at, memory=memory)

    def computed(self, shape: Shape, kind: Kind, at: Callable[[Index], Value]) -> Tensor:
        if not self.is_small(shape):
            return Tensor(shape, kind, at, ready=False)
        return self.of_cells(shape, kind, [at(index) for index in np.ndindex(shape)])

    def combined(
        self,
        name: str,
        shape: Shape,
        kind: Kind,
        operands: Callable[[Index], Sequence[Value]],
        rule: Callable[..., Value],
    ) -> Tensor:
        """Each element by the same rule, which is made of the primitive of this name."""
        return self.computed(shape, kind, lambda index: rule(*operands(index)))

    def folded(self, name: str, terms: Sequence[Value], rule: Callable[..., Value]) -> Value:
        """Terms whose order does not matter, by the rule of the primitive of this name."""
        return functools.reduce(rule, terms)

    def of_cells(self, shape: Shape, kind: Kind, cells: list[Value]) -> Tensor:
        program, home = self.program, self.program.block

        @functools.cache
        def in_memory() -> Tensor:
            if all(cell.constant is not None for cell in cells):
                table = np.array([cell.constant for cell in cells])
                return self.held_in(Memory(kind, len(cells), table=table), shape)
            with program.within(home):  # and so before the loop that asks
                memory = self.allocated(kind, shape)
                self.write(memory, Tensor(shape, kind, at))
            return self.held_in(memory, shape)

        def at(index: Index) -> Value:
            position = program.index(flattened(index, shape))
            if position.constant is not None:
                return cells[position.constant]
            return cells[0] if len(set(cells)) == 1 else in_memory().at(index)

        return Tensor(shape, kind, at)

    def view(self, source: Tensor, shape: Shape, origin: Callable[[Index], Index]) -> Tensor:
        """The elements of `source` in another arrangement."""
        if math.prod(shape) > source.size:
            source = self.ready(source)

        def at(index: Index) -> Value:
            return source.at(origin(index))

        kind = source.kind
        return Tensor(shape, kind, at) if source.ready else self.computed(shape, kind, at)

    def ready(self, tensor: Tensor) -> Tensor:
        """The same array, for a use that reads its elements more than once."""
        return tensor if tensor.ready else self.copied(tensor)

    def copied(self, tensor: Tensor, looped: bool = False) -> Tensor:
        memory = self.program.allocate(tensor.kind, tensor.size)
        self.write(memory, tensor, looped=looped)
        return self.held_in(memory, tensor.shape)

    def write(
        self, memory: Memory, tensor: Tensor, offset: Position = 0, looped: bool = False
    ) -> None:
        for index in self.indices(tensor.shape, looped):
            place = self.program.index(offset + flattened(index, tensor.shape))
            value = tensor.at(index)
            if value.memory is not memory or value.args[0] is not place:
                self.program.store(memory, place, value)

    def assign(self, targets: Sequence[Memory], tensors: Sequence[Tensor]) -> None:
        """Write all at once: each array may be made from what any of the targets holds now."""

        def independent(tensor: Tensor) -> Tensor:
            if self.is_small(tensor.shape):
                return self.computed(tensor.shape, tensor.kind, tensor.at)
            apart = tensor.memory is not None and tensor.memory not in targets
            return tensor if apart else self.copied(tensor)

        pairs = zip(targets, tensors, strict=True)
        for memory, tensor in [(m, independent(t)) for m, t in pairs if t.memory is not m]:
            self.write(memory, tensor)

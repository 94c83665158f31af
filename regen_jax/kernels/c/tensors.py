"""Arrays, as functions from an index to a scalar value of the program.

A small array is *unrolled*: it is computed at once, a scalar for each element. A large one is
computed inside the loop of whatever uses it, or is stored by a loop of its own. An index may hold
numbers or loop counters, so one rule for a primitive serves both forms.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .operations import Kind
from .program import Block, Memory, Position, Program, Rule, Value

Shape = tuple[int, ...]
Index = tuple[Position, ...]
Operands = Callable[[Index], Sequence[Value]]


class Patch(NamedTuple):
    """A window to write from a corner on, over an array that may be the whole of `memory`."""

    memory: Memory | None
    window: "Tensor"
    corner: Sequence[Position]


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """An array whose element at an index is `at(index)`.

    `cheap` says that `at` only looks a value up. `memory` is set if the array is the whole of one.
    `at` does not show a `patch`, which waits for `write`, so that a loop can apply it in place.
    """

    shape: Shape
    kind: Kind
    at: Callable[[Index], Value]
    cheap: bool = True
    memory: Memory | None = None
    patch: Patch | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def broadcast_at(self, index: Index) -> Value:
        """The element at an index of a larger array. This may be a scalar or have axes of 1."""
        return self.at(tuple(0 if n == 1 else k for k, n in zip(index, self.shape, strict=False)))


def flattened(index: Sequence[Position], shape: Sequence[int]) -> Position:
    """The position of an index in a flat array, in C's order. `unflattened` is the inverse."""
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


def all_indices(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def replaced(index: Index, axis: int, *parts: Position) -> Index:
    """The index with its entry for one axis replaced by any number of others."""
    return (*index[:axis], *parts, *index[axis + 1 :])


class Builder:
    """Makes the tensors of one program.

    A small one has up to `unrolled` elements, and no axis of more than `longest`.
    """

    sums_by_rows = False
    """Whether a large reduction updates a row of totals at a time, which a compiler vectorises."""

    def __init__(self, program: Program, unrolled: int, longest: float = math.inf) -> None:
        self.program, self.unrolled, self.longest = program, unrolled, longest
        self.homes: dict[Tensor, Block] = {}

    def made_here(self, tensor: Tensor) -> None:
        """Note the tensor's block, unless it has come from an outer one."""
        if tensor not in self.homes or self.homes[tensor] not in self.program.block.outwards():
            self.homes[tensor] = self.program.block

    def is_small(self, shape: Sequence[int]) -> bool:
        return math.prod(shape) <= self.unrolled and max(shape, default=0) <= self.longest

    def indices(self, shape: Sequence[int], looped: bool = False) -> Iterator[Index]:
        """Yield each index of a small array, or else open nested loops and yield the counters."""
        if 0 in shape or (self.is_small(shape) and not looped):
            yield from all_indices(shape)
            return
        with contextlib.ExitStack() as loops:
            yield tuple(loops.enter_context(self.program.loop(length)) for length in shape)

    def constant(self, array: Any, kind: Kind) -> Tensor:
        array = np.asarray(array, kind)
        if array.size and array.tobytes() == array.ravel()[:1].tobytes() * array.size:
            value = self.program.constant(array.ravel()[0], kind)
            return Tensor(array.shape, kind, lambda _: value)
        return self.from_memory(Memory(kind, array.size, table=array.ravel()), array.shape)

    def allocated(self, kind: Kind, shape: Shape) -> Memory:
        """New memory for an array that is only ever written whole, by `write`."""
        return self.program.allocate(kind, math.prod(shape))

    def from_memory(self, memory: Memory, shape: Shape) -> Tensor:
        def at(index: Index) -> Value:
            return self.program.load(memory, flattened(index, shape))

        return Tensor(shape, memory.kind, at, memory=memory)

    def computed(self, shape: Shape, kind: Kind, at: Callable[[Index], Value]) -> Tensor:
        """The array with these elements. A small one is computed now, and a large one when used."""
        if not self.is_small(shape):
            return Tensor(shape, kind, at, cheap=False)
        return self.from_scalars(shape, kind, list(map(at, all_indices(shape))))

    def elementwise(
        self, name: str, shape: Shape, kind: Kind, operands: Operands, rule: Rule
    ) -> Tensor:
        """Apply `rule`, which translates the primitive `name`, to the operands of each element."""
        return self.computed(shape, kind, lambda index: rule(*operands(index)))

    def reduced(self, name: str, terms: Sequence[Value], rule: Rule) -> Value:
        """Combine terms, in any order, by `rule`, which translates the primitive `name`."""
        return functools.reduce(rule, terms)

    def from_scalars(self, shape: Shape, kind: Kind, cells: list[Value]) -> Tensor:
        """An unrolled array. It is stored only if something reads it at a variable index."""
        program, home = self.program, self.program.block

        @functools.cache
        def in_memory() -> Tensor:
            if all(cell.constant is not None for cell in cells):
                return self.constant(np.reshape([cell.constant for cell in cells], shape), kind)
            with program.within(home):  # and so before the loop that asks
                memory = self.allocated(kind, shape)
                self.write(memory, Tensor(shape, kind, at))
            return self.from_memory(memory, shape)

        def at(index: Index) -> Value:
            position = flattened(index, shape)
            known = position.constant if isinstance(position, Value) else position
            if known is not None:
                return cells[known]
            return cells[0] if len(set(cells)) == 1 else in_memory().at(index)

        return Tensor(shape, kind, at)

    def view(self, source: Tensor, shape: Shape, origin: Callable[[Index], Index]) -> Tensor:
        """The elements of `source` in another arrangement. `origin` maps an index to theirs."""
        if math.prod(shape) > source.size:
            source = self.reusable(source)

        def at(index: Index) -> Value:
            return source.at(origin(index))

        kind = source.kind
        return Tensor(shape, kind, at) if source.cheap else self.computed(shape, kind, at)

    def reusable(self, tensor: Tensor) -> Tensor:
        """The same array, stored if need be, for a use that reads its elements more than once."""
        if tensor.cheap:
            return tensor
        with self.program.within(self.program.home([self.homes.get(tensor, self.program.block)])):
            self.made_here(stored := self.copied(tensor))
        return stored

    def copied(self, tensor: Tensor, looped: bool = False) -> Tensor:
        memory = self.program.allocate(tensor.kind, tensor.size)
        self.write(memory, tensor, looped=looped)
        return self.from_memory(memory, tensor.shape)

    def write(
        self, memory: Memory, tensor: Tensor, offset: Position = 0, looped: bool = False
    ) -> None:
        for index in self.indices(tensor.shape, looped):
            place = self.program.index(offset + flattened(index, tensor.shape))
            value = tensor.at(index)
            if not value.is_load_of(memory, place):
                self.program.store(memory, place, value)
        if (patch := tensor.patch) is not None:
            for index in self.indices(patch.window.shape):
                moved = [k + start for k, start in zip(index, patch.corner, strict=True)]
                place = offset + flattened(moved, tensor.shape)
                self.program.store(memory, place, patch.window.at(index))

    def assign(self, targets: Sequence[Memory], tensors: Sequence[Tensor]) -> None:
        """Write each tensor to its target, as if all at once: any may be made from any target."""

        def independent(target: Memory, tensor: Tensor) -> Tensor:
            if tensor.patch and tensor.patch.memory is target:
                return tensor
            if self.is_small(tensor.shape):
                return self.computed(tensor.shape, tensor.kind, tensor.at)
            apart = tensor.memory is not None and tensor.memory not in targets
            return tensor if apart else self.copied(tensor)

        pairs = zip(targets, tensors, strict=True)
        for memory, tensor in [(m, independent(m, t)) for m, t in pairs if t.memory is not m]:
            self.write(memory, tensor)

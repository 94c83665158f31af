"""Computing several elements of a small array at once, in the *lanes* of a vector register.

An array is still a scalar for each element. The operation `pack` joins scalars into a vector, and
`lane` takes one out again. Between two operations along the same axis the two cancel, so the rules
in `indexing` need know nothing of vectors.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .operations import BOOL, Kind
from .program import Memory, Position, Program, Rule, Value
from .tensors import Builder, Index, Operands, Shape, Tensor, flattened, replaced, unflattened
from .vectors import FEWEST_LANES, LONGEST_AXIS, MOST_ELEMENTS, Vectors, lane_axis

# The primitives that have a vector form.
_ON_FLAGS = frozenset(("and", "convert_element_type", "not", "or", "select_n", "xor"))
_ON_REALS = _ON_FLAGS | frozenset(
    """abs add add_any clamp div eq ge gt integer_pow is_finite le log log1p lt max min mul ne neg
    rsqrt sign sqrt square sub""".split()  # noqa: SIM905
)


class VectorBuilder(Builder):
    """Makes tensors whose arithmetic is on vectors, wherever that is faster than on scalars."""

    sums_by_rows = True

    def __init__(self, program: Program, vectors: Vectors) -> None:
        super().__init__(program, MOST_ELEMENTS, LONGEST_AXIS)
        self.vectors, self.width = vectors, vectors.width

    def allocated(self, kind: Kind, shape: Shape) -> Memory:
        if kind not in (self.vectors.real, BOOL):
            return super().allocated(kind, shape)
        return dataclasses.replace(self.vectors.memory(kind, shape), block=self.program.block)

    def from_memory(self, memory: Memory, shape: Shape) -> Tensor:
        if (own := memory.vector_shape) is None:
            return super().from_memory(memory, shape)

        def at(index: Index) -> Value:
            index = index if shape == own else unflattened(flattened(index, shape), own)
            position = self.program.index(self._position(index, own))
            if position.constant is None:
                return self.program.load(memory, position)
            vector, lane = divmod(int(position.constant), self.width)
            return self._lane(self.program.load(memory, vector), lane)

        return Tensor(shape, memory.kind, at, memory=memory)

    def write(
        self, memory: Memory, tensor: Tensor, offset: Position = 0, looped: bool = False
    ) -> None:
        if memory.vector_shape is None:
            source = tensor.memory
            if source and not source.vector_shape and not self.is_small(tensor.shape):
                tensor = self.from_memory(source, (tensor.size,))  # one loop becomes a memcpy
            return super().write(memory, tensor, offset, looped)
        for group in _groups(tensor.shape, lane_axis(tensor.shape), self.width):
            place = self.program.index(self._position(group[0], tensor.shape) // self.width)
            value = self._packed([tensor.at(index) for index in group])
            if not value.is_vector:
                value = self.program.unsimplified("pack", (value,), value.kind)
            if not value.is_load_of(memory, place):
                self.program.store(memory, place, value)

    def elementwise(
        self, name: str, shape: Shape, kind: Kind, operands: Operands, rule: Rule
    ) -> Tensor:
        operands = functools.cache(operands) if self.is_small(shape) else operands
        axis = self._best_axis(name, shape, kind, operands) if self.is_small(shape) else None
        if axis is None:
            return super().elementwise(name, shape, kind, operands, rule)
        cells = {}
        for group in _groups(shape, axis, self.width):
            result = rule(*map(self._packed, zip(*map(operands, group), strict=True)))
            cells.update((index, self._lane(result, lane)) for lane, index in enumerate(group))
        return self.from_scalars(shape, kind, [cells[index] for index in np.ndindex(shape)])

    def reduced(self, name: str, terms: Sequence[Value], rule: Rule) -> Value:
        """Combine whole vectors first, then the lanes of the result in pairs, then the rest."""
        vectors, rest, packs = [], [], _has_vector_form(name, {terms[0].kind})
        for first in range(0, len(terms), self.width):
            chunk = terms[first : first + self.width]
            if packs and len(chunk) == self.width and _is_one_vector(chunk):
                vectors.append(self._packed(chunk))
            else:
                rest += chunk
        total = functools.reduce(rule, vectors) if vectors else None
        lanes = [self._lane(total, lane) for lane in range(self.width)] if total else []
        while len(lanes) > 1:
            lanes = list(map(rule, lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]))
        return functools.reduce(rule, [*lanes, *rest])

    def _best_axis(self, name: str, shape: Shape, kind: Kind, operands: Operands) -> int | None:
        """The axis along which the operands are cheapest to pack, or None to keep scalars."""
        costs = {}
        for axis in (a for a, length in enumerate(shape) if length > 1 and 0 not in shape):
            group = _groups(shape, axis, self.width)[0]
            columns = list(zip(*map(operands, group), strict=True))
            kinds = {column[0].kind for column in columns}
            if not _has_vector_form(name, kinds) or not {kind, *kinds} <= {self.vectors.real, BOOL}:
                return None
            if any(_is_cheap_to_pack(column) for column in columns):
                costs[axis] = (1 + sum(map(_cost_of_packing, columns))) / len(group), -axis
        return min(costs, key=costs.__getitem__, default=None)

    def _position(self, index: Index, shape: Shape) -> Position:
        axis = lane_axis(shape)
        return flattened((*replaced(index, axis), index[axis]), self.vectors.stored_shape(shape))

    def _lane(self, value: Value, lane: int) -> Value:
        if not value.is_vector:
            return value
        if value.operation == "pack":
            return value.args[min(lane, len(value.args) - 1)]
        return self.program.unsimplified("lane", (value, self.program.index(lane)), value.kind)

    def _packed(self, cells: Sequence[Value]) -> Value:
        """The scalars as one vector, or as one scalar if all are the same. Spare lanes are junk."""
        if _is_one_vector(cells):
            return cells[0].args[0]
        if len(set(cells)) == 1:
            return cells[0]
        return self.program.unsimplified("pack", tuple(cells), cells[0].kind)


@functools.lru_cache(maxsize=4096)
def _groups(shape: Shape, axis: int, width: int) -> list[list[Index]]:
    """The indices of an array, in groups of up to one vector along the axis."""
    return [
        [replaced(index, axis, k) for k in range(first, min(first + width, shape[axis]))]
        for index in np.ndindex(*shape[:axis], 1, *shape[axis + 1 :])
        for first in range(0, shape[axis], width)
    ]


def _has_vector_form(name: str, kinds: set[Kind]) -> bool:
    return name in (_ON_FLAGS if BOOL in kinds else _ON_REALS)


def _is_one_vector(cells: Sequence[Value]) -> bool:
    """Whether the scalars are the first lanes of one vector, in order."""
    return all(
        cell.operation == "lane" and cell.args[0] is cells[0].args[0] and cell.args[1].constant == k
        for k, cell in enumerate(cells)
    )


def _cost_of_packing(cells: Sequence[Value]) -> int:
    if _is_one_vector(cells) or len(set(cells)) == 1:
        return 0
    variables = [cell for cell in cells if cell.constant is None]
    return len({cell.args[0] if cell.operation == "lane" else cell for cell in variables})


def _is_cheap_to_pack(cells: Sequence[Value]) -> bool:
    """Whether the scalars differ, and come from a vector or two or straight from memory."""
    if len(set(cells)) == 1:
        return False
    at_hand = (cell.memory is not None or cell.constant is not None for cell in cells)
    if len(cells) >= FEWEST_LANES and all(at_hand):
        return True
    lanes = sum(cell.operation == "lane" for cell in cells)
    return 2 * lanes >= len(cells) and _cost_of_packing(cells) < len(cells)

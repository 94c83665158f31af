"""One C struct for all that a step reads and writes, and NumPy's view of its members."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..c import C_TYPES, Memory, Vectors, lane_axis, stored_shape
from .stream import ALIGNMENT, Leaves, aligned


class _Member(NamedTuple):
    """An array of the struct, shaped `like` this. `offset` and `strides` are in bytes."""

    place: Memory
    like: Any
    offset: int
    strides: tuple[int, ...] | None


class Struct:
    """A member for each array in each of the parts, whose C names are in `places`.

    With `vectors`, the arrays of the part `vectorised` are laid out as `c.lanes` wants them.
    """

    def __init__(
        self, parts: Sequence[Leaves], vectors: Vectors | None, vectorised: Leaves
    ) -> None:
        self._end = self._count = 0
        self._members = [
            [self._added(like, vectors if part is vectorised else None) for like in part]
            for part in parts
        ]
        self._size = _rounded_up(self._end, ALIGNMENT)
        self.places = [[member.place for member in part] for part in self._members]

    def declaration(self) -> str:
        """The C type `memory`. It does not compile unless C lays it out as we have."""
        members, checks = [], [f"sizeof(memory) == {self._size}"]
        for place, _, offset, _ in (member for part in self._members for member in part):
            name = str(place.name).removeprefix("m->")
            ctype = C_TYPES[place.kind] if place.vector_shape is None else "reals"
            members.append(f"    {ctype} {name}[{place.size}];")
            checks.append(f"__builtin_offsetof(memory, {name}) == {offset}")
        head = f"typedef struct __attribute__((aligned({ALIGNMENT}))) {{"
        return "\n".join(
            [head, *members, "} memory;", f'_Static_assert({" && ".join(checks)}, "");']
        )

    def zeros(self, count: int) -> np.ndarray:
        """Memory for so many structs, with a row of bytes for each."""
        memory = aligned(count * self._size).reshape(count, self._size)
        memory[:] = 0
        return memory

    def views(self, memory: np.ndarray) -> list[list[np.ndarray]]:
        """NumPy's views of the members of the first struct in `memory`, part by part."""
        return [
            [
                np.ndarray(x.shape, x.dtype, memory, offset, strides)
                for _, x, offset, strides in part
            ]
            for part in self._members
        ]

    def _added(self, like: Any, vectors: Vectors | None) -> _Member:
        kind, element, strides = like.dtype.name, like.dtype.itemsize, None
        place = Memory(kind, like.size, f"m->member{self._count}")
        if vectors and kind == vectors.real and (axis := lane_axis(like.shape)) is not None:
            shape = stored_shape(like.shape, vectors.width)
            *others, lanes = np.empty(shape, like.dtype).strides
            strides, element = (*others[:axis], lanes, *others[axis:]), vectors.width * element
            place.size, place.vector_shape = math.prod(shape) // vectors.width, like.shape
        offset = _rounded_up(self._end, element)
        self._end, self._count = offset + place.size * element, self._count + 1
        return _Member(place, like, offset, strides)


def _rounded_up(size: int, multiple: int) -> int:
    return math.ceil(size / multiple) * multiple

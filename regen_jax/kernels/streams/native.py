"""The stream that is translated to C, and called through `ctypes`.

C and NumPy work on one struct, so a call copies and converts nothing. A call into JAX would take
twenty times as long as a whole `Online.update`.
"""

import ctypes
import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..c import C_TYPES, Memory, Vectors, translated
from .compiler import CannotCompile, Compiler, find_compiler, loaded
from .stream import ALIGNMENT, Leaves, Traced, stacked

# In bytes. A thread's whole stack may be as small as 512 kB.
_MOST_STACK = 200_000
_ARRAY = re.compile(r"(\w+) (work_\w+)(\[\d+\]);")
_IN_WORK = r"\1 *restrict const \2 = (\1 *)work; work += (sizeof(\1\3) + 63) / 64 * 64;"
# The loops over a large factor are three times as fast in vectors. Clang needs no telling.
_GCC_FLAGS = """-ftree-vectorize -fvect-cost-model=cheap -funswitch-loops
    -ftree-loop-distribute-patterns"""
# With these, a step of so many lines is built in half the time, and runs as fast.
_LONG = 2500
_QUICK = """-O1 -fexpensive-optimizations -fstrict-aliasing -fno-schedule-insns
    -fno-tree-slp-vectorize -fira-region=one -fira-algorithm=priority"""
# Python sees an interrupt only between calls.
_ROWS_A_CALL = 16_384

_SOURCE = """\
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Like XLA, take subnormal numbers for 0. Some processors are a hundred times slower on them. */
#if defined(__x86_64__)
#define FLUSH_SUBNORMALS const unsigned mode = __builtin_ia32_stmxcsr(); \\
    __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_MODE __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_MODE
#endif

{prelude}
typedef struct __attribute__((aligned({alignment}))) {{
{members}
}} memory;

/* NumPy finds the members by this: the offset of each, and then the size of the whole. */
const int64_t layout[] = {{{offsets}, sizeof(memory)}};

static __attribute__((noinline)) void step(
    memory *restrict m, char *work, char *const *rows, int64_t row)
{{
{pointers}
{step}
}}

static __attribute__((noinline)) void summarise(memory *restrict m, char *work)
{{
{summary}
}}

void run(memory *m, char *work, int64_t first, int64_t end, char *const *rows)
{{
    FLUSH_SUBNORMALS;
    for (int64_t row = first; row < end; ++row)
        step(m, work, rows, row);
    summarise(m, work);
    RESTORE_MODE;
}}

void advance(memory m[2], char *work)
{{
    FLUSH_SUBNORMALS;
    m[1] = m[0];
    step(m, work, (char *[]){{{own_row}}}, 0);
    summarise(m, work);
    RESTORE_MODE;
}}
"""


class NativeStream:
    def __init__(self, step: Traced) -> None:
        compiler, self._traced = find_compiler(), step
        parts = step.constants, step.state, step.inputs, step.outputs, step.summary.out_avals
        if unknown := {str(x.dtype) for part in parts for x in part} - set(C_TYPES):
            raise CannotCompile(f"C has no {unknown.pop()}")
        real = step.inputs[0].dtype.name
        vectors = Vectors(real) if compiler.has_vectors and real.startswith("float") else None
        numbers = itertools.count()
        self._members = [
            [_member(next(numbers), x, vectors if part is step.state else None) for x in part]
            for part in parts
        ]
        source, self._work = self._source(vectors)
        self._library, pointer = loaded(source, _suited(compiler, source)), ctypes.c_void_p
        self._library.run.argtypes = pointer, pointer, ctypes.c_int64, ctypes.c_int64, pointer
        self._library.run.restype = self._library.advance.restype = None
        layout = ctypes.c_int64 * (sum(map(len, parts)) + 1)
        *self._offsets, size = layout.in_dll(self._library, "layout")
        self._bytes = jax.ShapeDtypeStruct((size,), np.uint8)
        self._spare: dict[str, _Held] = {}  # taken out while in use, for other threads' sake

    def run(
        self, constants: Leaves, state: Leaves, inputs: Sequence[np.ndarray]
    ) -> tuple[Leaves, list[np.ndarray], np.ndarray]:
        # To lay out the memory takes as long as a thousand rows, so the last is used again.
        held, total = self._spare.pop("held", None) or self._blank(), len(inputs[0])
        held.fill([*constants, *state])
        given = [
            np.ascontiguousarray(x, like.dtype).reshape(total, *like.shape)
            for x, like in zip(inputs, self._traced.inputs, strict=True)
        ]
        outputs = [stacked(total, like) for like in self._traced.outputs]
        rows = np.array([x.ctypes.data for x in (*given, *outputs)], np.uintp)
        for first in range(0, total, _ROWS_A_CALL):
            end = min(first + _ROWS_A_CALL, total)
            self._library.run(*held.pointers, first, end, rows.ctypes.data)
        results = held.state(), outputs, held.summary.copy()
        self._spare["held"] = held
        return results

    def held(self, constants: Leaves, state: Leaves) -> "_Held":
        held = self._blank()
        held.fill([*constants, *state])
        return held

    def _blank(self) -> "_Held":
        memory, at = stacked(2, self._bytes), iter(self._offsets)
        memory[:] = 0
        views = [
            [np.ndarray(x.shape, x.dtype, memory, next(at), strides) for _, x, strides in part]
            for part in self._members
        ]
        return _Held(self._library, memory, stacked(self._work, np.uint8(0)), *views)

    def _source(self, vectors: Vectors | None) -> tuple[str, int]:
        """The C, and the bytes that it needs for arrays that are too large for the stack."""
        traced, places = self._traced, [[x.place for x in part] for part in self._members]
        constants, state, inputs, outputs, shown = places
        given, results = (
            [Memory(x.kind, x.size, f"row{number}") for number, x in enumerate(part, first)]
            for part, first in ((inputs, 0), (outputs, len(inputs)))
        )
        step = translated(traced.step, constants + state + given, state + results, vectors=vectors)
        summary = translated(traced.summary, constants + state, shown, vectors=vectors)
        bodies, work = ["\n".join(body.lines) for body in (step, summary)], 0
        if (most := max(step.stack, summary.stack)) > _MOST_STACK:
            bodies, counts = zip(*(_ARRAY.subn(_IN_WORK, body) for body in bodies), strict=True)
            work = most + 64 * max(counts)
        members, offsets = [], []
        for number, place in enumerate(itertools.chain(*places)):
            ctype = "reals" if place.vector_shape else C_TYPES[place.kind]
            members.append(f"    {ctype} member{number}[{place.size}];")
            offsets.append(f"__builtin_offsetof(memory, member{number})")
        pointers = [
            f"    {ctype} *restrict {x.name} = ({ctype} *)rows[{number}] + row * {x.size};"
            for number, x in enumerate(given + results)
            for ctype in [C_TYPES[x.kind]]
        ]
        source = _SOURCE.format(
            prelude=vectors.prelude() if vectors else "",
            alignment=ALIGNMENT,
            members="\n".join(members),
            offsets=", ".join(offsets),
            step=bodies[0],
            summary=bodies[1],
            pointers="\n".join(pointers),
            own_row=", ".join(f"(char *){x.name}" for x in inputs + outputs),
        )
        return source, work


def _suited(compiler: Compiler, source: str) -> Compiler:
    """The compiler with the flags for this source. Another level of optimisation is kept."""
    if "__clang__ 1" in compiler.macros:
        return compiler
    quick = _QUICK.split() if "-O2" in compiler.command and source.count("\n") > _LONG else ()
    return compiler.with_flags(*_GCC_FLAGS.split(), *quick)


class _Member(NamedTuple):
    """An array of the struct, shaped `like` this. Only one that holds vectors has `strides`."""

    place: Memory
    like: Any
    strides: tuple[int, ...] | None


def _member(number: int, like: Any, vectors: Vectors | None) -> _Member:
    place, strides = Memory(like.dtype.name, like.size), None
    if vectors and place.kind == vectors.real:
        place = vectors.memory(place.kind, like.shape)
        strides = vectors.strides(like.shape) if place.vector_shape else None
    place.name = f"m->member{number}"
    return _Member(place, like, strides)


class _Held:
    """A state in the first of two structs. The second has it as it was before the last row."""

    def __init__(self, library: Any, memory: np.ndarray, work: np.ndarray, *views: Any) -> None:
        self.memory = memory
        self.pointers = [x.ctypes.data_as(ctypes.c_void_p) for x in (memory, work)]
        self._constants, self._state, self.inputs, self.outputs, (self.summary,) = views
        self.advance = functools.partial(library.advance, *self.pointers)

    def fill(self, values: Leaves) -> None:
        """Set the constants and the state."""
        for view, value in zip(self._constants + self._state, values, strict=True):
            view[...] = value

    def undo(self) -> None:
        self.memory[0] = self.memory[1]

    def state(self) -> Leaves:
        return [view.copy() for view in self._state]

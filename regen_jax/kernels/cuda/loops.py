"""Replacing a loop by a call that `vmap` turns into a kernel.

The kernel's arrays are packed, one buffer for each type of number. A buffer of the runs' own values
has a column for each run, so that neighbouring threads touch neighbouring addresses.
"""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ...core.errors import InputError
from ..c import C_TYPES, Memory, arithmetic_sizes, translated
from ..jaxprs import CALLS, CONTROL, as_call, bind, has_loop, map_equations, map_inner_jaxprs
from ..streams.compiler import CannotCompile
from . import nvrtc

_SOURCE = """\
typedef signed char int8_t;
typedef short int16_t;
typedef int int32_t;
typedef long long int64_t;
typedef unsigned char uint8_t;
typedef unsigned short uint16_t;
typedef unsigned uint32_t;
typedef unsigned long long uint64_t;
#define INT8_MIN (-0x7f - 1)
#define INT16_MIN (-0x7fff - 1)
#define INT32_MIN (-0x7fffffff - 1)
#define INT64_MIN (-0x7fffffffffffffff - 1)
#define INFINITY __int_as_float(0x7f800000)
#define NAN __int_as_float(0x7fc00000)

const int64_t RUNS = {runs};

template <class T> struct Column {{
    T *first;
    __device__ T &operator[](int32_t row) const {{ return first[row * RUNS]; }}
}};

extern "C" __global__ void run({parameters})
{{
    const int64_t thread = (int64_t)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= RUNS) return;
{lines}
}}
"""
_LARGEST_ADAPTIVE = 64  # elements of one array
# In operations on scalars. A longer step is slow to compile, and spills out of the registers.
_LONGEST_STEP = 40_000

_log = logging.getLogger(__name__)


def with_loops_as_kernels(jaxpr: Any, adaptive: bool = True) -> Any:
    """One run's jaxpr, in which `vmap` will make a kernel of each outermost long loop.

    That is a `scan` or, with `adaptive`, one of diffrax's loops. Such a loop is a `while` inside a
    `custom_vjp_call` until it is differentiated. It then needs all its runs to step together, so
    it is left alone, and so are those inside it.
    """

    def change(equation: Any) -> Any:
        name = equation.primitive.name
        if equation.effects:
            return equation
        suits = name == "scan" or (adaptive and name == "custom_vjp_call" and _is_small(equation))
        if suits and has_loop(equation):
            return as_call(equation, _batched_as_kernel(equation))
        if name not in CALLS and name not in CONTROL:
            return equation
        inside = adaptive and name != "while"
        return map_inner_jaxprs(equation, lambda each: with_loops_as_kernels(each, inside))

    return map_equations(jaxpr, change)


def _is_small(equation: Any) -> bool:
    """In a kernel, diffrax would copy a saved path at every step, which is slower than XLA."""
    return all(getattr(var.aval, "size", 0) <= _LARGEST_ADAPTIVE for var in equation.outvars)


def _batched_as_kernel(equation: Any) -> Any:
    def plain(*args: Any) -> list[Any]:
        pairs = zip(equation.invars, args, strict=True)
        return bind(equation, [a.val if isinstance(a, core.Literal) else x for a, x in pairs])

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def _(runs: int, varies: Sequence[bool], *args: Any) -> tuple[list[Any], list[bool]]:
        try:
            one_run = jax.make_jaxpr(plain)(*(atom.aval for atom in equation.invars))
            results = _in_a_kernel(one_run, runs, varies, args)
        except (InputError, CannotCompile):  # XLA's own loop is always right, only slower
            _log.debug("a loop cannot be one kernel", exc_info=True)
            results = jax.vmap(plain, tuple(0 if each else None for each in varies))(*args)
        return results, [True] * len(results)

    return loop


def _in_a_kernel(one_run: Any, runs: int, varies: Sequence[bool], args: Sequence[Any]) -> list[Any]:
    """Compute a closed jaxpr for each run. The arguments that vary have a first axis of runs."""
    if sum(arithmetic_sizes(one_run.jaxpr)) > _LONGEST_STEP:
        raise CannotCompile("the step is too long for one thread")
    inputs = [_memory(f"in{n}", aval) for n, aval in enumerate(one_run.in_avals)]
    outputs = [_memory(f"out{n}", aval) for n, aval in enumerate(one_run.out_avals)]
    body = translated(one_run, inputs, outputs, for_gpu=True)

    buffers = _Buffers()
    for memory, own, arg in zip(inputs, varies, args, strict=True):
        if memory in body.used:
            rows = jnp.reshape(arg, (runs, memory.size)).T if own else jnp.ravel(arg)
            buffers.place("given" if own else "shared", memory, rows)
    given = [jnp.concatenate(parts) for parts in buffers.parts.values()]
    starts = [buffers.place("result", memory) for memory in outputs]
    for memory in body.used:
        if memory not in inputs and memory not in outputs:
            buffers.place("scratch", memory)
    written = [key for key in buffers.sizes if key not in buffers.parts]
    shapes = [jax.ShapeDtypeStruct((buffers.sizes[key], runs), key[1]) for key in written]

    lines = "\n".join([*buffers.declarations, *body.lines])
    source = _SOURCE.format(runs=runs, parameters=buffers.parameters(), lines=lines)
    found = dict(zip(written, nvrtc.launched(source, runs, given, shapes), strict=True))
    return [
        found["result", memory.kind][start : start + memory.size].T.reshape(runs, *aval.shape)
        for memory, start, aval in zip(outputs, starts, one_run.out_avals, strict=True)
    ]


def _memory(name: str, aval: Any) -> Memory:
    if (kind := str(getattr(aval, "dtype", aval))) not in C_TYPES:
        raise CannotCompile(f"C has no {kind}")
    return Memory(kind, aval.size, name)


class _Buffers:
    """The kernel's arguments, each known by its role and its type of number."""

    def __init__(self) -> None:
        self.sizes: dict[tuple[str, str], int] = {}
        self.parts: dict[tuple[str, str], list[Any]] = {}  # of those that are only read
        self.declarations: list[str] = []

    def place(self, role: str, memory: Memory, values: Any = None) -> int:
        """Put an array at the end of its buffer, and give the row at which it starts."""
        key = role, memory.kind
        start = self.sizes.get(key, 0)
        self.sizes[key] = start + memory.size
        if values is not None:
            self.parts.setdefault(key, []).append(values)
        first = f"{role}_{memory.kind} + {start}"
        if role != "shared":
            first = f"Column<{self._element(key)}>{{{first} * RUNS + thread}}"
        self.declarations.append(f"    const auto {memory.name} = {first};")
        return start

    def parameters(self) -> str:
        return ", ".join(f"{self._element(x)} *__restrict__ {x[0]}_{x[1]}" for x in self.sizes)

    def _element(self, key: tuple[str, str]) -> str:
        return f"{'const ' if key in self.parts else ''}{C_TYPES[key[1]]}"

"""Building the C of a batch of runs, and calling it from a thread for each core."""

import ctypes
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..c import C_TYPES, Memory, translated_across_runs
from ..c.operations import Kind
from ..streams.compiler import CannotCompile, Compiler, find_compiler, loaded
from ..streams.stream import stacked
from .source import Lanes, Sources

# The flags for a loop whose source has up to so many characters. A longer one gains little by the
# earlier ones, and would take minutes to compile. The second flag fuses products with sums.
OPTIMISE = {
    40_000: ["-O2"],
    200_000: ["-O1", "-fexpensive-optimizations"],
    math.inf: ["-O1", "-fexpensive-optimizations", "-fno-schedule-insns"],
}
# Tasks for each thread. Smaller ones even out a busy machine, and let an interrupt through.
_TASKS = 8
_MOST_BYTES = 2**30  # so that every index fits in 32 bits


class NativeRuns:
    """A closed jaxpr for any number of runs, which share all its arguments but the last few."""

    def __init__(self, traced: Any, real: Kind, varying: int = 1) -> None:
        """`real` is the kind of float that is to fill a vector."""
        compiler, fixed = find_compiler(), len(traced.in_avals) - varying
        self._shared, self._own = traced.in_avals[:fixed], traced.in_avals[fixed:]
        self._wanted, self._lanes = traced.out_avals, (lanes := Lanes(real, compiler.has_vectors))
        shared = [_memory(x, "shared", n) for n, x in enumerate(self._shared)]
        own = [_memory(x, "own", n) for n, x in enumerate((*self._own, *self._wanted))]
        flushes = "__x86_64__ 1" in compiler.macros
        inputs, outputs = [*shared, *own[:varying]], own[varying:]
        code = translated_across_runs(traced, inputs, outputs, lanes.bits, flushes)
        self._tables = [np.ascontiguousarray(x.table) for x in code.tables]
        sources = Sources(code, own, lanes)
        self._together = lanes.width * sources.copies
        with ThreadPoolExecutor() as pool:
            built = {x: pool.submit(_optimised, x, compiler) for x in set(sources.loops)}
            library = loaded(sources.main, _with_flags(compiler, "-O0"))
        self._loops = [built[x].result()[f"loop{n}"] for n, x in enumerate(sources.loops)]
        self._bytes, self._run = ctypes.c_int64.in_dll(library, "bytes").value, library.run
        if self._bytes > _MOST_BYTES:
            raise CannotCompile(f"a thread would need {self._bytes:,} bytes")
        self._run.argtypes, self._run.restype = [ctypes.c_void_p] * 5 + [ctypes.c_int32] * 2, None

    def __call__(
        self, shared: Sequence[Any], own: Sequence[Any], count: int, threads: int
    ) -> list[np.ndarray]:
        """`own` and the results have a first axis of runs, of which only `count` are computed."""
        runs, width = len(own[0]), self._lanes.width
        groups = _multiple(runs, self._together) // width

        def in_lanes(like: Any, given: Any = None) -> np.ndarray:
            """For each group of runs, an array of vectors. Spare lanes repeat the first runs."""
            found = np.zeros((groups, *like.shape, width), self._lanes.element(like.dtype.name))
            if given is not None:
                whole = np.resize(np.asarray(given, found.dtype), (groups, width, *like.shape))
                found[...] = np.moveaxis(-whole if like.dtype == bool else whole, 1, -1)
            return found

        pairs = zip(shared, self._shared, strict=True)
        fixed = [np.ascontiguousarray(x, like.dtype) for x, like in pairs]
        results = list(map(in_lanes, self._wanted))
        varying = [*map(in_lanes, self._own, own), *results]
        addresses = [[ctypes.cast(x, ctypes.c_void_p).value for x in self._loops]]
        addresses += [[x.ctypes.data for x in part] for part in (self._tables, fixed, varying)]
        lists = [np.array(part, np.uintp) for part in addresses]
        share = _multiple(max(count / threads / _TASKS, 1), self._together)

        def task(first: int) -> None:
            memory = stacked(self._bytes, np.uint8(0))
            self._run(*(x.ctypes.data for x in (memory, *lists)), first, min(first + share, count))

        pool = ThreadPoolExecutor(threads)  # it starts none until it is asked to
        try:
            list((pool.map if count > share else map)(task, range(0, count, share)))
        finally:
            pool.shutdown(cancel_futures=True)
        return [
            np.moveaxis(x, -1, 1).reshape(groups * width, *like.shape)[:runs].astype(like.dtype)
            for x, like in zip(results, self._wanted, strict=True)
        ]


def _memory(aval: Any, part: str, number: int) -> Memory:
    if (kind := str(getattr(aval, "dtype", aval))) not in C_TYPES:
        raise CannotCompile(f"C has no {kind}")
    ctype = f"const {C_TYPES[kind]}" if part == "shared" else f"{kind}_lanes"
    return Memory(kind, aval.size, f"AS({ctype}, m->{part}[{number}])", fixed=part == "shared")


def _optimised(source: str, compiler: Compiler) -> ctypes.CDLL:
    flags = next(flags for longest, flags in OPTIMISE.items() if len(source) <= longest)
    return loaded(source, _with_flags(compiler, *flags))


def _with_flags(compiler: Compiler, *flags: str) -> Compiler:
    quicker = [] if "__clang__ 1" in compiler.macros else ["-ftrack-macro-expansion=0"]
    return compiler.with_flags("-fwrapv", *quicker, *flags)


def _multiple(least: float, of: int) -> int:
    return math.ceil(least / of) * of

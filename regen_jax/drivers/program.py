"""A function of one run, traced once for each structure of what it is given."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..core.placement import exact_products
from ..kernels import native_runs, on_cpu
from ..kernels.jaxprs import with_constants_copied

OneRun = Callable[[Any, Int[Array, ""]], PyTree]
"""From what all the runs share, and one run's index, to its results."""


class Trace(NamedTuple):
    """A jaxpr from a program's arrays and a run's index, and the structure of its results."""

    jaxpr: Any
    out_tree: Any


_TRACES: weakref.WeakKeyDictionary[Any, Trace] = weakref.WeakKeyDictionary()


class Program:
    """The arrays of `shared` are its arguments, and all else in `shared` tells it from others.

    Attributes:
        native: The program in C, for a CPU, if that can be built.
    """

    def __init__(self, one_run: OneRun, shared: PyTree, real: np.dtype | None) -> None:
        """`real` is the precision of the runs, or None if they are not to be C."""
        leaves, structure = jax.tree.flatten(shared)
        self.arrays = [x for x in leaves if eqx.is_array(x)]
        self._static = one_run, structure, tuple(None if eqx.is_array(x) else x for x in leaves)
        in_c = real is not None and on_cpu()
        with compiling():
            self.native = native_runs(self.traced.jaxpr, np.dtype(real)) if in_c else None

    @functools.cached_property
    def traced(self) -> Trace:
        found = _one_run.trace(self._static, self.arrays, np.zeros((), np.int32))
        if (jaxpr := found.jaxpr) not in _TRACES:
            _TRACES[jaxpr] = Trace(with_constants_copied(jaxpr), found.out_tree)
        return _TRACES[jaxpr]

    def first_run(self) -> PyTree:
        if self.native is None:
            with compiling():
                return _first_run(self._static, self.arrays)
        results = self.native(self.arrays, [np.zeros(1, np.int32)], count=1, threads=1)
        return self.traced.out_tree.unflatten(jax.device_put([x[0] for x in results]))


@eqx.filter_jit  # which reports an `error_if` plainly
def _first_run(static: Any, arrays: list[Any]) -> PyTree:
    return _one_run(static, arrays, np.zeros((), np.int32))


@functools.partial(jax.jit, static_argnums=0)
def _one_run(static: Any, arrays: list[Any], index: Int[Array, ""]) -> PyTree:
    (one_run, structure, others), following = static, iter(arrays)
    return one_run(structure.unflatten(next(following) if x is None else x for x in others), index)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """A context to trace in. That makes millions of objects, of which few would be garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with exact_products():
            yield
    finally:
        if collecting:
            gc.enable()

"""A user's function, traced and split into its structure and its numbers.

A program is compiled for the structure, and takes the numbers as arguments. So a function that is
defined again, or with another number in it, needs no new program. The program never calls the
function itself, and so cannot hold a stale copy of anything that it reads.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import Partial
from jaxtyping import PyTree

from ..core.numerics import Tree, is_traced
from ..kernels.jaxprs import evaluated
from .digest import Digest, is_users_code, traced_digest


@dataclasses.dataclass(repr=False, unsafe_hash=True)
class _Trace:
    """A jaxpr whose first inputs are its numbers. It is known by its digest.

    Attributes:
        consts: the constants that are no numbers to change, such as indices.
        results: the structure of the arrays that it returns, and then all else that it returns.
    """

    constvars: list[Any] = dataclasses.field(compare=False)
    consts: list[Any] = dataclasses.field(compare=False)
    invars: list[Any] = dataclasses.field(compare=False)
    eqns: list[Any] = dataclasses.field(compare=False)
    outvars: list[Any] = dataclasses.field(compare=False)
    signature: Hashable = dataclasses.field(compare=False)
    results: tuple[Any, PyTree] = dataclasses.field(compare=False)
    digest: str = dataclasses.field(compare=False, default="")
    callbacks: list[Any] = dataclasses.field(compare=False, default_factory=list)
    cache_key: str = ""

    def __repr__(self) -> str:
        return self.digest

    def __call__(self, *inputs: Any) -> PyTree:
        variables, given = [*self.constvars, *self.invars], [*self.consts, *inputs]
        arrays = evaluated(self.eqns, variables, given, self.outvars)
        return eqx.combine(self.results[0].unflatten(arrays), self.results[1])


class Traced(eqx.Module):
    """Stands for a function, for arguments of the shapes that it was traced with."""

    keeps_its_dtypes: ClassVar[bool] = True
    traces: tuple[_Trace, ...] = eqx.field(static=True)
    numbers: tuple[list[Any], ...]

    def __call__(self, *args: PyTree) -> PyTree:
        signature, arrays = _signature(args), jax.tree.leaves(eqx.filter(args, eqx.is_array))
        for trace, numbers in zip(self.traces, self.numbers, strict=True):
            if trace.signature == signature:
                # A known θ is widened to float64 on its way here, and a traced one is not.
                dtypes = [var.aval.dtype for var in trace.invars[len(numbers) :]]
                return trace(*numbers, *map(jnp.asarray, arrays, dtypes))
        raise AssertionError(f"the function was never traced for {signature}")

    def add_to(self, digest: Digest) -> None:
        """Add its structure, but not its numbers."""
        digest.add(repr(self.traces))
        digest.callbacks += [found for trace in self.traces for found in trace.callbacks]


def traced(function: Callable[..., Any], *args: PyTree) -> Traced:
    """Trace a function. Its numbers are its floats, and the tracers that it closes over."""
    closed, shapes, static = eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)
    numbers: dict[Any, Any] = {}
    kept = {}
    for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        (numbers if is_traced(value) or _is_float(var) else kept)[var] = value

    def lifted(atom: Any, primitive: str = "") -> Any:
        if not isinstance(atom, core.Literal) or not _may_change(atom, primitive):
            return atom
        aval: Any = atom.aval
        numbers[var := core.Var(aval)] = np.asarray(atom.val, aval.dtype)
        return var

    equations = [
        x.replace(invars=[lifted(atom, x.primitive.name) for atom in x.invars])
        for x in closed.jaxpr.eqns
    ]
    outvars = list(map(lifted, closed.jaxpr.outvars))
    invars, structure = [*numbers, *closed.jaxpr.invars], jax.tree.structure(shapes)
    parts = list(kept), list(kept.values()), invars, equations, outvars
    trace = _Trace(*parts, _signature(args), (structure, static))
    digest = Digest(trace, str(structure), jax.tree.leaves(static))
    for part in jax.tree.leaves(shapes, is_leaf=lambda node: isinstance(node, Traced)):
        if isinstance(part, Traced):
            part.add_to(digest)
    trace.callbacks = digest.callbacks
    found, trace.cache_key = Traced((trace,), (list(numbers.values()),)), digest.cache_key()
    if digest.custom_derivatives:  # JAX would trace their rules later, when anything may differ
        rules = traced_digest(lambda function, *x: function(*x), found, *args, slopes=True)
        digest.add(str(rules))
        digest.complete &= rules.complete
    if not digest.complete:
        raise ValueError("a derivative rule closes over a traced value")
    trace.digest, trace.cache_key = str(digest), digest.cache_key()
    return found


def with_functions_traced(tree: Tree, use: Callable[[Tree], Any]) -> Tree:
    """Replace each plain function in our parts by a `Traced`, for the calls that `use` makes."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_users_code)
    seen: list[dict[Hashable, Traced]] = [{} for _ in leaves]

    def recording(leaf: Any, calls: dict[Hashable, Traced]) -> Any:
        def call(*args: PyTree) -> PyTree:
            if (signature := _signature(args)) not in calls:
                calls[signature] = traced(lambda *x: _as_arrays(leaf(*x)), *args)
            return calls[signature](*args)

        return Partial(call) if isinstance(leaf, Partial) else leaf

    def joined(leaf: Any, calls: dict[Hashable, Traced]) -> Any:
        if not isinstance(leaf, Partial):
            return leaf
        each = calls.values()
        return Traced(tuple(x.traces[0] for x in each), tuple(x.numbers[0] for x in each))

    # In a trace of its own, to leave nothing in the caller's. JAX would keep a pytree argument.
    given, recorded = jax.tree.flatten(structure.unflatten(map(recording, leaves, seen)))
    eqx.filter_eval_shape(lambda given: use(recorded.unflatten(given)), given)
    return structure.unflatten(map(joined, leaves, seen))


def _as_arrays(result: Any) -> PyTree:
    """Make a number that is returned an array, and keep a mapping's order, which JAX would sort."""
    result = collections.OrderedDict(result) if isinstance(result, Mapping) else result
    return jax.tree.map(lambda x: np.float64(x) if type(x) in (int, float) else x, result)


def _signature(args: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    return structure, *(x.shape if hasattr(x, "dtype") else x for x in leaves)


def _may_change(literal: Any, primitive: str) -> bool:
    if primitive == "jit":  # a function of jax.numpy gets a number as it was written, as `minval=1`
        return _is_float(literal) or literal.aval.weak_type
    return _is_float(literal) and not (primitive == "pow" and literal.val in (2, 3, 4))


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)

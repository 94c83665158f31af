"""The rewrite that turns a loop body's small arrays into scalars.

Under vmap a 4 × 4 matrix gives inner loops of four, which do not vectorise. Sixteen scalars give
sixteen contiguous arrays over the runs, which do. The driver that owns a loop splits its state with
`apart`, and `on_scalars` splits the arithmetic between one state and the next.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.numerics import Tree
from .graph import Output, graph_of, value_of
from .jaxprs import CALLS, bind, called, inner_jaxprs, is_elementwise, is_numeric, pruned
from .switch import rewrites_are_on

# An array with more elements is left whole.
_LARGEST = 64
# Beyond this many operations on scalars in a step, compiling takes longer than it saves.
_MOST_OPERATIONS = 6_000
# A step's derivative is up to this many times as long as the step.
_DERIVATIVE = 4
# These need their matrix whole. Beyond 4 × 4, scalars then gain nothing and compile for minutes.
_NEED_WHOLE, _LARGEST_JOINED = ("dot_general", "dynamic_slice", "gather"), 4

_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


@jax.tree_util.register_pytree_node_class
class _Scalars:
    """An array that has been split: a pytree whose leaves are the elements of `cells`."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.cells.flat), self.cells.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], leaves: Sequence[Any]) -> "_Scalars":
        return cls(np.fromiter(leaves, object).reshape(shape))


def apart(tree: Tree, largest: int = _LARGEST) -> Tree:
    """Split each array of a pytree into its scalars, if it has at most `largest` of them."""

    def split(leaf: Any) -> Any:
        if _is_split(leaf) or not _is_small(leaf, largest):
            return leaf
        cells = [leaf[at] for at in np.ndindex(leaf.shape)] if leaf.shape else [leaf]
        return _Scalars.tree_unflatten(leaf.shape, cells)

    return jax.tree.map(split, tree, is_leaf=_is_split)


def whole(tree: Tree) -> Tree:
    """Join again each array of a pytree that `apart` has split."""

    def join(node: Any) -> Any:
        if not _is_split(node):
            return node
        cells = node.cells
        scalars = [cells[at[::-1]] if cell is None else cell for at, cell in np.ndenumerate(cells)]
        return jnp.stack(scalars).reshape(cells.shape) if cells.shape else cells[()]

    return jax.tree.map(join, tree, is_leaf=_is_split)


def mirrored(matrix: Any) -> Any:
    """Drop the lower triangle of a symmetric matrix, if it is split. `whole` fills it in again."""
    if not _is_split(matrix):
        return matrix
    cells = matrix.cells.copy()
    cells[np.tril_indices(len(cells), -1)] = None
    return _Scalars(cells)


def worth_taking_apart(step: Callable[[PyTree], PyTree], state: PyTree) -> bool:
    """Whether a loop with this step should carry its state as scalars."""
    if not rewrites_are_on():
        return False
    return _operations(pruned(jax.make_jaxpr(step)(state).jaxpr)) <= _MOST_OPERATIONS


def on_scalars(jaxpr: Any, args: Sequence[Any]) -> list[Any]:
    """Evaluate a loop body with its small arrays split. Custom derivative rules are lost."""
    jaxpr = pruned(jaxpr)
    # If the state is split, `worth_taking_apart` has passed the step, and this may be its gradient.
    state_is_split = all(var.aval.size == 1 or not _is_small(var.aval) for var in jaxpr.outvars)
    most = _MOST_OPERATIONS * (_DERIVATIVE if state_is_split else 1)
    largest = _LARGEST if _operations(jaxpr) <= most else 0

    @functools.cache
    def split(output: Output) -> Any:
        return apart(value_of(output), largest)

    graph = graph_of(jaxpr, args)
    for node in graph.nodes:
        operands, results = list(map(split, node.inputs)), node.equation.outvars
        if all(_is_small(var.aval, largest) for var in results) and all(map(_is_split, operands)):
            node.values = _on_cells(node.equation, [operand.cells for operand in operands])
        if node.values is None:
            node.values = bind(node.equation, whole(operands))
    return whole(list(map(split, graph.results)))


def _is_split(node: Any) -> bool:
    return isinstance(node, _Scalars)


def _is_small(value: Any, largest: int = _LARGEST) -> bool:
    return is_numeric(value.dtype) and 0 < math.prod(value.shape) <= largest


def _operations(jaxpr: Any) -> float:
    """How many operations on scalars the jaxpr would become. Infinite if it must not be split."""

    def count(equation: Any) -> float:
        name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
        if name in CALLS:
            return _operations(called(equation)[0])
        if name == "cond":
            return sum(map(_operations, inner_jaxprs(equation)))
        if name in _NEED_WHOLE and avals[0].ndim == 2 and _is_small(avals[0]):
            return math.inf if min(avals[0].shape) > _LARGEST_JOINED else 0
        if not (is_elementwise(equation) or name in _REDUCTIONS):
            return 0
        return max(aval.size for aval in (*avals, equation.outvars[0].aval))

    return sum(map(count, jaxpr.eqns))


def _on_cells(equation: Any, args: list[np.ndarray]) -> list[_Scalars] | None:
    """Apply an equation to NumPy arrays of JAX scalars. None if there is no rule for it."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval

    def each(compute: Callable[[tuple[int, ...]], Any]) -> list[_Scalars]:
        return [_Scalars.tree_unflatten(result.shape, list(map(compute, np.ndindex(result.shape))))]

    if is_elementwise(equation):
        spread = [np.broadcast_to(arg, result.shape) for arg in args]
        return each(lambda at: bind(equation, [arg[at] for arg in spread])[0])
    if name in _REDUCTIONS:
        axes = params["axes"]
        terms = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(*result.shape, -1)
        return each(lambda at: _reduced(name, terms[at]))
    if name == "iota":
        return each(lambda at: np.asarray(at[params["dimension"]], result.dtype))
    if (parts := _rearranged(name, params, args, result.shape)) is None:
        return None
    pairs = zip(parts, equation.outvars, strict=True)
    return [_Scalars(part.reshape(var.aval.shape)) for part, var in pairs]


def _rearranged(
    name: str, params: Any, args: list[np.ndarray], shape: tuple[int, ...]
) -> list[np.ndarray] | None:
    """The results of a primitive that only moves elements, in order but not yet in their shape."""
    match name:
        case "reshape" | "squeeze" if params.get("dimensions") is None or name == "squeeze":
            return [args[0]]
        case "broadcast_in_dim" if list(kept := params["broadcast_dimensions"]) == sorted(kept):
            new = tuple(axis for axis in range(len(shape)) if axis not in kept)
            return [np.broadcast_to(np.expand_dims(args[0], new), shape)]
        case "slice" if shape:
            strides = params["strides"] or [1] * len(shape)
            window = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [args[0][tuple(window)]]
        case "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return np.split(args[0], args[0].shape[params["axis"]], params["axis"])
        case "concatenate":
            return [np.concatenate(args, params["dimension"])]
        case "stack":
            return [np.stack(args, params["axis"])]
        case "transpose":
            return [args[0].transpose(params["permutation"])]
        case "pad" if shape and all(min(a, b) >= 0 == c for a, b, c in params["padding_config"]):
            padded = np.broadcast_to(args[1], shape).copy()
            ends = zip(params["padding_config"], args[0].shape, strict=True)
            padded[tuple(slice(low, low + size) for (low, _, _), size in ends)] = args[0]
            return [padded]
    return None


def _reduced(name: str, terms: np.ndarray) -> Any:
    result = functools.reduce(_REDUCTIONS[name], terms)
    if name == "reduce_sum" and len(terms) > 1 and jnp.issubdtype(result.dtype, jnp.inexact):
        # XLA's sum starts from +0, so it is never -0. XLA would drop a plain `0 + result`.
        return jax.lax.sub(np.zeros((), result.dtype), jax.lax.neg(result))
    return result

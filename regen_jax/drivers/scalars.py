"""Rewriting a loop body on small arrays as the same arithmetic on scalars.

XLA gives every operation on a 4 × 4 matrix a loop and a buffer of its own. Scalars stay in
registers in one run, and become one contiguous array each in a batch of runs. Stages are written
with arrays, and this module takes them apart, a user's stage as well as ours.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from ..numerics import Tree

# Larger arrays are left whole.
_LARGEST = 64
_MOST_OPERATIONS = 12_000

_ELEMENTWISE = """
    abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy cos div eq erf_inv
    exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt
    square stop_gradient sub tanh xor
""".split()
_FOLDS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


@jax.tree_util.register_pytree_node_class
class Apart:
    """An array as a NumPy array of scalars. As a pytree, its leaves are those scalars."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.cells.flat), self.cells.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], leaves: Sequence[Any]) -> "Apart":
        cells = np.empty(len(leaves), object)
        for index, leaf in enumerate(leaves):
            cells[index] = leaf
        return cls(cells.reshape(shape))


def _is_apart(node: Any) -> bool:
    return isinstance(node, Apart)


def _is_small(value: Any) -> bool:
    return 0 < math.prod(value.shape) <= _LARGEST and not jnp.issubdtype(
        value.dtype, jax.dtypes.extended
    )


def apart(tree: Tree) -> Tree:
    def split(leaf: Any) -> Any:
        if _is_apart(leaf) or not _is_small(leaf):
            return leaf
        if not leaf.shape:
            return Apart.tree_unflatten((), [leaf])
        return Apart.tree_unflatten(leaf.shape, list(leaf.reshape(-1)))

    return jax.tree.map(split, tree, is_leaf=_is_apart)


def whole(tree: Tree) -> Tree:
    def join(node: Any) -> Any:
        if not _is_apart(node):
            return node
        cells = node.cells
        return jnp.stack(list(cells.flat)).reshape(cells.shape) if cells.shape else cells[()]

    return jax.tree.map(join, tree, is_leaf=_is_apart)


def worth_taking_apart(function: Callable[..., Any], *args: PyTree) -> bool:
    """Whether there are small arrays, and few enough operations on them to compile quickly."""
    sizes = [leaf.size for leaf in jax.tree.leaves(args)]
    if not 1 < max(sizes) <= _LARGEST:
        return False
    return _operations(jax.make_jaxpr(function)(*args).jaxpr) <= _MOST_OPERATIONS


def _operations(jaxpr: Any) -> float:
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS or name == "cond":
            inner = params["branches"] if name == "cond" else [params[_CALLS[name]]]
            total += sum(_operations(closed.jaxpr) for closed in inner)
        elif list(core.jaxprs_in_params(params)) or equation.effects:
            return math.inf
        elif name in _ELEMENTWISE or name in _FOLDS:
            total += max(var.aval.size for var in (*equation.invars, *equation.outvars))
    return total


def on_scalars(function: Callable[..., Tree], *args: PyTree) -> Tree:
    """apart(function(*whole(args))), without building the arrays in between.

    Custom derivative rules are lost, so differentiate before this and not after.
    """
    shapes = jax.eval_shape(whole, args)
    closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
    outputs = _evaluate(closed, jax.tree.leaves(apart(args), is_leaf=_is_apart))
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _evaluate(closed: Any, args: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*apart(list(closed.consts)), *args], strict=True)
    )

    def read(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return apart(np.asarray(atom.val, atom.aval.dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, args: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _evaluate(params[_CALLS[primitive.name]], args)
    if primitive.name == "cond":
        branches = [functools.partial(_evaluate, branch) for branch in params["branches"]]
        return jax.lax.switch(whole(args[0]), branches, args[1:])
    if all(map(_is_apart, args)) and all(_is_small(var.aval) for var in equation.outvars):
        cells = _on_cells(equation, [arg.cells for arg in args])
        if cells is not None:
            return [Apart(cells)]
    results = primitive.bind(*whole(args), **params)
    return apart(list(results) if primitive.multiple_results else [results])


def _on_cells(equation: Any, args: list[np.ndarray]) -> np.ndarray | None:
    """The operation on arrays of scalars, or None if it is not one that we take apart."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval

    def each(compute: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
        return Apart.tree_unflatten(
            result.shape, list(map(compute, np.ndindex(result.shape)))
        ).cells

    if name in _ELEMENTWISE:
        spread = [np.broadcast_to(arg, result.shape) for arg in args]
        return each(lambda at: equation.primitive.bind(*(arg[at] for arg in spread), **params))
    if name in _FOLDS:
        axes = params["axes"]
        last = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(*result.shape, -1)
        return each(lambda at: functools.reduce(_FOLDS[name], last[at]))
    match name:
        case "reshape" | "squeeze" if params.get("dimensions") is None or name == "squeeze":
            return args[0].reshape(result.shape)
        case "broadcast_in_dim" if list(kept := params["broadcast_dimensions"]) == sorted(kept):
            new = tuple(axis for axis in range(len(result.shape)) if axis not in kept)
            return np.broadcast_to(np.expand_dims(args[0], new), result.shape)
        case "slice" if result.shape:
            strides = params["strides"] or [1] * len(result.shape)
            return args[0][
                tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            ]
        case "concatenate":
            return np.concatenate(args, params["dimension"])
        case "stack":
            return np.stack(args, params["axis"])
        case "transpose":
            return args[0].transpose(params["permutation"])
        case "iota":
            return each(lambda at: np.asarray(at[params["dimension"]], result.dtype))
        case "pad" if all(min(a, b) >= 0 == c for a, b, c in params["padding_config"]):
            padded = each(lambda _: args[1][()])
            ends = zip(params["padding_config"], args[0].shape, strict=True)
            padded[tuple(slice(low, low + size) for (low, _, _), size in ends)] = args[0]
            return padded
    return None

"""A loop body on small arrays, as the same arithmetic on scalars.

Under vmap a 4 × 4 matrix gives loops of four, which do not vectorise. Sixteen scalars give sixteen
contiguous arrays over the runs, which do.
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

from .apart import LARGEST, Apart, apart, is_apart, is_small, whole
from .jaxprs import CALLS, bind, called, inner_jaxprs, is_elementwise, pruned
from .switch import rewrites_are_on

# Beyond this many operations on scalars in a step, compiling takes longer than it saves.
_MOST_OPERATIONS = 6_000
# A step's derivative is up to this much longer than the step.
_DERIVATIVE = 4
# These join a matrix up again. Beyond 4 × 4, scalars gain nothing and take minutes to compile.
_NEED_WHOLE, _LARGEST_JOINED = ("dot_general", "dynamic_slice", "gather"), 4

_FOLDS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def worth_taking_apart(step: Callable[[PyTree], PyTree], state: PyTree) -> bool:
    """Whether a loop should carry its state as scalars."""
    if not rewrites_are_on():
        return False
    return _operations(pruned(jax.make_jaxpr(step)(state).jaxpr)) <= _MOST_OPERATIONS


def on_scalars(body: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr, with every call inlined. Custom derivative rules are lost."""
    jaxpr = pruned(body.jaxpr)
    scalar_state = all(var.aval.size == 1 or not is_small(var.aval) for var in jaxpr.outvars)
    short = _operations(jaxpr) <= _MOST_OPERATIONS * (_DERIVATIVE if scalar_state else 1)
    return whole(_evaluate(jaxpr, [*body.consts, *args], LARGEST if short else 0))


def _operations(jaxpr: Any) -> float:
    def count(equation: Any) -> float:
        name = equation.primitive.name
        if name in CALLS:
            return _operations(called(equation)[0])
        if name == "cond":
            return sum(map(_operations, inner_jaxprs(equation)))
        if name in _NEED_WHOLE and _is_costly_to_join(equation.invars[0].aval):
            return math.inf
        if not (is_elementwise(equation) or name in _FOLDS):
            return 0
        return max(var.aval.size for var in (*equation.invars, *equation.outvars))

    return sum(map(count, jaxpr.eqns))


def _is_costly_to_join(aval: Any) -> bool:
    return aval.ndim == 2 and min(aval.shape) > _LARGEST_JOINED and is_small(aval)


def _evaluate(jaxpr: Any, args: Sequence[Any], largest: int) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], apart(list(args), largest), strict=True))

    def read(atom: Any) -> Any:
        aval: Any = atom.aval
        if isinstance(atom, core.Literal):
            return apart(np.asarray(atom.val, aval.dtype), largest)
        return values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], largest)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, args: list[Any], largest: int) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in CALLS:
        callee, constants = called(equation)
        return _evaluate(callee, [*constants, *args], largest)
    small = [is_small(var.aval, largest) for var in equation.outvars]
    if small and all(small) and all(map(is_apart, args)):
        if primitive.name in ("split", "unstack"):
            edges = np.cumsum(params.get("sizes", [1] * len(equation.outvars)))[:-1]
            parts = zip(
                np.split(args[0].cells, edges, params["axis"]), equation.outvars, strict=True
            )
            return [Apart(part.reshape(var.aval.shape)) for part, var in parts]
        if (cells := _on_cells(equation, [arg.cells for arg in args])) is not None:
            return [Apart(cells)]
    return apart(bind(equation, whole(args)), largest)


def _on_cells(equation: Any, args: list[np.ndarray]) -> np.ndarray | None:
    """The operation on arrays of scalars, or None if it is not one that we take apart."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval

    def each(compute: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
        return Apart.tree_unflatten(
            result.shape, list(map(compute, np.ndindex(result.shape)))
        ).cells

    if is_elementwise(equation):
        spread = [np.broadcast_to(arg, result.shape) for arg in args]
        return each(lambda at: bind(equation, [arg[at] for arg in spread])[0])
    if name in _FOLDS:
        axes = params["axes"]
        last = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(*result.shape, -1)
        return each(lambda at: _folded(name, last[at]))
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
        case "pad" if result.shape and all(
            min(a, b) >= 0 == c for a, b, c in params["padding_config"]
        ):
            padded = each(lambda _: args[1][()])
            ends = zip(params["padding_config"], args[0].shape, strict=True)
            padded[tuple(slice(low, low + size) for (low, _, _), size in ends)] = args[0]
            return padded
    return None


def _folded(name: str, terms: np.ndarray) -> Any:
    result = functools.reduce(_FOLDS[name], terms)
    if name == "reduce_sum" and len(terms) > 1 and jnp.issubdtype(result.dtype, jnp.inexact):
        # XLA's sum starts from +0, so it is never -0. XLA would drop a plain `0 + result`.
        return jax.lax.sub(np.zeros((), result.dtype), jax.lax.neg(result))
    return result

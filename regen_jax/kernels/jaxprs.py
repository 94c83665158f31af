"""Reading and changing jaxprs. `print(jax.make_jaxpr(f)(x))` shows one.

A *jaxpr* is a list of *equations*, from its input variables (`invars`) to its results (`outvars`).
Each equation applies one *primitive*, such as `add` or `scan`, to its own `invars`, with static
`params`. The body of a loop or a call is an inner jaxpr among those. An operand, or *atom*, is a
variable or a constant `Literal`, and its *aval* gives its shape and dtype. Arrays that the function
closed over are further inputs (`constvars`). A *closed* jaxpr has their values, and an *open* one
does not.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval

from ..core.numerics import is_traced

_SHORTEST_LOOP = 32
# Once all derivatives have been taken, these are plain calls of their one inner jaxpr.
CALLS = frozenset(("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "checkpoint", "remat2"))
CONTROL = frozenset(("cond", "scan", "while"))


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """Split an open or closed jaxpr into an open one and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def called(equation: Any) -> tuple[Any, list[Any]]:
    """The open jaxpr that a call runs, and the values of its constants."""
    return opened(equation.params.get("jaxpr") or equation.params["call_jaxpr"])


def pruned(jaxpr: Any, wanted: Sequence[bool] | None = None) -> Any:
    """An open jaxpr without its dead code, and with only the wanted results. Its inputs stay."""
    wanted = [True] * len(jaxpr.outvars) if wanted is None else wanted
    return partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)[0]


def needed_inputs(jaxpr: Any, wanted: Sequence[bool]) -> list[bool]:
    """For each input of an open jaxpr, whether the wanted results depend on it."""
    return partial_eval.dce_jaxpr(jaxpr, wanted)[1]


def inner_jaxprs(equation: Any) -> list[Any]:
    return list(core.jaxprs_in_params(equation.params))


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of an open jaxpr and of its inner jaxprs, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def bind(equation: Any, args: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to new operands. While JAX traces, that records a copy."""
    with equation.ctx.manager:
        results = equation.primitive.bind(
            *args, **equation.primitive.get_bind_params(equation.params)
        )
    return list(results) if equation.primitive.multiple_results else [results]


def evaluated(
    equations: Sequence[Any], variables: Sequence[Any], given: Sequence[Any], wanted: Sequence[Any]
) -> list[Any]:
    """The values of the `wanted` atoms after some equations, `given` those of some variables."""
    values = dict(zip(variables, given, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in equations:
        with source_info_util.user_context(equation.source_info.traceback):  # for messages
            results = bind(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, wanted))


def as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """An equation with the same operands and results, which calls `function`."""
    with equation.ctx.manager:
        avals = [atom.aval for atom in equation.invars]
        (call,) = jax.make_jaxpr(jax.jit(function))(*avals).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def map_equations(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """The jaxpr with `change` applied to each equation, or the same object if none changes."""
    inside, _ = opened(jaxpr)
    equations = list(map(change, inside.eqns))
    if all(new is old for new, old in zip(equations, inside.eqns, strict=True)):
        return jaxpr
    changed = inside.replace(eqns=equations)
    return changed if inside is jaxpr else jaxpr.replace(jaxpr=changed)


def map_inner_jaxprs(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation with `change` applied to each inner jaxpr, or the same one if none changes."""

    def changed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return change(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else value
        parts = list(map(changed, value))
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return getattr(type(value), "_make", tuple)(parts)  # a named tuple keeps its type

    params = {name: changed(value) for name, value in equation.params.items()}
    if all(params[name] is value for name, value in equation.params.items()):
        return equation
    return equation.replace(params=params)


def with_constants_copied(jaxpr: Any) -> Any:
    """The jaxpr with arrays of its own. JAX keeps the user's, which may be changed in place."""

    @functools.cache  # a jaxpr that is called from several places stays shared
    def copied(jaxpr: Any) -> Any:
        jaxpr = map_equations(jaxpr, lambda equation: map_inner_jaxprs(equation, copied))
        inside, constants = opened(jaxpr)
        own = [x if is_traced(x) or "key" in str(jax.typeof(x)) else np.array(x) for x in constants]
        return jaxpr.replace(jaxpr=inside, consts=own) if own else jaxpr

    return copied(jaxpr)


def has_loop(equation: Any) -> bool:
    """Whether it holds a long loop. One over the rows of a matrix is an ordinary operation."""
    return _steps(equation) >= _SHORTEST_LOOP


def _steps(equation: Any) -> float:
    inner = max((_steps(x) for jaxpr in inner_jaxprs(equation) for x in jaxpr.eqns), default=1)
    if equation.primitive.name == "while":
        return math.inf
    return inner * (equation.params["length"] if equation.primitive.name == "scan" else 1)

"""What the rewrites need to know of JAX's equations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import partial_eval

COSTLY = frozenset(
    ("cos", "div", "erf_inv", "exp", "expm1", "log", "log1p", "logistic", "pow", "rem", "rsqrt")
) | {"sin", "sqrt", "tanh"}
_ELEMENTWISE = COSTLY | frozenset(
    """abs add add_any and ceil clamp convert_element_type copy eq floor ge gt integer_pow is_finite
    le lt max min mul ne neg not or round select_n shift_left shift_right_arithmetic
    shift_right_logical sign square stop_gradient sub xor""".split()  # noqa: SIM905
)
# Once all derivatives have been taken, these are plain calls of their one jaxpr.
CALLS = frozenset(("jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"))
CONTROL = frozenset(("cond", "scan", "while"))
# These give a new value each time, and declare no effect.
_STATEFUL = frozenset(("rng_uniform",))


def is_elementwise(equation: Any) -> bool:
    if equation.primitive.name == "bitcast_convert_type":
        # Between widths it adds or removes an axis.
        return equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return equation.primitive.name in _ELEMENTWISE


def is_numeric(dtype: Any) -> bool:
    """False for random keys, and for float0, the type of an integer's derivative."""
    return jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """An open or closed jaxpr as an open one, and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def pruned(jaxpr: Any, wanted: Sequence[bool] | None = None) -> Any:
    """An open jaxpr with only what its results need, or those that are wanted. Its inputs stay."""
    wanted = [True] * len(jaxpr.outvars) if wanted is None else wanted
    return partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)[0]


def traced(function: Callable[[Any], Any], argument: Any) -> tuple[Any, Any]:
    """The function's closed jaxpr, with only what its results need, and their shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    return closed.replace(jaxpr=pruned(closed.jaxpr), consts=closed.consts), shapes


def needed_inputs(jaxpr: Any, wanted: Sequence[bool]) -> list[bool]:
    """Which inputs of an open jaxpr the wanted results depend on."""
    return partial_eval.dce_jaxpr(jaxpr, wanted)[1]


def called(equation: Any) -> tuple[Any, list[Any]]:
    """A call's jaxpr, and its constants."""
    return opened(equation.params.get("jaxpr") or equation.params["call_jaxpr"])


def inner_jaxprs(equation: Any) -> list[Any]:
    return list(core.jaxprs_in_params(equation.params))


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Those of inner jaxprs too, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def bind(equation: Any, args: Sequence[Any]) -> list[Any]:
    """The equation's results for other arguments, under the settings that it was traced with."""
    with equation.ctx.manager:
        results = equation.primitive.bind(
            *args, **equation.primitive.get_bind_params(equation.params)
        )
    return list(results) if equation.primitive.multiple_results else [results]


def with_equations(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """The jaxpr, open or closed, with each equation changed. The same object if none is."""
    inside, _ = opened(jaxpr)
    equations = list(map(change, inside.eqns))
    if all(new is old for new, old in zip(equations, inside.eqns, strict=True)):
        return jaxpr
    changed = inside.replace(eqns=equations)
    return changed if inside is jaxpr else jaxpr.replace(jaxpr=changed)


def with_inner_jaxprs(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation with each jaxpr in its parameters changed. The same object if none is."""

    def changed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return change(value) if is_jaxpr(value) else value
        parts = [change(part) if is_jaxpr(part) else part for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return getattr(type(value), "_make", tuple)(parts)

    params = {name: changed(value) for name, value in equation.params.items()}
    if all(params[name] is value for name, value in equation.params.items()):
        return equation
    return equation.replace(params=params)


def can_rewrite(jaxpr: Any) -> bool:
    """False if it has side effects, or a kind of call or of value that we do not know."""
    stateful = any(equation.primitive.name in _STATEFUL for equation in all_equations(jaxpr))
    return not jaxpr.effects and not stateful and _is_known(jaxpr)


def _is_known(jaxpr: Any) -> bool:
    def known(equation: Any) -> bool:
        if equation.effects or not all(_is_known_value(var.aval) for var in equation.outvars):
            return False
        if equation.primitive.name in CALLS:
            return _is_known(called(equation)[0])
        return equation.primitive.name in CONTROL or not inner_jaxprs(equation)

    return all(_is_known_value(var.aval) for var in jaxpr.invars) and all(map(known, jaxpr.eqns))


def _is_known_value(aval: Any) -> bool:
    if not isinstance(aval, jax.core.ShapedArray):  # pyright: ignore[reportAttributeAccessIssue]
        return False
    # XLA computes narrower floats in float32, and is free to round only what is stored.
    return not (jnp.issubdtype(aval.dtype, jnp.floating) and aval.dtype.itemsize < 4)

"""What the rewrites need to know of JAX's equations."""

from typing import Any

from jax.extend import core

COSTLY = frozenset(
    ("cos", "div", "erf_inv", "exp", "expm1", "log", "log1p", "logistic", "pow", "rem", "rsqrt")
) | {"sin", "sqrt", "tanh"}
ELEMENTWISE = COSTLY | frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy eq floor ge gt
    integer_pow is_finite le lt max min mul ne neg not or round select_n shift_left
    shift_right_arithmetic shift_right_logical sign square stop_gradient sub xor""".split()  # noqa: SIM905
)
# Once all derivatives have been taken, these are plain calls of their one jaxpr.
CALLS = frozenset(("jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"))
_CONTROL = frozenset(("cond", "scan", "while"))


def inner_jaxprs(equation: Any) -> list[Any]:
    return list(core.jaxprs_in_params(equation.params))


def called(equation: Any) -> tuple[Any, list[Any]]:
    """A call's jaxpr, and its constants."""
    callee = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return getattr(callee, "jaxpr", callee), list(getattr(callee, "consts", ()))


def can_rewrite(jaxpr: Any) -> bool:
    """False if it has side effects, or a kind of call that we do not know."""

    def known(equation: Any) -> bool:
        if equation.primitive.name in CALLS:
            return can_rewrite(called(equation)[0])
        return equation.primitive.name in _CONTROL or not inner_jaxprs(equation)

    return not jaxpr.effects and all(map(known, jaxpr.eqns))

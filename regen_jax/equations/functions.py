"""The functions that a text may call, and forms of them whose slopes are finite.

A fit differentiates a simulation. One infinite slope, such as that of √x at 0, would turn all its
derivatives into NaN. So a `guarded` function has the slope 0 at such a point.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

TABLE = "interp"
_ANGLES = ("sin", "cos", "tan")
# By the name in the text: the name in NumPy and in JAX, and the number of arguments.
RESERVED_FUNCTIONS = {
    **{name: (name, 1) for name in (*_ANGLES, "sinh", "cosh", "tanh")},
    **{name: (name, 1) for name in ("exp", "log", "log10", "sqrt", "abs", "sign")},
    **{f"{prefix}{name}": (f"arc{name}", 1) for prefix in ("a", "arc") for name in _ANGLES},
    **{"atan2": ("arctan2", 2), "min": ("minimum", 2), "max": ("maximum", 2)},
}
# The others are functions only where they are called, so a signal may have such a name.
FUNCTIONS = {
    **RESERVED_FUNCTIONS,
    **{"arctan2": ("arctan2", 2), "ln": ("log", 1), "pow": ("power", 2), "clip": ("clip", 3)},
    **dict.fromkeys((TABLE, "lookup", "table"), (TABLE, 3)),
}


def plain(name: str, arguments: Sequence[Any]) -> Any:
    """Apply the function that has this name in JAX."""
    return _table(*arguments) if name == TABLE else getattr(jnp, name)(*arguments)


def guarded(name: str, arguments: Sequence[Any], floored: bool) -> Any:
    """Apply a function. With `floored`, a root of a negative number is 0, and not NaN."""
    x, last = arguments[0], arguments[-1]
    if name == "sqrt":
        return _except_at(x <= 0 if floored else x == 0, 0.0, jnp.sqrt, x)
    if name == "power":
        return _power(x, last, floored)
    if name in ("minimum", "maximum"):
        # JAX's own rule multiplies the slope that is not taken by 0, and that slope may be inf.
        x, last = (last, x) if isinstance(x, float) else (x, last)
        other = last < x if name == "minimum" else last > x
        return jnp.where(other if isinstance(last, float) else other | (last != last), last, x)
    if name in ("arcsin", "arccos"):
        edge = jnp.sign(x) * (math.pi / 2)
        edge = edge if name == "arcsin" else math.pi / 2 - edge
        return _except_at(abs(x) == 1, edge, getattr(jnp, name), x)
    if name == "arctan2":
        return jnp.arctan2(x, jnp.where((x == 0) & (last == 0), 1.0, last))
    if name == "exp":  # for 1/(1 + exp(x)), which is 0 where exp overflows
        huge = x > 0.9 * math.log(jnp.finfo(jnp.result_type(x)).max)
        value = jnp.exp(jnp.where(huge, jax.lax.stop_gradient(x), x))
        return jnp.where(huge, jax.lax.stop_gradient(value), value)
    return plain(name, arguments)


def _except_at(edge: Any, value: Any, function: Callable[[Any], Any], x: Any) -> Any:
    """function(x), or `value` at the edge. The inner `where` is for derivatives in reverse mode."""
    return jnp.where(edge, value, function(jnp.where(edge, 0.5, x)))


def _power(x: Any, n: Any, floored: bool) -> Any:
    if isinstance(x, float) and x > 0:
        return jnp.power(x, n)
    if isinstance(n, float):
        if n < 0 or n == round(n):
            return x**n
        return _except_at(x <= 0 if floored else x == 0, 0.0, lambda x: x**n, x)
    # |x|ⁿ has a slope in n on both sides of 0. What is left of xⁿ has none.
    odd = n - 2 * jnp.floor(n / 2)
    root = jnp.where(n > 0, 0.0, math.nan) if floored else math.nan
    below = jnp.where(odd == 0, 1.0, jnp.where(odd == 1, -1.0, root))
    at_zero = jnp.where(n > 0, 0.0, jnp.where(n == 0, 1.0, math.inf))
    size = jnp.where(x == 0, 1.0, abs(x)) ** n
    return size * jnp.where(x > 0, 1.0, jnp.where(x == 0, at_zero, below))


def _table(x: Any, *entries: Any) -> Any:
    """Straight lines between the points, level beyond the ends. It is a sum, with no search."""
    count, dtype = len(entries) // 2, jnp.result_type(x, *entries)
    points, values = np.array(entries[:count]), jnp.array(entries[count:], dtype)
    starts, widths = points[:-1].astype(dtype), np.diff(points).astype(dtype)
    shares = jnp.clip((jnp.asarray(x)[..., None] - starts) / widths, 0, 1)
    return values[0] + (shares * (values[1:] - values[:-1])).sum(-1)

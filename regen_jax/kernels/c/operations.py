"""C's operations on scalars: the text of each, and its result on constants."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Kind = str
"""The type of a value: the name of a NumPy dtype, such as "float32", or `INDEX`."""
INDEX, BOOL = "index", "bool"
"""Arithmetic on an index cannot overflow. That on other integers wraps round, as in JAX."""
C_TYPES: dict[Kind, str] = {
    INDEX: "int32_t",
    BOOL: "bool",
    "float32": "float",
    "float64": "double",
    **{f"{u}int{bits}": f"{u}int{bits}_t" for u in ("", "u") for bits in (8, 16, 32, 64)},
}
LIBM = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 fabs floor
    fmod log log1p log2 nextafter pow rint round sin sinh sqrt tan tanh""".split()  # noqa: SIM905
)
_INFIX: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "%": np.fmod,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
COMPARISONS = frozenset(("<", "<=", "==", "!="))
_OTHERS: dict[str, Callable[..., Any]] = {
    "negative": operator.neg,
    "not": operator.invert,
    "cast": lambda x: x,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "nextafter": np.nextafter,
}
_ON_FLAGS = {"&": "&&", "|": "||", "^": "!="}
_WRAPPING = frozenset(("+", "-", "*", "<<"))


def dtype_of(kind: Kind) -> np.dtype:
    return np.dtype("int32" if kind == INDEX else kind)


def is_float(kind: Kind) -> bool:
    return kind.startswith("float")


def limits(kind: Kind) -> tuple[Any, Any]:
    """The least and the greatest value of a kind."""
    if is_float(kind):
        return -math.inf, math.inf
    if kind == BOOL:
        return False, True
    info = np.iinfo(dtype_of(kind))
    return info.min, info.max


def constant_result(operation: str, values: Sequence[Any], kind: Kind) -> Any:
    """The result of an operation on NumPy scalars, or None if it is left for C to compute."""
    if operation == "bits":
        return values[0].view(dtype_of(kind))
    with np.errstate(all="ignore"):
        if function := _INFIX.get(operation) or _OTHERS.get(operation):
            return np.asarray(function(*values)).astype(dtype_of(kind))[()]
        try:  # NumPy's own functions round differently from one CPU to another
            return dtype_of(kind).type(getattr(math, operation)(*map(float, values)))
        except (AttributeError, ValueError, OverflowError):
            return None


def literal(value: Any, kind: Kind) -> str:
    """The C for exactly this number."""
    if kind == BOOL:
        return "true" if value else "false"
    if is_float(kind):
        if not np.isfinite(value):
            name = "NAN" if np.isnan(value) else "INFINITY"
            name = f"(double){name}" if kind == "float64" else name
            return f"-{name}" if value < 0 else name
        return f"{np.float32(value)!s}f" if kind == "float32" else repr(float(value))
    if kind.startswith("int") and value == limits(kind)[0]:
        return f"{kind.upper()}_MIN"
    return f"{int(value)}u" if kind.startswith("u") else str(int(value))


def scalar_expression(operation: str, args: Sequence[str], given: Kind, kind: Kind) -> str:
    """The C for an operation. `given` is its last operand's kind, and `kind` its result's."""
    if operation in LIBM:
        function = f"{operation}f" if kind == "float32" else operation
        return f"{function}({', '.join(args)})"
    if operation in _WRAPPING and kind != INDEX and not is_float(kind):
        wide = "uint64_t" if kind.endswith("64") else "uint32_t"
        return f"({C_TYPES[kind]})(({wide}){args[0]} {operation} ({wide}){args[1]})"
    if operation in _INFIX:
        sign = _ON_FLAGS.get(operation, operation) if given == BOOL else operation
        return f"{args[0]} {sign} {args[1]}"
    match operation:
        case "select":
            return "{} ? {} : {}".format(*args)
        case "negative":
            return f"-{args[0]}"
        case "not":
            return f"!{args[0]}" if kind == BOOL else f"({C_TYPES[kind]})~{args[0]}"
        case "cast":
            return f"({C_TYPES[kind]}){args[0]}"
        case _:
            return f"{operation}({args[0]})"

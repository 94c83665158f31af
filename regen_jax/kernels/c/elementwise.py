"""The rules for elementwise primitives. They give JAX's result where C's would be undefined."""

import functools
from typing import Any

import numpy as np

from .operations import BOOL, LIBM, Kind, dtype_of, is_float, limits
from .program import Rule, Value


def is_nan(x: Value) -> Value:
    return x.apply("isnan", kind=BOOL) if is_float(x.kind) else x.program.constant(False, BOOL)


def maximum(a: Value, b: Value) -> Value:
    a, b = (b, a) if a.constant is not None else (a, b)
    return ((a < b) | is_nan(b)).choose(b, a)


def minimum(a: Value, b: Value) -> Value:
    a, b = (b, a) if a.constant is not None else (a, b)
    return ((b < a) | is_nan(b)).choose(b, a)


def clamped(x: Value, low: Any, high: Any) -> Value:
    return minimum(maximum(x, x.like(low)), x.like(high))


def _subnormal(like: Value) -> Any:
    """The margin by which a comparison overlooks subnormal numbers, if the processor keeps them.

    XLA takes them for 0, and the library's guards against dividing by 0 count on that. Without the
    margin, a filter that dies away would stick at a subnormal number and pass the guards.
    """
    tiny = np.finfo(dtype_of(like.kind)).smallest_normal
    return 0 if like.program.flushes_subnormals else np.nextafter(tiny, tiny - tiny)


def less(a: Value, b: Value) -> Value:
    if not is_float(a.kind):
        return a < b
    return a + _subnormal(a) < b if b.constant is None else a < b - _subnormal(b)


def _at_most(a: Value, b: Value) -> Value:
    if not is_float(a.kind):
        return a <= b
    return a <= b + _subnormal(b) if a.constant is None else a - _subnormal(a) <= b


def _equal(a: Value, b: Value) -> Value:
    a, b = (b, a) if a.constant is not None else (a, b)
    if is_float(a.kind) and b.constant == 0 and not a.program.flushes_subnormals:
        return a.apply("fabs") <= _subnormal(a)
    return a.apply("==", b)


def sorts_before(a: Value, b: Value) -> Value:
    return (a < b) | ~is_nan(a) & is_nan(b)


def _negative(x: Value) -> Value:
    return x.apply("negative") if is_float(x.kind) else 0 - x


def _sign(x: Value) -> Value:
    zero = x.like(0)
    return less(zero, x).choose(1, x if x.kind.startswith("u") else less(x, zero).choose(-1, x))


def _integer_division(operation: str, a: Value, b: Value) -> Value:
    by_zero, overflows = b.apply("==", 0), a.program.constant(False, BOOL)
    if a.kind.startswith("int"):
        overflows = a.apply("==", limits(a.kind)[0]) & b.apply("==", -1)
    result = a.apply(operation, (by_zero | overflows).choose(1, b))
    return by_zero.choose(a if operation == "%" else ~a.like(0), result)


def _shifted(operation: str, signed: bool, x: Value, count: Value) -> Value:
    bits = 8 * dtype_of(x.kind).itemsize
    within = count.cast(f"uint{bits}") < bits
    own = x.cast(f"{'' if signed else 'u'}int{bits}")
    moved = own.apply(operation, within.choose(count, bits - 1).cast(own.kind)).cast(x.kind)
    return moved if signed else within.choose(moved, 0)


def _integer_power(x: Value, y: int) -> Value:
    if y <= 0:
        return x.like(1) / _integer_power(x, -y) if y else x.like(1)
    if y == 1:
        return x
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def converted(x: Value, kind: Kind) -> Value:
    """Cast as JAX does: a float saturates at the limits of an integer, and NaN becomes 0."""
    if kind == BOOL and x.kind != BOOL:
        return ~_equal(x, x.like(0))
    if is_float(kind) or not is_float(x.kind):
        return x.cast(kind)
    least, greatest = (x.program.constant(limit, kind) for limit in limits(kind))
    above, below = x >= float(limits(kind)[1] + 1), x <= float(limits(kind)[0])
    whole = (above | below | is_nan(x)).choose(0, x).cast(kind)
    return above.choose(greatest, below.choose(least, whole))


def _bitcast(x: Value, kind: Kind) -> Value:
    """The same bits, as another kind of the same width."""
    return x.cast(kind) if is_float(kind) == is_float(x.kind) else x.apply("bits", kind=kind)


def _chosen(which: Value, *cases: Value) -> Value:
    if which.kind == BOOL:
        return which.choose(cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = (which >= number).choose(case, result)
    return result


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda rest, term: rest * x + term, reversed(coefficients))


def _plain(operation: str) -> Rule:
    return lambda x, *others: x.apply(operation, *others)


RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in LIBM},
    "abs": lambda x: x.apply("fabs") if is_float(x.kind) else (x < 0).choose(0 - x, x),
    "add": _plain("+"),
    "add_any": _plain("+"),
    "and": _plain("&"),
    "clamp": lambda low, x, high: clamped(x, low, high),
    "div": lambda a, b: a / b if is_float(a.kind) else _integer_division("/", a, b),
    "eq": _equal,
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": lambda a, b: _at_most(b, a),
    "gt": lambda a, b: less(b, a),
    "is_finite": lambda x: x.apply("isfinite", kind=BOOL),
    "le": _at_most,
    "le_to": lambda a, b: ~sorts_before(b, a),
    "logistic": lambda x: x.like(1) / (_negative(x).apply("exp") + 1),
    "lt": less,
    "lt_to": sorts_before,
    "max": maximum,
    "min": minimum,
    "mul": _plain("*"),
    "ne": lambda a, b: ~_equal(a, b),
    "neg": _negative,
    "not": _plain("not"),
    "one_minus_square": lambda x: (1 - x) * (x + 1),
    "or": _plain("|"),
    "polynomial": _polynomial,
    "pow": lambda a, b: a.apply("pow", b.cast(a.kind)),
    "rem": lambda a, b: a.apply("fmod", b) if is_float(a.kind) else _integer_division("%", a, b),
    "rsqrt": lambda x: x.like(1) / x.apply("sqrt"),
    "select_n": _chosen,
    "shift_left": functools.partial(_shifted, "<<", False),
    "shift_right_arithmetic": functools.partial(_shifted, ">>", True),
    "shift_right_logical": functools.partial(_shifted, ">>", False),
    "sign": _sign,
    "square": lambda x: x * x,
    "sub": _plain("-"),
    "xor": _plain("^"),
}


def _quotient(a: Value, b: Value) -> Value:
    return a / b if b.constant is None else a * (b.like(1) / b)


def _power(a: Value, b: Value) -> Value:
    return _integer_power(a, int(b.constant)) if b.constant in (1, 2, 3, 4) else RULES["pow"](a, b)


# For floats in a batch of runs. As in XLA, products stand for slower operations on a constant.
RUN_RULES: dict[str, Rule] = {"div": _quotient, "pow": _power}
GPU_RULES: dict[str, Rule] = {"div": _quotient, "erf_inv": _plain("erfinv")}


def rule_for(name: str, params: dict[str, Any], kind: Kind) -> Rule | None:
    """The function that gives one element of a primitive's result, if it is elementwise."""
    match name:
        case "bitcast_convert_type":
            return lambda x: _bitcast(x, kind)
        case "convert_element_type":
            return lambda x: converted(x, kind)
        case "integer_pow":
            return lambda x: _integer_power(x, params["y"])
        case "round":
            return _plain("rint" if params["rounding_method"] else "round")
        case "mul":
            return lambda a, b: a.cast(kind) * b.cast(kind)
    return RULES.get(name)

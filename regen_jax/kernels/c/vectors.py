"""How AVX2's vectors lie in memory, and their C, with the vector extensions of GCC and Clang."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .operations import BOOL, C_TYPES, COMPARISONS, Kind
from .program import Memory, Value
from .tensors import Shape

BYTES = 32  # in one register
FEWEST_LANES = 3
# Any larger array is left to loops, which the compiler vectorises, and builds several times sooner.
MOST_ELEMENTS, LONGEST_AXIS = 72, 36
_PRELUDE = """\
typedef {real} real;
typedef {whole} flag;
typedef real reals __attribute__((vector_size({size})));
typedef flag flags __attribute__((vector_size({size})));

#define INLINE static inline __attribute__((always_inline))
#define REAL_AT(array, position) (((const real *)(array))[position])
#define FLAG_AT(array, position) (((const flag *)(array))[position] != 0)
#define SPREAD(x) ((real)(x) - (reals){{0}})

INLINE unsigned bits_of(flags x) {{ return __builtin_ia32_movmskp{letter}256((reals)x); }}
INLINE reals blend(flags x, reals a, reals b)
{{
    return __builtin_ia32_blendvp{letter}256(b, a, (reals)x);
}}
INLINE reals each_fabs(reals x) {{ return (reals)((flags)x & ~(flags)SPREAD(-0.0)); }}
INLINE flags each_isnan(reals x) {{ return (flags)(x != x); }}
INLINE flags each_isfinite(reals x) {{ return (flags)(each_fabs(x) < SPREAD(INFINITY)); }}
INLINE reals each_sqrt(reals x) {{ __asm__("vsqrtp{letter} %0, %0" : "+x"(x)); return x; }}

/* With x = m 2^e and m near 1, log x = e log 2 + 2 atanh(s), where s = (m - 1) / (m + 1). */
INLINE reals each_log(reals x)
{{
    const flags e = ((flags)x - (flags)SPREAD(0.7071067811865476)) >> {fraction};
    const reals m = (reals)((flags)x - e * ((flag)1 << {fraction}));
    const reals s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2;
    reals even = SPREAD(2.0 / 19), odd = SPREAD(2.0 / 21);
    _Pragma("GCC unroll 4") for (int k = 15; k > 0; k -= 4) {{
        even = even * s4 + (real)(2.0 / k);
        odd = odd * s4 + (real)(2.0 / (k + 2));
    }}
    const reals near = (m - 1) - s * ((m - 1) - s2 * (even + s2 * odd));
    const reals usual = __builtin_convertvector(e, reals) * (real)0.6931471805599453 + near;
    const reals low = blend((flags)(x == 0), SPREAD(-INFINITY), SPREAD(NAN));
    return blend((flags)(x > 0), blend(each_isfinite(x), usual, x), low);
}}

/* The quotient makes up for what 1 + x loses to rounding. */
INLINE reals each_log1p(reals x)
{{
    const reals sum = 1 + x, rounded = each_log(sum);
    const flags exact = (flags)(sum - 1 == x);
    return blend((flags)(sum == 1), x, blend(exact, rounded, rounded * (x / (sum - 1))));
}}
"""


class Vectors(NamedTuple):
    """Vector registers of this kind of float. The processor must flush subnormal numbers to 0."""

    real: Kind

    @property
    def width(self) -> int:
        return BYTES // np.dtype(self.real).itemsize

    def memory(self, kind: Kind, shape: Shape) -> Memory:
        """Memory for an array of reals or flags. It holds vectors if the shape suits them."""
        suits = FEWEST_LANES <= max(shape, default=0) <= LONGEST_AXIS
        if not (suits and 0 < math.prod(shape) <= MOST_ELEMENTS):
            return Memory(kind, math.prod(shape))
        return Memory(kind, math.prod(self.stored_shape(shape)) // self.width, vector_shape=shape)

    def stored_shape(self, shape: Shape) -> Shape:
        """The shape in memory: the lanes' axis goes last, and is padded to whole vectors."""
        axis = lane_axis(shape)
        return *shape[:axis], *shape[axis + 1 :], math.ceil(shape[axis] / self.width) * self.width

    def strides(self, shape: Shape) -> Shape:
        """NumPy's strides, in bytes, for an array of reals that is stored as vectors."""
        *others, lanes = np.empty(self.stored_shape(shape), self.real).strides
        others.insert(lane_axis(shape), lanes)
        return tuple(others)

    def prelude(self) -> str:
        """The C types and functions that a translation with vectors needs."""
        whole, letter = ("int64_t", "d") if self.real == "float64" else ("int32_t", "s")
        real, fraction = C_TYPES[self.real], np.finfo(self.real).nmant
        return _PRELUDE.format(real=real, whole=whole, size=BYTES, letter=letter, fraction=fraction)


def lane_axis(shape: Shape) -> int:
    """The axis that lies along the lanes in memory: the longest, and the last of equals."""
    return max(range(len(shape)), key=lambda axis: (shape[axis], axis))


def vector_type(kind: Kind) -> str:
    return "flags" if kind == BOOL else "reals"


def vector_expression(value: Value, texts: Sequence[str]) -> str:
    """The C for a vector, or a lane of one, given its operands'. A true lane has all bits set."""
    operation, kind = value.operation, value.kind
    if operation == "lane":
        vector, lane = texts
        return f"bits_of({vector}) >> {lane} & 1" if kind == BOOL else f"{vector}[{lane}]"
    if operation == "pack" and len(texts) > 1:
        cells = [f"-(flag){text}" for text in texts] if kind == BOOL else texts
        return f"({vector_type(kind)}){{{', '.join(cells)}}}"
    args = list(map(_in_every_lane, value.args, texts))
    match operation:
        case "pack":
            return args[0]
        case "select":
            flag = value.args[0].is_vector
            return f"blend({', '.join(args)})" if flag else f"{texts[0]} ? {args[1]} : {args[2]}"
        case "cast":
            return f"blend({args[0]}, SPREAD(1), SPREAD(0))"
        case "negative" | "not":
            return f"{'~' if kind == BOOL else '-'}{args[0]}"
        case _ if operation in COMPARISONS:
            return f"(flags)({args[0]} {operation} {args[1]})"
        case _ if len(args) == 2:
            return f"{args[0]} {operation} {args[1]}"
        case _:
            return f"each_{operation}({args[0]})"


def _in_every_lane(value: Value, text: str) -> str:
    if value.is_vector:
        return text
    return f"((flags){{0}} - (flag){text})" if value.kind == BOOL else f"SPREAD({text})"

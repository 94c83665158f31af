"""The C around a batch's translation: its vector types, their functions, and the loop over runs."""

import ctypes
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..c import C_TYPES, LanePrinter, Memory
from ..c.operations import BOOL, LIBM, Kind, dtype_of

# <math.h> would take longer to read than a small loop does to compile.
_PRELUDE = """\
#include <stdbool.h>
#include <stdint.h>
#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")
{builtins}
{types}

#define AS(T, address) ((T *)address)
#define EACH_LANE for (int l = 0; l < {lanes.width}; ++l)
#define GATHER(T, element) ({{ T all; EACH_LANE all[l] = element; all; }})
#define SPREAD(T, x) ((__typeof__(((T){{0}})[0]))(x) - (T){{0}})
#define CONVERT __builtin_convertvector
#define ABS(T, M, x) (T)((M)(x) & ~(M)SPREAD(T, -0.0))
#define MIX(T, M, mask, a, b) (T)((M)(b) ^ (CONVERT(mask, M) & ((M)(a) ^ (M)(b))))
#if {lanes.has_avx2:d}
#define REALS {lanes.real}_lanes
#define BLEND(T, mask, a, b) \\
    (T)__builtin_ia32_blendvp{lanes.letter}256((REALS)(b), (REALS)(a), (REALS)(mask))
#define ANY(mask) __builtin_ia32_movmskp{lanes.letter}256((REALS)(mask))
#else
#define BLEND(T, mask, a, b) MIX(T, bool_lanes, mask, a, b)
#define ANY(mask) ({{ bool any = false; EACH_LANE any |= (mask)[l]; any; }})
#endif

typedef struct memory {{
    void (*const *loops)(struct memory *);
    char *const *tables, *const *shared, *own[{own}];
{members}
}} __attribute__((aligned(64))) memory;
{definitions}
"""
_MAIN = """\
const int64_t bytes = {copies} * sizeof(memory);

void run(memory *m, void *loops, void *tables, void *shared, char **own, int32_t first, int32_t end)
{{
#ifdef __x86_64__ /* Like XLA, take subnormal numbers for 0. */
    const unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
    m->loops = loops, m->tables = tables, m->shared = shared;
    for (int64_t group = first / {lanes}; group * {lanes} < end; group += {copies}) {{
        for (int k = 0; k < {copies}; ++k) {{
{places}
        }}
{lines}
    }}
#ifdef __x86_64__
    __builtin_ia32_ldmxcsr(mode);
#endif
}}
"""
# The hash of Salmon and others (2011), with the two halves of a key or a counter in one word.
_THREEFRY = """\
static {word} {name}({word} key, {word} counter)
{{
    const uint64_t half = 0xffffffff;
    const {word} keys[] = {{key >> 32, key & half, (key >> 32 ^ key ^ 0x1bd11bda) & half}};
    {word} a = (counter >> 32) + keys[0], b = (counter + keys[1]) & half;
#define ROUND(r) a += b, b = ((b << r | b >> (32 - r)) ^ a) & half
#define FOUR(n, p, q, r, s) ROUND(p), ROUND(q), ROUND(r), ROUND(s), \\
    a += keys[n % 3], b = (b + keys[(n + 1) % 3] + n) & half
    FOUR(1, 13, 15, 26, 6), FOUR(2, 17, 29, 16, 24), FOUR(3, 13, 15, 26, 6);
    FOUR(4, 17, 29, 16, 24), FOUR(5, 13, 15, 26, 6);
    return a << 32 | b;
}}"""
_BUILTINS = *sorted(LIBM), *(f"{name}f" for name in sorted(LIBM)), "isnan", "isfinite", "memcpy"
_INSTRUCTIONS = {"sqrt": "vsqrtp{}", "floor": "vroundp{} $9,", "ceil": "vroundp{} $10,"}
# In lines. A longer loop is compiled beside the others, and not with them.
_LONGEST_SHARED = 200
# In lines. A step this short is one chain of operations, each of which waits for the last.
_LONGEST_DOUBLED, _MOST_DOUBLED = 400, 1500
_VARIABLE, _MEMBER = re.compile(r"\bV\d+"), re.compile(r"m->(?=own|\w+_lanes)")


class Lanes(NamedTuple):
    """Vectors that a register holds of one kind of float. Other kinds have as many lanes."""

    real: Kind
    has_avx2: bool

    @property
    def bits(self) -> int:
        return 8 * dtype_of(self.real).itemsize

    @property
    def width(self) -> int:
        return (256 if self.has_avx2 else 128) // self.bits

    @property
    def letter(self) -> str:
        return "d" if self.real == "float64" else "s"

    def element(self, kind: Kind) -> Kind:
        """What a lane holds. A flag is as wide as a real, and has all its bits set if true."""
        return f"int{self.bits}" if kind == BOOL else kind


class Sources:
    """The C of one program, in pieces that can be compiled side by side.

    Attributes:
        main: defines `run`, and the `bytes` of the memory that a thread gives it.
        loops: for each n, the piece that defines `loop<n>`.
        copies: how many vectors of runs are computed together.
    """

    def __init__(self, code: LanePrinter, own: Sequence[Memory], lanes: Lanes) -> None:
        """`own` are the caller's arrays that have a lane for each run."""
        sizes = list(map(len, code.loops))
        short = max(sizes, default=0) <= _LONGEST_DOUBLED
        self.copies = 2 if short and sum(sizes) + len(code.lines) <= _MOST_DOUBLED else 1
        text, prelude = _doubled if self.copies == 2 else "\n".join, _prelude(code, len(own), lanes)
        places = "\n".join(
            f"m[k].own[{n}] = own[{n}] + (group + k) * {x.size} * sizeof({x.kind}_lanes);"
            for n, x in enumerate(own)
        )
        parts = {"copies": self.copies, "lanes": lanes.width, "places": places}
        self.main = prelude + _MAIN.format(lines=text(code.lines), **parts)
        loops = [
            f"void loop{n}(memory *restrict m)\n{{\n{text(lines)}\n}}\n"
            for n, lines in enumerate(code.loops)
        ]
        pairs = list(zip(loops, sizes, strict=True))
        shared = prelude + "".join(loop for loop, size in pairs if size <= _LONGEST_SHARED)
        self.loops = [shared if size <= _LONGEST_SHARED else prelude + x for x, size in pairs]


def _doubled(lines: Sequence[str]) -> str:
    """Follow each statement on vectors by its twin for the runs of `m[1]`, so that both overlap."""

    def both(line: str) -> str:
        twin = _MEMBER.sub("m[1].", _VARIABLE.sub(r"\g<0>b", line := line.strip()))
        if twin != line and line.startswith("if ("):
            return f"{line.removesuffix(') {')} || {twin.removeprefix('if (')}"
        return line if twin == line else f"{line} {twin}"

    return "\n".join(map(both, lines))


def _prelude(code: LanePrinter, own: int, lanes: Lanes) -> str:
    types = []
    for kind in C_TYPES:
        size = lanes.width * dtype_of(element := lanes.element(kind)).itemsize
        attributes = f"__attribute__((vector_size({size}), aligned(1)))"
        types.append(f"typedef {C_TYPES[element]} {kind}_lanes {attributes};")
    functions = [_function(*each, lanes) for each in sorted(code.functions)]
    return _PRELUDE.format(
        builtins="\n".join(f"#define {name} __builtin_{name}" for name in _BUILTINS),
        types="\n".join(types),
        lanes=lanes,
        own=own,
        members="\n".join(f"    {t} {name}[{n}];" for (t, name), n in code.members.items()),
        definitions="\n".join([*code.macros, *functions]),
    )


def _function(name: str, kind: Kind, count: int, lanes: Lanes) -> str:
    """The C of a function on vectors: an instruction, glibc's own, or else one call a lane."""
    ctype, own = f"{kind}_lanes", f"{name}_{kind}"
    if name == "threefry":
        return _THREEFRY.format(word=ctype, name=own)
    scalar, args = name if kind == "float64" else f"{name}f", "xy"[:count]
    heading = f"{ctype} {own}({', '.join(f'{ctype} {x}' for x in args)})"
    in_a_register = lanes.has_avx2 and kind == lanes.real
    if in_a_register and name in _INSTRUCTIONS:
        instruction = _INSTRUCTIONS[name].format(lanes.letter)
        return f'static inline {heading} {{ __asm__("{instruction} %0, %0" : "+x"(x)); return x; }}'
    symbol = f"_ZGVdN{lanes.width}{'v' * count}_{scalar}"
    if in_a_register and hasattr(_vector_maths(), symbol):
        return f'{heading} __asm__("{symbol}") __attribute__((const));'
    each = f"GATHER({ctype}, {scalar}({', '.join(f'{x}[l]' for x in args)}))"
    return f"static __attribute__((const, noinline)) {heading} {{ return {each}; }}"


@functools.cache
def _vector_maths() -> ctypes.CDLL | None:
    """glibc's functions on vectors. Its -lm links them."""
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None

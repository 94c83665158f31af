"""The source file: the translated functions, and the two that the header declares."""

import textwrap

import numpy as np

from ..kernels.c import C_TYPES, Body, literal
from .step import Step
from .target import ORIGIN, Target, comment

_LAYOUT = """\
{about}

#include "{name}.h"

/* This code needs NaN, infinity, and sums in the order written. A flag that gives those up is
 * refused if the compiler shows it, and otherwise turned off for this file. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || \\
    defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "compile {name}.c without -ffast-math, -Ofast or any other flag for unsafe floating point"
#elif defined(__clang__)
#pragma clang diagnostic ignored "-Wunknown-warning-option"
#pragma clang diagnostic ignored "-Wunknown-pragmas"
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma clang diagnostic error "-Wnan-infinity-disabled"
#pragma float_control(precise, on)
#if __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif
#elif defined(__GCC_IEC_559) && __GCC_IEC_559 == 0 && __GNUC__ < 12
#pragma GCC optimize("no-unsafe-math-optimizations", "no-associative-math", "no-reciprocal-math")
#endif

#include <math.h>
#include <string.h>

typedef char {name}_refuses_single_precision_constants[sizeof 0.1 < sizeof({name}_real) ? -1 : 1];

/* Whether the sample has values that the estimator can take in. */
static bool {name}_usable(const {name}_state *state, const {name}_real *sample, {name}_real t)
{{
    bool usable;
{usable}
    return usable;
}}

/* Advance each stage by one sample. */
static void {name}_take({name}_state *state, const {name}_real *sample, {name}_real t)
{{
{take}
}}

/* Read the estimate, and judge whether each parameter is identified. */
static void {name}_report({name}_state *state, bool usable, {name}_estimate *out)
{{
{report}
}}

void {name}_init({name}_state *state)
{{
    memset(state, 0, sizeof *state);{initial}
}}

void {name}_update({name}_state *state, const {name}_real *sample, {name}_estimate *out)
{{
    const {name}_real t = {time};
    const bool usable = {name}_usable(state, sample, t);
    if (usable) {{
        {name}_take(state, sample, t);
    }}
    {name}_report(state, usable, out);
    state->samples += 1;
}}
"""


def source(target: Target, step: Step) -> str:
    """The text of the source file."""
    name = target.name
    time = f"{name.upper()}_DT * ({name}_real)state->samples"
    initial = [line for member, value in step.fields.items() for line in _initial(member, value)]
    return _LAYOUT.format(
        about=comment([f"{name}.c: the estimator that {name}.h describes.", ORIGIN]),
        name=name,
        usable=_lines(step.usable, "state", "sample", "t"),
        take=_lines(step.take, "state", "sample", "t"),
        report=_lines(step.report, "state", "usable"),
        initial="".join(f"\n    {line}" for line in initial),
        time=time if step.reads_the_time else "0",
    )


def _lines(body: Body, *arguments: str) -> str:
    """A function's body, with a cast to void of each argument that it does not use."""
    used = {str(memory.name).partition("->")[0] for memory in body.used}
    unused = [f"    (void){name};" for name in arguments if name not in used]
    return "\n".join([*unused, *body.lines])


def _initial(member: str, value: np.ndarray) -> list[str]:
    """The statements that give a member its first value, after the struct has been zeroed."""
    values, kind, place = value.ravel(), value.dtype.name, f"state->{member}"
    if not any(values.tobytes()):
        return []
    if values.size == 1:
        return [f"{place} = {literal(values[0], kind)};"]
    if values.tobytes() == values[:1].tobytes() * values.size:
        loop = f"for (int32_t i = 0; i < {values.size}; ++i) {{"
        return [loop, f"    {place}[i] = {literal(values[0], kind)};", "}"]
    return [
        "{",
        f"    static const {C_TYPES[kind]} values[{values.size}] = {{",
        *(f"        {line}" for line in textwrap.wrap(listed(values), 88)),
        "    };",
        f"    memcpy({place}, values, sizeof values);",
        "}",
    ]


def listed(values: np.ndarray) -> str:
    """The values as C literals, with commas between."""
    return ", ".join(literal(value, values.dtype.name) for value in values)

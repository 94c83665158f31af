"""The self-test: samples, the results that `fit` gave, and a function that compares."""

import textwrap

import numpy as np

from .source import listed
from .target import Target, comment
from .trial import Checks

_LAYOUT = """\
{about}

#include "{name}.h"

#include <math.h>

#define SAMPLES {count}
#define HOLD {hold} /* how many times each is given */
#define CHECKS {checks}

static const {name}_real samples[SAMPLES][{NAME}_SAMPLE_SIZE] = {{
{samples}
}};

/* The sample after which each check is made. */
static const int32_t checked[CHECKS] = {{
{rows}
}};

/* For each check and parameter: theta and its tolerance, std_error and its tolerance, and
 * identified. Where rounding decides a result, its tolerance is infinite, or identified is -1. */
static const {name}_real expected[CHECKS * {NAME}_PARAMETERS][5] = {{
{expected}
}};

static bool differs({name}_real found, {name}_real value, {name}_real tolerance)
{{
    const bool close = found >= value - tolerance && found <= value + tolerance;
    return !close && isfinite(tolerance);
}}

#ifdef __cplusplus
extern "C"
#endif
int {name}_self_test(void);

int {name}_self_test(void)
{{
    {name}_state state;
    {name}_estimate estimate;
    int check = 0, failures = 0;
    {name}_init(&state);
    for (int32_t row = 0; row < SAMPLES; ++row) {{
        for (int turn = 0; turn < HOLD; ++turn) {{
            {name}_update(&state, samples[row], &estimate);
        }}
        if (row == checked[check]) {{
            for (int i = 0; i < {NAME}_PARAMETERS; ++i) {{
                const {name}_real *own = expected[check * {NAME}_PARAMETERS + i];
                failures += differs(estimate.theta[i], own[0], own[1]);
                failures += differs(estimate.std_error[i], own[2], own[3]);
                failures += own[4] >= 0 && estimate.identified[i] != (own[4] > 0);
            }}
            ++check;
        }}
    }}
    return failures;
}}

#ifndef {NAME}_NO_MAIN
#include <stdio.h>

int main(void)
{{
    const int failures = {name}_self_test();
    if (failures) {{
        printf("{name}: FAILED, as %d results differ from those of regen-jax\\n", failures);
    }} else {{
        printf("{name}: passed\\n");
    }}
    return failures != 0;
}}
#endif
"""


def self_test(target: Target, checks: Checks) -> str:
    """The text of the self-test."""
    name, (theta, stderr, identified), tolerances = target.name, checks.expected, checks.tolerances
    flags = np.where(tolerances.identified, identified, -1)
    columns = theta, _two_digits(tolerances.theta), stderr, _two_digits(tolerances.stderr), flags
    about = [
        f"{name}_test.c: checks {name}.c against the results that regen-jax gave in Python.",
        [f"cc -std=c99 {name}.c {name}_test.c -lm -o {name}_test && ./{name}_test"],
        f"On a board, define {name.upper()}_NO_MAIN and call {name}_self_test(). It returns the "
        "number of results that differ, so 0 is a pass. It keeps one state on the stack.",
        target.origin,
    ]
    return _LAYOUT.format(
        about=comment(about),
        name=name,
        NAME=name.upper(),
        count=len(checks.samples),
        hold=checks.hold,
        checks=len(checks.rows),
        samples=_table(checks.samples, target.dtype),
        rows=_filled(listed(checks.rows)),
        expected=_table(np.stack(columns, axis=-1).reshape(-1, len(columns)), target.dtype),
    )


def _two_digits(tolerances: np.ndarray) -> np.ndarray:
    return np.array([float(f"{x:.1e}") for x in tolerances.ravel()]).reshape(tolerances.shape)


def _table(rows: np.ndarray, dtype: np.dtype) -> str:
    with np.errstate(over="ignore"):
        return "\n".join(_filled(f"{{{listed(row)}}},") for row in rows.astype(dtype))


def _filled(text: str) -> str:
    indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 5}
    return textwrap.fill(text, 100, break_on_hyphens=False, **indents)  # pyright: ignore[reportArgumentType]

"""The self-test: samples, the results that `fit` gave, and a function that compares."""

import math
from textwrap import fill
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.numerics import indexed
from ..core.regression import OBSERVED_FIELDS
from .source import listed
from .step import THETA_MEMBERS, Step
from .target import ORIGIN, Target, comment
from .trial import Results, Samples, tried

# It checks after each of this many stretches of its samples.
_CHECKS = 16
# Each sample is given several times, so that the test outlasts the transients of a slow filter.
_TIME_CONSTANTS, _LONGEST_HOLD = 20, 100
# A check is close if its tolerance is under this share of the estimate.
_CLOSE = 0.01
# A tolerance is this many times the most that other rounding changed a result, in so many tries.
_MARGIN, _TRIES = 30.0, 6
# Other rounding may set a mark this many samples sooner or later, and it is still checked.
_FEW_TURNS = 3
# As a share of the result, a tolerance is at least eps to this power.
_LEAST_TOLERANCE = 0.55

_LAYOUT = """\
{about}

#include "{name}.h"

#include <math.h>

#define SAMPLES {count}
#define HOLD {hold} /* how many times each is given */
#define CHECKS {checks}
#define ESTIMATES {estimates} /* the parameters, then whatever is observed */

static const {name}_real samples[SAMPLES][{NAME}_SAMPLE_SIZE] = {{
{samples}
}};

/* The sample after which each check is made. */
static const int32_t checked[CHECKS] = {{
{rows}
}};

/* For each check and estimate: its value and tolerance, its standard error and tolerance, and
 * identified. Where rounding decides a result, its tolerance is infinite, or identified is -1. */
static const {name}_real expected[CHECKS * ESTIMATES][5] = {{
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
{comparisons}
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
_COMPARISON = """\
            for (int i = 0; i < {count}; ++i) {{
                const {name}_real *own = expected[check * ESTIMATES + {offset}i];
                failures += differs(estimate.{0}[i], own[0], own[1]);
                failures += differs(estimate.{1}[i], own[2], own[3]);
                failures += own[4] >= 0 && estimate.{2}[i] != (own[4] > 0);
            }}"""


class _Checks(NamedTuple):
    """The tables of the C file, and how many estimates rest on data and are checked closely."""

    samples: Samples
    rows: np.ndarray
    expected: Float[np.ndarray, "checks n 5"]
    strength: int


def self_test(target: Target, step: Step, given: Samples | None, made_up: Samples) -> str:
    """The text of the test. It uses the first samples `given`, unless made-up ones test more."""
    name, model, samples, hold = target.name, target.estimator.model, made_up, 1
    if model is not None and model.order and model.bandwidth is not None:
        span = float(model.bandwidth) * target.dt * len(samples)
        hold = math.ceil(min(_TIME_CONSTANTS / span, _LONGEST_HOLD))
    checks = _checks(target, samples, hold)
    if given is not None:
        own = _checks(target, given[::hold][: len(samples)], hold)
        checks = own if own.strength >= checks.strength / 2 else checks
    of_theta, of_observed, comparisons = (
        f"{name.upper()}_PARAMETERS",
        f"{name.upper()}_OBSERVED",
        [],
    )
    if step.parameters:
        comparisons.append(_COMPARISON.format(*THETA_MEMBERS, name=name, count=of_theta, offset=""))
    if step.observed:
        place = {"count": of_observed, "offset": f"{of_theta} + "}
        comparisons.append(_COMPARISON.format(*OBSERVED_FIELDS, name=name, **place))
    about = [
        f"{name}_test.c: checks {name}.c against the results that regen-jax gave in Python.",
        [f"cc -std=c99 {name}.c {name}_test.c -lm -o {name}_test && ./{name}_test"],
        f"On a board, define {name.upper()}_NO_MAIN and call {name}_self_test(). It returns the "
        "number of results that differ, so 0 is a pass. It keeps one state on the stack.",
        ORIGIN,
    ]
    return _LAYOUT.format(
        about=comment(about),
        name=name,
        NAME=name.upper(),
        count=len(checks.samples),
        hold=hold,
        checks=len(checks.rows),
        estimates=checks.expected.shape[1],
        comparisons="\n".join(comparisons),
        samples=_table(checks.samples, target.dtype),
        rows=_filled(listed(checks.rows)),
        expected=_table(np.concatenate(checks.expected), target.dtype),
    )


def _checks(target: Target, table: Samples, hold: int) -> _Checks:
    """Make checks on these samples, with tolerances for a compiler that rounds otherwise."""
    rows = np.unique(np.linspace(0, len(table) - 1, _CHECKS + 1).round().astype(int)[1:])

    def results(samples: Samples, dtype: Any = target.dtype) -> Results:
        return indexed(tried(target, samples.repeat(hold, axis=0), dtype), np.s_[hold - 1 :: hold])

    own, eps = results(table), np.finfo(target.dtype).eps
    nudged = [results(_nudged(table, seed, eps)) for seed in range(_TRIES)]
    others = jax.tree.map(lambda *x: np.stack(x), *nudged, results(table, np.float64))
    # A mark that rounding keeps turning may agree in all the tries at one sample by chance.
    turned = (others.identified != own.identified).any(axis=0).cumsum(axis=0)[rows] > _FEW_TURNS
    (values, stderr, identified), others = indexed(own, rows), indexed(others, np.s_[:, rows])

    def tolerance(value: Any, moved: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            spread = np.where(moved == value, 0, np.abs(moved - value)).max(axis=0)
        least = eps**_LEAST_TOLERANCE * np.where(np.isinf(value), 0, np.abs(value))
        allowed = np.nan_to_num(_MARGIN * spread + least, nan=np.inf, posinf=np.inf)
        return np.char.mod("%.1e", allowed).astype(float)  # short to print

    of_values, of_stderr = tolerance(values, others.values), tolerance(stderr, others.stderr)
    flags = np.where((others.identified == identified).all(axis=0) & ~turned, identified, -1)
    expected = np.stack([values, of_values, stderr, of_stderr, flags], axis=-1)
    close = (of_values < _CLOSE * np.abs(values)) & np.isfinite(stderr)
    return _Checks(table, rows, expected, int(close.sum()))


def _nudged(samples: Samples, seed: int, eps: Any) -> Samples:
    """Move each value by a few roundings. Equal values stay equal, as estimators look for that."""
    _, kinds = np.unique(samples, return_inverse=True)
    shifts = np.random.RandomState(seed).randint(-4, 5, samples.size)
    return samples * (1 + float(eps) * shifts[kinds].reshape(samples.shape))


def _table(rows: np.ndarray, dtype: np.dtype) -> str:
    with np.errstate(over="ignore"):
        return "\n".join(_filled(f"{{{listed(row)}}},") for row in rows.astype(dtype))


def _filled(text: str) -> str:
    first, later = " " * 4, " " * 5
    return fill(text, 100, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)

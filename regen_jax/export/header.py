"""The header, which is all that a firmware engineer needs to read."""

import textwrap

import numpy as np

from ..core.knobs import find_knobs
from ..core.numerics import largest_sample
from ..drivers.sampled.step import takes_missing_cells
from ..kernels.c import C_TYPES
from .step import Step
from .target import ORIGIN, Target, comment, harmless, identifiers

_COUNTER_BYTES = 8
_MOST_LISTED = 16

_LAYOUT = """\
{about}

#ifndef {NAME}_H
#define {NAME}_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

typedef {real} {name}_real;

#define {NAME}_PARAMETERS {parameters}
#define {NAME}_SAMPLE_SIZE {sample_size}
#define {NAME}_DT {dt}
{indexes}
typedef struct {{
{results}
}} {name}_estimate;

/* All that the estimator remembers. It holds no pointers, so it can be copied. Only `samples` is
 * meant to be read: the other members change from one export to the next. */
typedef struct {{
    uint64_t samples; /* since {name}_init, with those that were passed over */
{members}
}} {name}_state;

/* Start, or start afresh. */
void {name}_init({name}_state *state);

/* Take in one sample, and write the estimate to `out`. A sample with a NaN in it, or a value beyond
 * {largest:.1e}, {missing} */
void {name}_update({name}_state *state, const {name}_real *sample, {name}_estimate *out);

#ifdef __cplusplus
}}
#endif

#endif
"""
_PASSED_OVER = "is passed over. Its time goes by, so give NAN for a missing measurement."
_PARTLY_USED = "is used without that value. So give NAN for each missing measurement."
_THETA = """\
    {name}_real theta[{size}];     /* the estimate */
    {name}_real std_error[{size}]; /* its standard error: INFINITY until the data fix it */
    bool identified[{size}]; {gap}/* whether those two can be relied on yet */"""
_OBSERVED = """\
    {name}_real observed[{size}];           /* the states, and what is computed from them */
    {name}_real observed_stderr[{size}];    /* the standard error of each */
    bool observed_identified[{size}]; {gap}/* whether the sensors have revealed it yet */"""
_EXAMPLE = """\
static {name}_state state;
void start(void) {{ {name}_init(&state); }}
void on_timer(void)
{{
    {name}_real sample[{NAME}_SAMPLE_SIZE];
    {name}_estimate estimate;
    measure(sample);
    {name}_update(&state, sample, &estimate);
    {use}
}}"""


def header(target: Target, step: Step, doubts: list[str]) -> str:
    """The text of the header, with the `doubts` as warnings in its comment."""
    members = []
    # The widest come first, so that no compiler pads between them.
    for name, value in sorted(step.fields.items(), key=lambda field: -field[1].itemsize):
        kind = f"{target.name}_real" if value.dtype == target.dtype else C_TYPES[value.dtype.name]
        length = f"[{value.size}]" if value.size > 1 else ""
        members.append(f"    {kind} {name}{length};")
    sizes = {_THETA: step.parameters, _OBSERVED: len(step.observed)}
    gap = " " * len(target.name)
    results = [x.format(name=target.name, size=size, gap=gap) for x, size in sizes.items() if size]
    return _LAYOUT.format(
        about=comment(_about(target, step, doubts)),
        name=target.name,
        NAME=target.name.upper(),
        real=target.real,
        parameters=step.parameters,
        largest=largest_sample(target.dtype),
        sample_size=target.sample_size,
        dt=f"{target.dt!r}f" if target.real == "float" else repr(target.dt),
        indexes=_enumeration(target, step),
        results="\n".join(results),
        missing=_PARTLY_USED if takes_missing_cells(target.estimator) else _PASSED_OVER,
        members="\n".join(members),
    )


def _indexes(target: Target, step: Step) -> list[str]:
    """The constant for each observed name. Its prefix keeps it clear of keywords and macros."""
    return [f"{target.name.upper()}_OBSERVED_{word}" for word in identifiers(step.observed)]


def _enumeration(target: Target, step: Step) -> str:
    if not step.observed:
        return ""
    indexes = _indexes(target, step)
    width = max(map(len, indexes)) + 1
    lines = [
        f"#define {target.name.upper()}_OBSERVED {len(indexes)}",
        "",
        "/* Where each state, definition and output is in the arrays `observed`. */",
        "enum {",
    ]
    for index, name in zip(indexes, step.observed, strict=True):
        spelled = index + ("" if index == indexes[-1] else ",")
        lines.append(f"    {spelled:{width}} /* {harmless(name)} */")
    return "\n".join([*lines, "};", ""])


def _use(target: Target, step: Step) -> str:
    """The line of the example that uses the estimate."""
    if not step.observed:
        return "if (estimate.identified[0]) use(estimate.theta[0], estimate.std_error[0]);"
    return (
        f"const int i = {_indexes(target, step)[0]};\n"
        "    if (estimate.observed_identified[i]) use(estimate.observed[i]);"
    )


def _about(target: Target, step: Step, doubts: list[str]) -> list[str | list[str]]:
    """The paragraphs of the header's opening comment."""
    name, model = target.name, target.estimator.model
    size = _COUNTER_BYTES + sum(value.nbytes for value in step.fields.values())
    arrays = sum(body.stack for body in (step.usable, step.take, step.report))
    stack = f". An update keeps arrays of up to {arrays} bytes on the stack" if arrays else ""
    noise = "may be correlated or uneven" if target.hac else "is white"
    sought = {"the states": step.observed, "the parameters theta": step.parameters}
    named = model.parameters if model else ()
    return [
        f"{name}.h: an on-line estimator of {' and '.join(x for x in sought if sought[x])} in",
        list(model.text) if model else [_regression(target)],
        *(f"Warning: {doubt}." for doubt in doubts),
        f"Call {name}_update once every {target.dt!r} s. A sample is, in this order:",
        _sample_lines(target),
        *(["The estimate is of:", _listed("theta", named)] if named else []),
        "For example:",
        _EXAMPLE.format(name=name, NAME=name.upper(), use=_use(target, step)).splitlines(),
        "Its stages are:",
        [f"{slot:10} {text}" for slot, text in target.estimator.description().items()],
        *_knob_paragraphs(target),
        f"It computes in {target.real}, and its state takes {-(-size // 8) * 8} bytes{stack}. "
        f"The standard errors are for noise that {noise}.",
        f"Compile {name}.c as C99 or C++, without -ffast-math, and link with the maths library. It "
        f"uses no heap and no globals, so any number of states can run side by side. {name}_test.c "
        "checks it on your own compiler and board.",
        ORIGIN,
    ]


def _regression(target: Target) -> str:
    m, q = target.shape
    row = "[k]" if m > 1 else ""
    terms = [f"psi{row}[{i}] * theta[{i}]" for i in range(q)]
    return f"w{row} = " + " + ".join(terms if q <= 3 else [terms[0], "...", terms[-1]])


def _listed(array: str, names: tuple[str, ...]) -> list[str]:
    return [f"{f'{array}[{i}]':{len(array) + 5}} {name}" for i, name in enumerate(names)]


def _sample_lines(target: Target) -> list[str]:
    if target.estimator.model is not None:
        return _listed("sample", target.estimator.model.signals)
    m, q = target.shape
    rows = [f"[{k}]" for k in range(m)] if m > 1 else [""]
    names = (*(f"psi{row}[{i}]" for row in rows for i in range(q)), *(f"w{row}" for row in rows))
    lines = _listed("sample", names)
    return lines if len(lines) <= _MOST_LISTED else [*lines[:2], "...", *lines[-m - 1 :]]


def _knob_paragraphs(target: Target) -> list[str | list[str]]:
    lines = []
    for found in find_knobs(target.estimator):
        values = ", ".join(map(str, np.asarray(found.value).ravel()))
        text = f"{found.path} = {f'[{values}]' if found.value.ndim else values}"
        lines += textwrap.wrap(text, 88, subsequent_indent="    ", max_lines=4, placeholder=" ...")
    return ["Their knobs, which are built into the code, are:", lines] if lines else []

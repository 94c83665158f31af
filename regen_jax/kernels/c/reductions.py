"""The rules for primitives that combine many elements into one: sums, extremes and products."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .elementwise import RULES as ELEMENTWISE
from .elementwise import converted, is_nan, less
from .operations import BOOL, Kind, is_float, limits
from .program import Value
from .tensors import Builder, Index, Shape, Tensor, all_indices, flattened

Terms = tuple[Value, ...]
# So few terms are unrolled even inside a loop.
_FEW_TERMS = 2
_COMBINED_BY = {"sum": "add", "prod": "mul"} | {n: n for n in ("max", "min", "and", "or", "xor")}


def _folded(
    build: Builder,
    shape: Shape,
    over: Sequence[int],
    start: Terms,
    term: Callable[[Index, Index], Terms],
    combine: Callable[[Terms, Terms], Terms],
    finish: Callable[[Value], Value] = lambda total: total,
    by_rows: bool = False,
) -> Tensor:
    """Reduce `term(index, inner)` over all `inner` of shape `over`, for each index of `shape`.

    Terms are tuples, as argmax keeps an index beside its value. The result is their first part.
    `by_rows` says that the result's last axis is the operand's too.
    """
    program, small = build.program, build.is_small((*shape, *over))

    def at(index: Index) -> Value:
        if small or math.prod(over) <= _FEW_TERMS:
            terms = [term(index, inner) for inner in all_indices(over)]
            return finish(functools.reduce(combine, terms or [start])[0])
        totals = [program.allocate(value.kind, 1) for value in start]
        for total, value in zip(totals, start, strict=True):
            program.store(total, 0, value)
        for inner in build.indices(over, looped=True):
            after = combine(tuple(program.load(total, 0) for total in totals), term(index, inner))
            for total, value in zip(totals, after, strict=True):
                program.store(total, 0, value)
        return program.load(totals[0], 0)

    if small:
        return build.computed(shape, start[0].kind, at)
    if by_rows and build.sums_by_rows and shape[-1] > 1 and math.prod(over) > _FEW_TERMS:
        memory = program.allocate(start[0].kind, math.prod(shape))
        totals = build.from_memory(memory, shape)
        build.write(memory, Tensor(shape, totals.kind, lambda _: start[0]), looped=True)
        for each in build.indices((*shape[:-1], *over, shape[-1]), looped=True):
            index, inner = (*each[: len(shape) - 1], each[-1]), each[len(shape) - 1 : -1]
            (total,) = combine((totals.at(index),), term(index, inner))
            program.store(memory, flattened(index, shape), total)
        return totals
    return build.copied(Tensor(shape, start[0].kind, at, cheap=False), looped=True)


def _merged(count: int, *groups: tuple[Sequence[int], Index]) -> Index:
    """An index of `count` axes, put together from pairs of some axes and their entries."""
    parts = {axis: k for axes, index in groups for axis, k in zip(axes, index, strict=True)}
    return tuple(parts[axis] for axis in range(count))


def _other_axes(x: Tensor, *axes: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in axes]


def _reduce(name: str, build: Builder, shape: Shape, x: Tensor, *, axes: Shape) -> Tensor:
    least, greatest = limits(x.kind)
    starts = {"prod": 1, "max": least, "min": greatest, "and": x.kind == BOOL or -1}
    start, kept = build.program.constant(starts.get(name, 0), x.kind), _other_axes(x, *axes)
    over, rule = [x.shape[axis] for axis in axes], ELEMENTWISE[_COMBINED_BY[name]]

    def finish(total: Value) -> Value:
        """Add +0 to a sum of floats, as XLA's sum starts from that and so is never -0."""
        signed = name == "sum" and is_float(x.kind) and math.prod(over) > 1
        if not signed or total.constant is not None:
            return total
        return build.program.unsimplified("+", (total, start), x.kind)

    def term(outer: Index, inner: Index) -> Terms:
        return (x.at(_merged(len(x.shape), (kept, outer), (axes, inner))),)

    if 0 in over or not build.is_small(x.shape):
        how = (lambda a, b: (rule(a[0], b[0]),)), finish, len(x.shape) - 1 in kept
        return _folded(build, shape, over, (start,), term, *how)
    return build.elementwise(
        _COMBINED_BY[name],
        shape,
        x.kind,
        lambda outer: [term(outer, inner)[0] for inner in all_indices(over)],
        lambda *terms: finish(build.reduced(_COMBINED_BY[name], terms, rule)),
    )


def _arg_extreme(
    greatest: bool, build: Builder, shape: Shape, x: Tensor, *, axes: Shape, index_dtype: Any
) -> Tensor:
    """Translate argmax or argmin. The first of equals wins, and NaN beats all."""
    program, kind, kept = build.program, np.dtype(index_dtype).name, _other_axes(x, *axes)

    def term(outer: Index, inner: Index) -> Terms:
        place = _merged(len(x.shape), (kept, outer), (axes, inner))
        return program.index(inner[0]).cast(kind), x.at(place)

    def combine(best: Terms, new: Terms) -> Terms:
        beats = less(best[1], new[1]) if greatest else less(new[1], best[1])
        beats = beats | is_nan(new[1]) & ~is_nan(best[1])
        return tuple(beats.choose(a, b) for a, b in zip(new, best, strict=True))

    start = program.constant(0, kind), program.constant(limits(x.kind)[not greatest], x.kind)
    return _folded(build, shape, [x.shape[axes[0]]], start, term, combine)


def product(
    build: Builder, shape: Shape, a: Tensor, b: Tensor, kind: Kind, dimension_numbers: Any
) -> Tensor:
    """Translate `dot_general`, whose result has the batch axes, then a's free axes, then b's."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free, b_free = _other_axes(a, *a_summed, *a_batch), _other_axes(b, *b_summed, *b_batch)
    a, b = build.reusable(a), build.reusable(b)
    first, second = len(a_batch), len(a_batch) + len(a_free)
    times = ELEMENTWISE["and" if kind == BOOL else "mul"]
    plus = ELEMENTWISE["or" if kind == BOOL else "add"]

    def term(outer: Index, inner: Index) -> Terms:
        batch, left, right = outer[:first], outer[first:second], outer[second:]
        x = a.at(_merged(len(a.shape), (a_batch, batch), (a_free, left), (a_summed, inner)))
        y = b.at(_merged(len(b.shape), (b_batch, batch), (b_free, right), (b_summed, inner)))
        return (times(converted(x, kind), converted(y, kind)),)

    over, start = [a.shape[axis] for axis in a_summed], (build.program.constant(0, kind),)
    rows = len(b.shape) - 1 in b_free
    return _folded(build, shape, over, start, term, lambda x, y: (plus(x[0], y[0]),), by_rows=rows)


RULES: dict[str, Callable[..., Tensor]] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINED_BY},
    "argmax": functools.partial(_arg_extreme, True),
    "argmin": functools.partial(_arg_extreme, False),
}
"""Each takes the builder, the result's shape, the operand, and the parameters that it names."""

"""The primitives that combine many elements into one: sums, extremes and matrix products."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .elementwise import RULES as ELEMENTWISE
from .elementwise import converted, is_nan, less
from .operations import BOOL, Kind, is_float, limits
from .program import Value
from .tensors import Index, Shape, Tensor, Tensors

Terms = tuple[Value, ...]
# So few terms are written out even inside a loop.
_FEW_TERMS = 2
_COMBINED_BY = {"sum": "add", "prod": "mul"} | {n: n for n in ("max", "min", "and", "or", "xor")}


def _folded(
    make: Tensors,
    shape: Shape,
    over: Sequence[int],
    start: Terms,
    term: Callable[[Index, Index], Terms],
    combine: Callable[[Terms, Terms], Terms],
    finish: Callable[[Value], Value] = lambda total: total,
) -> Tensor:
    """For each index of `shape`, the first part of the fold of `term` over the indices `over`."""
    program, small = make.program, make.is_small((*shape, *over))

    def at(index: Index) -> Value:
        if small or math.prod(over) <= _FEW_TERMS:
            terms = [term(index, inner) for inner in np.ndindex(*over)]
            return finish(functools.reduce(combine, terms or [start])[0])
        totals = [program.allocate(value.kind, 1) for value in start]
        for total, value in zip(totals, start, strict=True):
            program.store(total, 0, value)
        for inner in make.indices(over, looped=True):
            after = combine(tuple(program.load(total, 0) for total in totals), term(index, inner))
            for total, value in zip(totals, after, strict=True):
                program.store(total, 0, value)
        return program.load(totals[0], 0)

    if small:
        return make.computed(shape, start[0].kind, at)
    return make.copied(Tensor(shape, start[0].kind, at, ready=False), looped=True)


def _merged(count: int, *groups: tuple[Sequence[int], Index]) -> Index:
    """An index of `count` axes, from groups of axes with their parts."""
    parts = {axis: k for axes, index in groups for axis, k in zip(axes, index, strict=True)}
    return tuple(parts[axis] for axis in range(count))


def _others(x: Tensor, *axes: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in axes]


def _reduce(name: str, make: Tensors, shape: Shape, x: Tensor, *, axes: Shape) -> Tensor:
    least, greatest = limits(x.kind)
    starts = {"prod": 1, "max": least, "min": greatest, "and": x.kind == BOOL or -1}
    start, kept = make.program.constant(starts.get(name, 0), x.kind), _others(x, *axes)
    over, rule = [x.shape[axis] for axis in axes], ELEMENTWISE[_COMBINED_BY[name]]

    def finish(total: Value) -> Value:
        """XLA's sum starts from +0, so it is never -0."""
        signed = name == "sum" and is_float(x.kind) and math.prod(over) > 1
        if not signed or total.constant is not None:
            return total
        return make.program.unsimplified("+", (total, start), x.kind)

    def term(outer: Index, inner: Index) -> Terms:
        return (x.at(_merged(len(x.shape), (kept, outer), (axes, inner))),)

    if 0 in over or not make.is_small(x.shape):
        return _folded(make, shape, over, (start,), term, lambda a, b: (rule(a[0], b[0]),), finish)
    return make.combined(
        _COMBINED_BY[name],
        shape,
        x.kind,
        lambda outer: [term(outer, inner)[0] for inner in np.ndindex(*over)],
        lambda *terms: finish(make.folded(_COMBINED_BY[name], terms, rule)),
    )


def _extreme_at(
    greatest: bool, make: Tensors, shape: Shape, x: Tensor, *, axes: Shape, index_dtype: Any
) -> Tensor:
    """The first of equals wins, and NaN beats all."""
    program, kind, kept = make.program, np.dtype(index_dtype).name, _others(x, *axes)

    def term(outer: Index, inner: Index) -> Terms:
        place = _merged(len(x.shape), (kept, outer), (axes, inner))
        return program.index(inner[0]).cast(kind), x.at(place)

    def combine(best: Terms, new: Terms) -> Terms:
        beats = less(best[1], new[1]) if greatest else less(new[1], best[1])
        beats = beats | is_nan(new[1]) & ~is_nan(best[1])
        return tuple(beats.choose(a, b) for a, b in zip(new, best, strict=True))

    start = program.constant(0, kind), program.constant(limits(x.kind)[not greatest], x.kind)
    return _folded(make, shape, [x.shape[axes[0]]], start, term, combine)


def product(
    make: Tensors, shape: Shape, a: Tensor, b: Tensor, kind: Kind, dimension_numbers: Any
) -> Tensor:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free, b_free = _others(a, *a_summed, *a_batch), _others(b, *b_summed, *b_batch)
    a, b, first, second = make.ready(a), make.ready(b), len(a_batch), len(a_batch) + len(a_free)
    times, plus = (
        ELEMENTWISE[name] for name in (("and", "or") if kind == BOOL else ("mul", "add"))
    )

    def term(outer: Index, inner: Index) -> Terms:
        batch, left, right = outer[:first], outer[first:second], outer[second:]
        x = a.at(_merged(len(a.shape), (a_batch, batch), (a_free, left), (a_summed, inner)))
        y = b.at(_merged(len(b.shape), (b_batch, batch), (b_free, right), (b_summed, inner)))
        return (times(converted(x, kind), converted(y, kind)),)

    over, start = [a.shape[axis] for axis in a_summed], (make.program.constant(0, kind),)
    return _folded(make, shape, over, start, term, lambda x, y: (plus(x[0], y[0]),))


RULES: dict[str, Callable[..., Tensor]] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINED_BY},
    "argmax": functools.partial(_extreme_at, True),
    "argmin": functools.partial(_extreme_at, False),
}
"""As those of `arranging`."""

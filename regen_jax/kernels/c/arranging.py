"""The primitives that move elements about: slices, joins, and reads and writes at an index."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from .elementwise import RULES as ELEMENTWISE
from .elementwise import clamped, reinterpreted
from .operations import BOOL, INDEX, Kind, dtype_of, limits
from .program import Position, Value
from .tensors import Index, Shape, Tensor, Tensors, flattened, replaced, unflattened


def _broadcast(make: Tensors, shape: Shape, x: Tensor, *, broadcast_dimensions: Shape) -> Tensor:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return make.view(x, shape, lambda i: tuple(i[axis] if n != 1 else 0 for axis, n in axes))


def _transpose(make: Tensors, shape: Shape, x: Tensor, *, permutation: Shape) -> Tensor:
    return make.view(x, shape, lambda i: tuple(i[permutation.index(a)] for a in range(len(i))))


def _reshape(make: Tensors, shape: Shape, x: Tensor, *, dimensions: Shape | None = None) -> Tensor:
    if dimensions is not None:
        x = _transpose(make, tuple(x.shape[a] for a in dimensions), x, permutation=dimensions)
    if x.memory is not None:
        return make.held_in(x.memory, shape)

    def origin(index: Index) -> Index:
        if [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
            return unflattened(flattened(index, shape), x.shape)
        kept = (part for part, n in zip(index, shape, strict=True) if n != 1)
        return tuple(0 if n == 1 else next(kept) for n in x.shape)

    return make.view(x, shape, origin)


def _slice(
    make: Tensors, shape: Shape, x: Tensor, *, start_indices: Sequence[Position], strides: Any
) -> Tensor:
    steps = list(zip(start_indices, strides or [1] * len(shape), strict=True))
    return make.view(
        x, shape, lambda i: tuple(k * by + start for k, (start, by) in zip(i, steps, strict=True))
    )


def _reverse(make: Tensors, shape: Shape, x: Tensor, *, dimensions: Shape) -> Tensor:
    def origin(index: Index) -> Index:
        return tuple(shape[a] - 1 - k if a in dimensions else k for a, k in enumerate(index))

    return make.view(x, shape, origin)


def _tile(make: Tensors, shape: Shape, x: Tensor) -> Tensor:
    return make.view(x, shape, lambda i: tuple(k % n for k, n in zip(i, x.shape, strict=True)))


def _concatenate(make: Tensors, shape: Shape, *parts: Tensor, dimension: int) -> Tensor:
    kind = parts[0].kind
    starts = list(itertools.accumulate((part.shape[dimension] for part in parts), initial=0))
    if make.is_small(shape):

        def at(index: Any) -> Value:
            k = index[dimension]
            number = next(n for n, end in enumerate(starts[1:]) if k < end)
            return parts[number].at(replaced(index, dimension, k - starts[number]))

        return make.computed(shape, kind, at)
    memory = make.program.allocate(kind, functools.reduce(operator.mul, shape))
    for part, start in zip(parts, starts, strict=False):
        for index in make.indices(part.shape, looped=part.memory is not None or len(parts) > 2):
            place = replaced(index, dimension, index[dimension] + start)
            make.program.store(memory, flattened(place, shape), part.at(index))
    return make.held_in(memory, shape)


def _stack(make: Tensors, shape: Shape, *parts: Tensor, axis: int) -> Tensor:
    thin: Any = replaced(shape, axis, 1)
    return _concatenate(make, shape, *(_reshape(make, thin, x) for x in parts), dimension=axis)


def _pad(make: Tensors, shape: Shape, x: Tensor, filling: Tensor, *, padding_config: Any) -> Tensor:
    program = make.program

    def at(index: Index) -> Value:
        inside, origin = program.constant(x.size > 0, BOOL), []
        for k, n, (low, high, between) in zip(index, x.shape, padding_config, strict=True):
            k, spacing = program.index(k) - low, between + 1
            within = ((k >= 0) | (low <= 0)) & ((k <= (n - 1) * spacing) | (high <= 0))
            within = within & ((k % spacing).apply("==", 0) | (between == 0))
            inside = inside & within
            origin.append(within.choose(k // spacing, 0))
        if inside.constant is not None and not inside.constant:
            return filling.at(())
        return inside.choose(x.at(tuple(origin)), filling.at(()))

    return make.computed(shape, x.kind, at)


def _start(given: Value, last: int) -> tuple[Value, Value]:
    """The nearest index from 0 to `last`, and whether that is the one that was given."""
    nearest = clamped(given, 0, min(last, limits(given.kind)[1]))
    return nearest.cast(INDEX), nearest.apply("==", given)


def _corner(whole: Shape, part: Shape, starts: Sequence[Tensor]) -> list[Position]:
    return [
        _start(start.at(()), n - length)[0] if n > length else 0
        for start, n, length in zip(starts, whole, part, strict=True)
    ]


def _dynamic_slice(make: Tensors, shape: Shape, x: Tensor, *starts: Tensor) -> Tensor:
    return _slice(make, shape, x, start_indices=_corner(x.shape, shape, starts), strides=None)


def _update_slice(make: Tensors, shape: Shape, x: Tensor, new: Tensor, *starts: Tensor) -> Tensor:
    result, corner = make.copied(x), _corner(shape, new.shape, starts)
    assert result.memory is not None
    for index in make.indices(new.shape):
        place = [k + start for k, start in zip(index, corner, strict=True)]
        make.program.store(result.memory, flattened(place, shape), new.at(index))
    return result


def _located(
    make: Tensors, index: Index, x: Tensor, starts: Tensor, sizes: Sequence[int], numbers: Any
) -> tuple[Index, Value]:
    """Where an element of a gather's result or a scatter's update is in x, and if it is inside."""
    window_axes, dropped, indexed, batched, batched_starts = numbers
    batch = tuple(k for axis, k in enumerate(index) if axis not in window_axes)
    window = (index[axis] for axis in window_axes)
    place = [0 if a in (*dropped, *batched) else next(window) for a in range(len(x.shape))]
    for axis, source in zip(batched, batched_starts, strict=True):
        place[axis] = batch[source]
    inside = make.program.constant(True, BOOL)
    for column, axis in enumerate(indexed):
        start, within = _start(starts.at((*batch, column)), x.shape[axis] - sizes[axis])
        place[axis], inside = start + place[axis], inside & within
    return tuple(place), inside


def _gather(
    make: Tensors,
    shape: Shape,
    x: Tensor,
    starts: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Tensor:
    x, starts = make.ready(x), make.ready(starts)

    def at(index: Index) -> Value:
        place, inside = _located(make, index, x, starts, slice_sizes, dimension_numbers)
        fills = mode.name == "FILL_OR_DROP"
        return inside.choose(x.at(place), fill_value) if fills else x.at(place)

    return make.computed(shape, x.kind, at)


def _scatter(
    combine: Callable[[Value, Value], Value],
    make: Tensors,
    shape: Shape,
    x: Tensor,
    starts: Tensor,
    new: Tensor,
    *,
    dimension_numbers: Any,
    mode: Any,
) -> Tensor:
    window_axes, dropped, _, batched, _ = dimension_numbers
    lengths = (new.shape[axis] for axis in window_axes)
    sizes = [1 if axis in (*dropped, *batched) else next(lengths) for axis in range(len(shape))]
    result, starts = make.copied(x), make.ready(starts)
    assert result.memory is not None
    for index in make.indices(new.shape):
        place, inside = _located(make, index, x, starts, sizes, dimension_numbers)
        with make.program.branch(inside | (mode.name == "CLIP")):
            value = combine(result.at(place), new.at(index))
            make.program.store(result.memory, flattened(place, shape), value)
    return result


def split(make: Tensors, shapes: Sequence[Shape], x: Tensor, axis: int) -> list[Tensor]:
    """Also for `unstack`, whose parts have lost the axis."""
    x, parts, start = make.ready(x), [], 0
    for shape in shapes:
        length = shape[axis] if len(shape) == len(x.shape) else 1
        corner, kept = replaced((0,) * len(x.shape), axis, start), replaced(x.shape, axis, length)
        part = _slice(make, kept, x, start_indices=corner, strides=None)  # pyright: ignore[reportArgumentType]
        parts.append(_reshape(make, shape, part))
        start += length
    return parts


def bitcast(make: Tensors, shape: Shape, x: Tensor, kind: Kind) -> Tensor:
    """Between widths, the narrower kind has one more axis, with the lowest bits first."""
    old, new = (8 * dtype_of(each).itemsize for each in (x.kind, kind))
    x = x if old == new else make.ready(x)

    def unsigned(index: Index) -> Value:
        return reinterpreted(x.at(index), f"uint{old}")

    def at(index: Index) -> Value:
        if new < old:
            shift = make.program.index(index[-1] * new).cast(f"uint{old}")
            return reinterpreted(unsigned(index[:-1]).apply(">>", shift).cast(f"uint{new}"), kind)
        if new == old:
            return reinterpreted(x.at(index), kind)
        parts = (unsigned((*index, k)).cast(f"uint{new}") for k in range(new // old))
        moved = (part.apply("<<", k * old) for k, part in enumerate(parts))
        return reinterpreted(functools.reduce(operator.or_, moved), kind)

    return make.computed(shape, kind, at)


RULES: dict[str, Callable[..., Tensor]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": functools.partial(_scatter, lambda _, new: new),
    **{
        f"scatter-{name}": functools.partial(_scatter, ELEMENTWISE[name])
        for name in ("add", "sub", "mul", "min", "max")
    },
    "slice": _slice,
    "squeeze": lambda make, shape, x: _reshape(make, shape, x),
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
}
"""Each takes the maker, the result's shape, the operands, and the parameters that it names."""

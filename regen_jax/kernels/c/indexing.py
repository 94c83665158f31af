"""The rules for primitives that move elements: slices, joins, and reads and writes at an index."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .elementwise import RULES as ELEMENTWISE
from .elementwise import clamped
from .operations import BOOL, INDEX, limits
from .program import Position, Value
from .tensors import Builder, Index, Patch, Shape, Tensor, flattened, replaced, unflattened


def _broadcast(build: Builder, shape: Shape, x: Tensor, *, broadcast_dimensions: Shape) -> Tensor:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return build.view(x, shape, lambda i: tuple(i[axis] if n != 1 else 0 for axis, n in axes))


def _transpose(build: Builder, shape: Shape, x: Tensor, *, permutation: Shape) -> Tensor:
    return build.view(x, shape, lambda i: tuple(i[permutation.index(a)] for a in range(len(i))))


def _reshape(build: Builder, shape: Shape, x: Tensor, *, dimensions: Shape | None = None) -> Tensor:
    if dimensions is not None:
        x = _transpose(build, tuple(x.shape[a] for a in dimensions), x, permutation=dimensions)
    if x.memory is not None:
        return build.from_memory(x.memory, shape)

    def origin(index: Index) -> Index:
        if [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
            return unflattened(flattened(index, shape), x.shape)
        kept = (part for part, n in zip(index, shape, strict=True) if n != 1)
        return tuple(0 if n == 1 else next(kept) for n in x.shape)

    return build.view(x, shape, origin)


def _slice(
    build: Builder, shape: Shape, x: Tensor, *, start_indices: Sequence[Position], strides: Any
) -> Tensor:
    steps = list(zip(start_indices, strides or [1] * len(shape), strict=True))
    return build.view(
        x, shape, lambda i: tuple(k * by + start for k, (start, by) in zip(i, steps, strict=True))
    )


def _reverse(build: Builder, shape: Shape, x: Tensor, *, dimensions: Shape) -> Tensor:
    def origin(index: Index) -> Index:
        return tuple(shape[a] - 1 - k if a in dimensions else k for a, k in enumerate(index))

    return build.view(x, shape, origin)


def _tile(build: Builder, shape: Shape, x: Tensor) -> Tensor:
    return build.view(x, shape, lambda i: tuple(k % n for k, n in zip(i, x.shape, strict=True)))


def _concatenate(build: Builder, shape: Shape, *parts: Tensor, dimension: int) -> Tensor:
    kind = parts[0].kind
    starts = list(itertools.accumulate((part.shape[dimension] for part in parts), initial=0))
    if build.is_small(shape):

        def at(index: Any) -> Value:
            k = index[dimension]
            number = next(n for n, end in enumerate(starts[1:]) if k < end)
            return parts[number].at(replaced(index, dimension, k - starts[number]))

        return build.computed(shape, kind, at)
    memory = build.program.allocate(kind, math.prod(shape))
    for part, start in zip(parts, starts, strict=False):
        for index in build.indices(part.shape, looped=part.memory is not None or len(parts) > 2):
            place = replaced(index, dimension, index[dimension] + start)
            build.program.store(memory, flattened(place, shape), part.at(index))
    return build.from_memory(memory, shape)


def _stack(build: Builder, shape: Shape, *parts: Tensor, axis: int) -> Tensor:
    thin: Any = replaced(shape, axis, 1)
    return _concatenate(build, shape, *(_reshape(build, thin, x) for x in parts), dimension=axis)


def _pad(
    build: Builder, shape: Shape, x: Tensor, filling: Tensor, *, padding_config: Any
) -> Tensor:
    program = build.program

    def at(index: Index) -> Value:
        if not any(isinstance(k, Value) for k in index):  # the same, without folding constants
            places = [
                divmod(k - c[0], c[2] + 1) for k, c in zip(index, padding_config, strict=True)
            ]
            kept = all(0 <= k < n and not off for (k, off), n in zip(places, x.shape, strict=True))
            return x.at(tuple(k for k, _ in places)) if kept else filling.at(())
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

    return build.computed(shape, x.kind, at)


def _clamped_start(given: Value, last: int) -> tuple[Value, Value]:
    """The nearest index from 0 to `last`, and whether the given one was in that range."""
    nearest = clamped(given, 0, min(last, limits(given.kind)[1]))
    return nearest.cast(INDEX), nearest.apply("==", given)


def _corner(whole: Shape, part: Shape, starts: Sequence[Tensor]) -> list[Position]:
    """Where a window of shape `part` starts, once it is moved to lie inside `whole`."""
    return [
        _clamped_start(start.at(()), n - length)[0] if n > length else 0
        for start, n, length in zip(starts, whole, part, strict=True)
    ]


def _dynamic_slice(build: Builder, shape: Shape, x: Tensor, *starts: Tensor) -> Tensor:
    return _slice(build, shape, x, start_indices=_corner(x.shape, shape, starts), strides=None)


def _update_slice(build: Builder, shape: Shape, x: Tensor, new: Tensor, *starts: Tensor) -> Tensor:
    patch = Patch(x.memory, build.copied(new), _corner(shape, new.shape, starts))
    result = Tensor(shape, x.kind, x.at, cheap=False, patch=patch)
    return build.copied(result) if build.is_small(shape) else result


def _position_in_operand(
    build: Builder, index: Index, x: Tensor, starts: Tensor, sizes: Sequence[int], numbers: Any
) -> tuple[Index, Value]:
    """The index in x of an element that is gathered or scattered, and whether it is in bounds."""
    window_axes, dropped, indexed, batched, batched_starts = numbers
    batch = tuple(k for axis, k in enumerate(index) if axis not in window_axes)
    window = (index[axis] for axis in window_axes)
    place = [0 if a in (*dropped, *batched) else next(window) for a in range(len(x.shape))]
    for axis, source in zip(batched, batched_starts, strict=True):
        place[axis] = batch[source]
    inside = build.program.constant(True, BOOL)
    for column, axis in enumerate(indexed):
        start, within = _clamped_start(starts.at((*batch, column)), x.shape[axis] - sizes[axis])
        place[axis], inside = start + place[axis], inside & within
    return tuple(place), inside


def _gather(
    build: Builder,
    shape: Shape,
    x: Tensor,
    starts: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Tensor:
    x, starts = build.reusable(x), build.reusable(starts)

    def at(index: Index) -> Value:
        place, inside = _position_in_operand(
            build, index, x, starts, slice_sizes, dimension_numbers
        )
        fills = mode.name == "FILL_OR_DROP"
        return inside.choose(x.at(place), fill_value) if fills else x.at(place)

    return build.computed(shape, x.kind, at)


def _scatter(
    combine: Callable[[Value, Value], Value],
    build: Builder,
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
    result, starts = build.copied(x), build.reusable(starts)
    assert result.memory is not None
    for index in build.indices(new.shape):
        place, inside = _position_in_operand(build, index, x, starts, sizes, dimension_numbers)
        with build.program.branch(inside | (mode.name == "CLIP")):
            value = combine(result.at(place), new.at(index))
            build.program.store(result.memory, flattened(place, shape), value)
    return result


def split(build: Builder, shapes: Sequence[Shape], x: Tensor, axis: int) -> list[Tensor]:
    """Cut `x` along an axis into parts of these shapes. Those of `unstack` have lost the axis."""
    x, parts, start = build.reusable(x), [], 0
    for shape in shapes:
        length = shape[axis] if len(shape) == len(x.shape) else 1
        corner, kept = replaced((0,) * len(x.shape), axis, start), replaced(x.shape, axis, length)
        part = _slice(build, kept, x, start_indices=corner, strides=None)  # pyright: ignore[reportArgumentType]
        parts.append(_reshape(build, shape, part))
        start += length
    return parts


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
    "squeeze": lambda build, shape, x: _reshape(build, shape, x),
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
}
"""Each takes the builder, the result's shape, the operands, and the parameters that it names."""

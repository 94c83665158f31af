"""JAX's random keys, each held as one 64-bit word, and the primitives that draw from them.

Every draw is the hash Threefry of a key and a counter, which the C around the function defines.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .operations import Kind
from .program import Value
from .tensors import Builder, Index, Shape, Tensor, flattened

KEY, WORD, HALF = "key<fry>", "uint64", "uint32"


name_of = functools.cache(str)
"""That of a dtype, which NumPy is slow to work out."""


def kind_of(aval: Any) -> Kind:
    return WORD if (kind := name_of(aval.dtype)) == KEY else kind


def as_words(keys: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        halves = np.asarray(jax.random.key_data(keys), WORD)
    return halves[..., 0] << np.uint64(32) | halves[..., 1]


def _wrap(build: Builder, shape: Shape, x: Tensor) -> Tensor:
    def at(index: Index) -> Value:
        return x.at((*index, 0)).cast(WORD).apply("<<", 32) | x.at((*index, 1)).cast(WORD)

    return build.computed(shape, WORD, at)


def _unwrap(build: Builder, shape: Shape, keys: Tensor) -> Tensor:
    def at(index: Index) -> Value:
        word, low = keys.at(index[:-1]), build.program.index(index[-1]) > 0
        return low.choose(word, word.apply(">>", 32)).cast(HALF)

    return build.computed(shape, HALF, at)


def _seed(build: Builder, shape: Shape, seeds: Tensor) -> Tensor:
    unsigned = WORD if seeds.kind.endswith("64") else HALF
    return build.computed(shape, WORD, lambda i: seeds.at(i).cast(unsigned).cast(WORD))


def _fold_in(build: Builder, shape: Shape, keys: Tensor, data: Tensor) -> Tensor:
    def at(index: Index) -> Value:
        return keys.broadcast_at(index).apply("threefry", data.broadcast_at(index).cast(WORD))

    return build.computed(shape, WORD, at)


def _split(build: Builder, shape: Shape, keys: Tensor) -> Tensor:
    keys, axes = build.reusable(keys), len(keys.shape)

    def at(index: Index) -> Value:
        counter = build.program.index(flattened(index[axes:], shape[axes:]))
        return keys.at(index[:axes]).apply("threefry", counter.cast(WORD))

    return build.computed(shape, WORD, at)


def _bits(build: Builder, shape: Shape, keys: Tensor, *, bit_width: int) -> Tensor:
    words, kind = _split(build, shape, keys), f"uint{bit_width}"

    def at(index: Index) -> Value:
        word = words.at(index)
        return word if kind == WORD else word.apply("^", word.apply(">>", 32)).cast(kind)

    return build.computed(shape, kind, at)


RULES: dict[str, Callable[..., Tensor]] = {
    "random_bits": _bits,
    "random_clone": lambda build, shape, keys: keys,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
"""Each takes the builder, the result's shape, the operands, and the parameters that it names."""

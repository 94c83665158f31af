"""Random keys as plain numbers, worked out on the host, where JAX would compile a program."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

from ...core.errors import InputError
from ...core.numerics import as_key, is_traced

KeyData = UInt32[Array | np.ndarray, " 2"]

_WORD = 2**32 - 1
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def key_data(key: Any) -> KeyData:
    """A key as plain numbers, which can be saved and sent between hosts."""
    settings = jax.config.values
    usual = settings["jax_default_prng_impl"] == "threefry2x32"
    if usual and not settings["jax_random_seed_offset"] and type(key) is int and 0 <= key <= _WORD:
        return np.array([0, key], np.uint32)
    data = jax.random.key_data(as_key(key))
    if data.shape != (2,):
        raise InputError("key must come from JAX's default generator, threefry")
    return data if is_traced(data) else np.asarray(data)


def folded(key: KeyData, number: int) -> KeyData:
    """`jax.random.fold_in`, which is the cipher Threefry-2x32 on the pair (0, number)."""
    first, second = map(int, np.asarray(key))
    schedule = first, second, first ^ second ^ _PARITY
    a, b = first, (number + second) & _WORD
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = (a + b) & _WORD
            b = ((b << bits | b >> 32 - bits) & _WORD) ^ a
        a, b = (a + schedule[turn % 3]) & _WORD, (b + schedule[(turn + 1) % 3] + turn) & _WORD
    return np.array([a, b], np.uint32)

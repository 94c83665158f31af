"""A family of problems, and the draw that belongs to each run."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

from ..errors import InputError
from ..estimator import Estimator
from ..numerics import as_key, traceable
from ..problem import Problem
from .settings import Settings
from .system import System

Family = Callable[[PRNGKeyArray], Problem]
KeyData = UInt32[Array | np.ndarray, " 2"]


def checked_family(family: Family) -> Family:
    if not callable(family):
        hint = "; for one problem, use simulate" if isinstance(family, Problem) else ""
        raise InputError(
            f"family must be a function from a key to a Problem, not {type(family).__name__}{hint}"
        )
    # jit hashes the family, and an instance of an ordinary dataclass has no hash.
    return family if isinstance(family, Hashable) else family.__call__


def key_data(key: Any) -> UInt32[Array, " 2"]:
    """A key as plain numbers, which can be saved and sent between hosts."""
    data = jax.random.key_data(as_key(key))
    if data.shape != (2,):
        raise InputError("key must come from JAX's default generator, threefry")
    return data


def draw(family: Family, key: KeyData, index: Int[ArrayLike, ""]) -> Problem:
    """The problem of one run. It depends on the key and the index alone."""
    with traceable("a family"):
        problem = family(jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key)), index))
    if not isinstance(problem, Problem):
        raise InputError(f"a family must return a Problem, not {type(problem).__name__}")
    return problem


def drawn_system(
    estimator: Estimator, family: Family, key: KeyData, index: Int[Array, ""], settings: Settings
) -> System:
    return System.of(estimator, draw(family, key, index), settings.dtype, settings.sampled)

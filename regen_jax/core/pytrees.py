"""A pytree as named NumPy arrays, and back."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from .errors import InputError
from .numerics import Tree


def _named(tree: PyTree) -> dict[str, jax.Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def to_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    """Name each leaf by its path, such as "estimator.law.0"."""
    return {name: np.asarray(leaf) for name, leaf in _named(tree).items()}


def from_arrays(like: Tree, arrays: Mapping[str, np.ndarray], source: str) -> Tree:
    """Rebuild a tree like `like`, from arrays of exactly its names, shapes and dtypes."""
    leaves = []
    for name, leaf in _named(like).items():
        array = arrays.get(name)
        if array is None or array.shape != leaf.shape or array.dtype != leaf.dtype:
            raise InputError(f"{source} is damaged: it has no {name} of the right shape and type")
        leaves.append(jax.device_put(array))  # `jnp.asarray` would compile a program for each
    return jax.tree.unflatten(jax.tree.structure(like), leaves)

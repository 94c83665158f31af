"""A pytree as named NumPy arrays, and back.

A node with the methods `stored` and `restored` is kept in the form that the first gives.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .errors import InputError
from .numerics import Tree


def _is_recast(node: Any) -> bool:
    return hasattr(node, "stored") and hasattr(node, "restored")


def _stored(tree: PyTree, as_array: Callable[[Any], np.ndarray]) -> PyTree:
    def form(node: Any) -> Any:
        return jax.tree.map(as_array, node).stored() if _is_recast(node) else node

    return jax.tree.map(form, tree, is_leaf=_is_recast)


def _named(tree: PyTree) -> dict[str, jax.Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def to_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    """Name each leaf by its path, such as "estimator.law.0"."""
    return {name: np.asarray(leaf) for name, leaf in _named(_stored(tree, np.asarray)).items()}


def from_arrays(like: Tree, arrays: Mapping[str, np.ndarray], source: str) -> Tree:
    """Rebuild a tree like `like`, from arrays of exactly its names, shapes and dtypes."""
    form, leaves = _stored(like, lambda x: np.empty(x.shape, x.dtype)), []
    for name, leaf in _named(form).items():
        array = arrays.get(name)
        if array is None or array.shape != leaf.shape or array.dtype != leaf.dtype:
            raise InputError(f"{source} is damaged: it has no {name} of the right shape and type")
        leaves.append(array)

    def restored(node: Any, found: Any) -> Any:
        return node.restored(found) if _is_recast(node) else found

    found = jax.tree.unflatten(jax.tree.structure(form), leaves)
    # `jnp.asarray` would compile a program for each.
    return jax.device_put(jax.tree.map(restored, like, found, is_leaf=_is_recast))

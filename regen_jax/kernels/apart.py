"""Small arrays as collections of scalars."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.numerics import Tree
from .jaxprs import is_numeric

# Larger arrays are left whole.
LARGEST = 64


@jax.tree_util.register_pytree_node_class
class Apart:
    """An array as a NumPy array of scalars. As a pytree, its leaves are those scalars."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.cells.flat), self.cells.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], leaves: Sequence[Any]) -> "Apart":
        cells = np.empty(len(leaves), object)
        for index, leaf in enumerate(leaves):
            cells[index] = leaf
        return cls(cells.reshape(shape))


def is_apart(node: Any) -> bool:
    return isinstance(node, Apart)


def is_small(value: Any, largest: int = LARGEST) -> bool:
    return is_numeric(value.dtype) and 0 < math.prod(value.shape) <= largest


def apart(tree: Tree, largest: int = LARGEST) -> Tree:
    def split(leaf: Any) -> Any:
        if is_apart(leaf) or not is_small(leaf, largest):
            return leaf
        cells = [leaf[at] for at in np.ndindex(leaf.shape)] if leaf.shape else [leaf]
        return Apart.tree_unflatten(leaf.shape, cells)

    return jax.tree.map(split, tree, is_leaf=is_apart)


def mirrored(matrix: Any) -> Any:
    """A matrix that is apart, less what is below its diagonal, which `whole` takes from above."""
    if not is_apart(matrix):
        return matrix
    cells = matrix.cells.copy()
    cells[np.tril_indices(len(cells), -1)] = None
    return Apart(cells)


def whole(tree: Tree) -> Tree:
    def join(node: Any) -> Any:
        if not is_apart(node):
            return node
        cells = node.cells
        scalars = [cells[at[::-1]] if cell is None else cell for at, cell in np.ndenumerate(cells)]
        return jnp.stack(scalars).reshape(cells.shape) if cells.shape else cells[()]

    return jax.tree.map(join, tree, is_leaf=is_apart)

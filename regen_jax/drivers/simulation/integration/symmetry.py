"""The symmetric matrices of a state, of which a batch computes only the upper triangles."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....core.stage import declares
from ....information import Gram
from .system import CoupledSystem, SystemState


def symmetric(system: CoupledSystem, state: SystemState) -> SystemState:
    """Copy each symmetric matrix's upper triangle to its lower one, which C then leaves out."""

    def mirrored(matrix: Array) -> Array:
        size = matrix.shape[-2]  # further columns, as W is in [Ψ | W], are kept
        square, rest = matrix[..., :size], matrix[..., size:]
        return jnp.concatenate([jnp.where(np.tri(size, dtype=bool), square.mT, square), rest], -1)

    def halved(node: Any) -> Any:
        if not isinstance(node, Gram):
            return node
        return dataclasses.replace(node, matrix=mirrored(node.matrix))

    state = jax.tree.map(halved, state, is_leaf=lambda node: isinstance(node, Gram))
    names = [
        name
        for name, stage in system.estimator.stages().items()
        if declares(stage, "has_symmetric_state") and stage.has_symmetric_state
    ]

    def matrices(own: SystemState) -> list[Any]:
        states = system.estimator.stage_states(own.estimator)
        return [states[name] for name in names if states[name] is not None]

    return eqx.tree_at(matrices, state, replace_fn=mirrored)

"""A covariance as its upper triangular square root S, with P = S·Sᵀ, which keeps P definite."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import Scalar, reciprocal, root

Factor = Float[Array, "n n"]


def triangular(columns: Float[Array, "n more"]) -> Factor:
    """The factor of columns·columnsᵀ, by modified Gram–Schmidt on the rows, last first."""
    found = []
    for below in range(len(columns)):
        rest, last = columns[:-1], columns[-1]
        size = root((last * last).sum())
        direction = last * reciprocal(size)
        shared = (rest * direction).sum(axis=1)
        found.append(jnp.concatenate([shared, size[None], np.zeros(below, size.dtype)]))
        columns = rest - shared[:, None] * direction
    return jnp.stack(found[::-1], axis=1)


def widened(factor: Factor, deviations: Float[Array, " leading"]) -> Factor:
    """Add independent noise to the leading entries. Their own block need not be triangular."""
    k = len(deviations)
    noise = np.eye(k, dtype=factor.dtype) * deviations
    block = triangular(jnp.concatenate([factor[:k, :k], noise], axis=1))
    return jnp.concatenate([jnp.concatenate([block, factor[:k, k:]], axis=1), factor[k:]])


def informed(factor: Factor, seen: Float[Array, " n"], weight: Scalar) -> Factor:
    """Add weight·hᵀh to the inverse covariance, where `seen` is h·S. This is Carlson's update."""
    after = 1 + weight * jnp.cumsum(seen * seen)
    before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
    sums = jnp.cumsum(factor * seen, axis=1)
    earlier = jnp.concatenate([jnp.zeros_like(sums[:, :1]), sums[:, :-1]], axis=1)
    kept = jnp.sqrt(before / after)
    return factor * kept - earlier * (weight * seen * kept / before)

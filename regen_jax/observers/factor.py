"""A covariance as its upper triangular square root S, with P = S·Sᵀ, which keeps P definite."""

import functools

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


def widened(factor: Factor, noise: Float[Array, " leading"]) -> Factor:
    """Add independent noise to the leading entries. Their own block need not be triangular."""
    k = len(noise)
    added = np.eye(k, dtype=factor.dtype) * noise
    block = triangular(jnp.concatenate([factor[:k, :k], added], axis=1))
    return jnp.concatenate([jnp.concatenate([block, factor[:k, k:]], axis=1), factor[k:]])


def informed(factor: Factor, seen: Float[Array, " n"], weight: Scalar) -> Factor:
    """Add weight·hᵀh to the inverse covariance, where `seen` is h·S. This is Carlson's update."""
    after = 1 + weight * jnp.cumsum(seen * seen)
    before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
    sums = jnp.cumsum(factor * seen, axis=1)
    earlier = jnp.concatenate([jnp.zeros_like(sums[:, :1]), sums[:, :-1]], axis=1)
    kept = jnp.sqrt(before / after)
    return factor * kept - earlier * (weight * seen * kept / before)


def inverse(factor: Factor) -> Factor:
    """The inverse, by back substitution. Its row is 0 for an entry that is known exactly."""
    found = jnp.zeros_like(factor)
    for index, unit in reversed(list(enumerate(np.eye(len(factor), dtype=factor.dtype)))):
        row = unit - (factor[index, :, None] * found).sum(axis=0)
        found = found.at[index].set(row * reciprocal(factor[index, index]))
    return found


def deviations(factor: Float[Array, "n more"]) -> Float[Array, " n"]:
    """The standard deviation of each entry."""
    return root((factor * factor).sum(axis=-1))


def confined(mean: Array, factor: Factor, low: Array, high: Array) -> Array:
    """Hold the entry that is farthest out of its range on it, and move the others to suit."""
    scales = reciprocal(deviations(factor))
    excess = (mean - jnp.clip(mean, low, high)) * scales
    worst = np.arange(len(mean)) == jnp.argmax(abs(excess))
    step = ((worst * excess * scales)[:, None] * factor).sum(axis=0)
    return jnp.clip(mean - (factor * step).sum(axis=1), low, high)


def product(left: Float[Array, "m n"], right: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """left·right, by outer products. With no array of three axes, the C for it is unrolled."""
    return functools.reduce(jnp.add, (a[:, None] * b for a, b in zip(left.T, right, strict=True)))

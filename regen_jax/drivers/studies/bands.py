"""Statistics of the error over time, reduced on the device so that no run's path is kept."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# Counts add up exactly, in any order. With these bins a quantile is right to 2.3%.
_SMALLEST, _DECADES, _BINS_IN_A_DECADE = -18, 32, 100
BINS = _DECADES * _BINS_IN_A_DECADE
_ROUNDING = -4  # errors below this decade may be rounding alone, in single precision


def histogram(
    errors: Float[Array, "runs times q"], counted: Bool[Array, " runs"]
) -> Int[Array, "times q bins"]:
    """Count the runs by the size of their |error| at each time, in logarithmic bins."""
    _, times, q = errors.shape
    position = (jnp.log10(jnp.nan_to_num(jnp.abs(errors))) - _SMALLEST) * _BINS_IN_A_DECADE
    bins = jnp.clip(position, 0, BINS - 1).astype(jnp.int32)
    counts = jnp.zeros((times, q, BINS), jnp.int32)
    return counts.at[jnp.arange(times)[:, None], jnp.arange(q), bins].add(counted[:, None, None])


def contains(whole: Int[np.ndarray, "times q bins"], part: Int[np.ndarray, "times q bins"]) -> bool:
    """Whether the histogram `part` fits within `whole`, if rounding may move a run by one bin."""
    nearby = whole + np.roll(whole, 1, axis=-1) + np.roll(whole, -1, axis=-1)
    above_rounding = slice((_ROUNDING - _SMALLEST) * _BINS_IN_A_DECADE, None)
    return bool((part <= nearby)[..., above_rounding].all())


def quantiles_of(
    counts: Int[np.ndarray, "times q bins"], levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "levels times q"]:
    """Read quantiles of |error| from a `histogram`, interpolating within a bin."""
    below = np.cumsum(counts, axis=-1)
    total = below[..., -1]

    def quantile(level: float) -> np.ndarray:
        rank = np.maximum(level * total, 0.5)[..., None]
        index = np.argmax(below >= rank, axis=-1, keepdims=True)
        inside = np.maximum(np.take_along_axis(counts, index, -1), 1)
        position = index + 1 - (np.take_along_axis(below, index, -1) - rank) / inside
        value = np.where(index == 0, 0, 10 ** (position / _BINS_IN_A_DECADE + _SMALLEST))
        return np.where(total > 0, value[..., 0], np.nan)

    return np.stack([quantile(level) for level in levels])


def settling_time(
    ts: Float[Array, " times"], errors: Float[Array, "times q"], tolerance: Float[Array, ""]
) -> Float[Array, ""]:
    """The first of `ts` from which every error stays within the tolerance, or infinity."""
    outside = ~(jnp.abs(errors) <= tolerance).all(axis=1)
    following = jnp.append(ts[1:], jnp.inf)
    return jnp.where(outside, following, ts[0]).max()

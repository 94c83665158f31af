"""A chain of equal first-order lags L = λ/(s + λ), on many channels at once.

Row k of its state is Lᵏ⁺¹ of the input. Since sL = λ(1 − L), every derivative of the chain's
output up to its length is a difference of its states, and nothing is ever differentiated.
"""

import itertools
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar

Lags = Float[Array, "length channels"]
Channels = Float[Array, " channels"]

# Below this λh the moments of a step come from their series, which these terms sum to rounding.
_SHORT, _SERIES_TERMS = 2.0, 20


def slopes(lags: Lags, given: Channels, rate: Scalar) -> Lags:
    """The time derivative of the state, for the input `given` and λ = `rate`."""
    return rate * (jnp.concatenate([given[None], lags[:-1]]) - lags)


def derivative(lags: Lags, given: Channels, rate: Scalar | float, order: int) -> Channels:
    """This derivative of the chain's output, for the input `given`."""
    chain = [given, *lags][len(lags) - order :]
    for _ in range(order):
        chain = [rate * (before - after) for before, after in itertools.pairwise(chain)]
    return chain[0]


def derivatives(lags: Lags, given: Channels, rate: Scalar | float) -> list[Channels]:
    """The chain's output and all its derivatives, up to the length of the chain."""
    return [derivative(lags, given, rate, order) for order in range(len(lags) + 1)]


def stepped(lags: Lags, span: Scalar, path: Float[Array, "3 channels"]) -> Lags:
    """The exact state after a step of λh = `span`, if the input is a parabola through `path`."""
    start, middle, end = path
    passed, first, second = _step_weights(span, len(lags))
    # Counted from the last value, a constant input comes through to the last bit.
    away = lags - end
    slope, bend = 4 * (middle - end) - (start - end), 2 * (start + end) - 4 * middle
    return end + jnp.stack(
        [
            sum(passed[k - j] * away[j] for j in range(k + 1)) + first[k] * slope + second[k] * bend
            for k in range(len(lags))
        ]
    )


def _step_weights(x: Scalar, length: int) -> tuple[list[Scalar], list[Scalar], list[Scalar]]:
    """pₖ(x) = e⁻ˣxᵏ/k!, and the integrals of pₖ(s)·s/x and pₖ(s)·(s/x)² from 0 to x."""
    passed = [jnp.exp(-x)]
    for k in range(1, length + 2):
        passed.append(passed[-1] * x / k)
    short = x < _SHORT
    small, large = jnp.where(short, x, 0), jnp.where(short, _SHORT, x)
    # series[a] · pₐ is the sum of all the p from pₐ on.
    series, total = {}, jnp.ones_like(x)
    for a in range(length + _SERIES_TERMS, 1, -1):
        series[a] = total = 1 + small * (1 / (a + 1)) * total

    def moment(k: int, power: int) -> Scalar:
        a = k + power + 1
        by_series = passed[k] * small * series[a] * (1 / a)
        by_complement = math.perm(k + power, power) * (1 - sum(passed[:a])) / large**power
        return jnp.where(short, by_series, by_complement)

    return passed, [moment(k, 1) for k in range(length)], [moment(k, 2) for k in range(length)]

"""Updating the factor UᵀDU of a Gram matrix.

A new row enters by Gentleman's Givens rotations, which need no square roots. The Gram matrix is
never formed, so this is a QR factorisation of the data, with R = √D·U.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide
from .pivots import Pivot, Pivots, Stacked, beyond


def negligible(dtype: DTypeLike) -> float:
    """The relative size below which a remainder is taken for rounding: 2e-12, or 6e-6 in float32.

    It leaves a quarter of the digits for the rounding that builds up over a long record.
    """
    return float(jnp.finfo(dtype).eps) ** 0.75


class Swept(NamedTuple):
    """What is left of a row after it has been rotated into the factor.

    Attributes:
        rest: the prediction errors of the columns that have no pivot, such as w − ψᵀθ̂.
        weight: 1/(1 + ψᵀPψ), where P is the inverse Gram matrix before the row. It is 0 for a row
            in a new direction. The errors times √weight have the variance of the noise.
        directions: the row's own columns, each with the earlier ones regressed out.
        gains: the change in each pivot's slopes, per unit of prediction error.
    """

    rest: Float[Array, " later"]
    weight: Scalar
    directions: Float[Array, " q"]
    gains: Float[Array, " q"]


def significant(entry: Scalar, weight: Scalar, known: Scalar, column_energy: Scalar) -> Scalar:
    """The entry, or 0 if it is mere rounding and would be the first data in its pivot, `known`."""
    rounding = weight * entry**2 <= negligible(entry.dtype) ** 2 * column_energy
    return jnp.where(rounding & (known == 0), 0, entry)


def sweep(
    pivots: Pivots, row: Float[Array, " columns"], column_energy: Float[Array, " q"]
) -> tuple[Pivots, Swept]:
    """Rotate a row into the factor. `column_energy` is the scale by which rounding is judged."""
    weight, count = jnp.ones((), row.dtype), len(pivots)
    if isinstance(pivots, Stacked):

        def rotate(left: tuple[Array, Scalar], given: Any) -> Any:
            (row, weight), (index, pivot, scale) = left, given
            return _rotated(pivot, row[index], beyond(index, row), weight, scale)

        each = jnp.arange(count), Pivot(pivots.energy, pivots.slopes), column_energy[:count]
        (row, weight), (after, *found) = jax.lax.scan(rotate, (row, weight), each)
        return Stacked(*after), Swept(row[count:], weight, *found)
    results = []
    for index, pivot in enumerate(pivots):
        (row, weight), result = _rotated(pivot, row[0], row[1:], weight, column_energy[index])
        results.append(result)
    updated, *found = (tuple(result[part] for result in results) for part in range(3))
    return updated, Swept(row, weight, *(jnp.stack(x) if x else row[:0] for x in found))


def _rotated(
    pivot: Pivot, entry: Scalar, later: Array, weight: Scalar, column_energy: Scalar
) -> tuple[tuple[Array, Scalar], tuple[Pivot, Scalar, Scalar]]:
    """One rotation. Gives the row and weight that are left, and the pivot, direction and gain."""
    energy, slopes = pivot
    entry = significant(entry, weight, energy, column_energy)
    grown = energy + weight * entry**2
    gain = divide(weight * entry, grown)
    kept = jnp.where(grown == 0, 1, divide(energy, grown))
    row = later - entry * slopes
    # Equal in exact arithmetic. The first is accurate when the row outweighs the past, and the
    # second does not wander over a long record.
    slopes = jnp.where(kept < 0.5, kept * slopes + gain * later, slopes + gain * row)
    weight = weight * kept
    return (row, weight), (Pivot(grown, slopes), entry * weight, gain)


def after_random_step(pivots: Pivots, direction: Float[Array, " q"], variance: Scalar) -> Pivots:
    """The factor once the inverse Gram matrix has gained variance · d·dᵀ, where d is `direction`.

    This is a Kalman filter's time update, for a random step of θ along d. It works from the last
    pivot up, and only multiplies the entries of D, so none can turn negative.
    """

    def widen(pivot: Pivot, own: Scalar, later: Array, precision: Scalar, pull: Array) -> Any:
        energy, slopes = pivot
        felt = own + (slopes[:-1] * later).sum()
        gain = variance * energy * felt
        grown = precision + gain * felt
        after = Pivot(energy * (precision / grown), slopes - felt / precision * pull)
        return after, grown, gain, pull + gain * slopes

    precision = jnp.ones_like(variance)
    if isinstance(pivots, Stacked):
        columns = np.arange(len(pivots) + 1, dtype=variance.dtype)

        def step(carried: tuple[Scalar, Array], given: Any) -> Any:
            index, pivot, own = given
            after, grown, gain, pull = widen(pivot, own, direction, *carried)
            return (grown, jnp.where(columns == index, gain, pull)), after

        each = columns[:-1], Pivot(pivots.energy, pivots.slopes), direction
        start = precision, jnp.zeros_like(columns)
        return Stacked(*jax.lax.scan(step, start, each, reverse=True)[1])
    pull, updated = jnp.zeros(1, variance.dtype), []
    for index, pivot in reversed(list(enumerate(pivots))):
        parts = direction[index], direction[index + 1 :]
        after, precision, gain, pull = widen(pivot, *parts, precision, pull)
        updated.append(after)
        pull = jnp.concatenate([gain[None], pull])
    return tuple(reversed(updated))

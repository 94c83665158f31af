"""Updating the factor UᵀDU of a Gram matrix, where U is unit upper triangular and D is diagonal.

A new row enters by Gentleman's Givens rotations, which need no square roots. The Gram matrix is
never formed, so this is a QR factorisation of the data, with R = √D·U.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide


def negligible(dtype: DTypeLike) -> float:
    """The relative size below which a remainder is taken for rounding: 2e-12, or 6e-6 in float32.

    It leaves a quarter of the digits for the rounding that builds up over a long record.
    """
    return float(jnp.finfo(dtype).eps) ** 0.75


class Pivot(NamedTuple):
    """One entry of D, and the part of that row of U which is right of the diagonal.

    Attributes:
        energy: the sum of squares of a column, once the earlier ones are regressed out of it.
        slopes: the coefficients of every later column on it, and last those of the output.
    """

    energy: Scalar
    slopes: Float[Array, " later"]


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
    directions: tuple[Scalar, ...]
    gains: tuple[Scalar, ...]


def empty_pivots(count: int, columns: int, dtype: DTypeLike) -> tuple[Pivot, ...]:
    return tuple(
        Pivot(jnp.zeros((), dtype), jnp.zeros(columns - 1 - index, dtype)) for index in range(count)
    )


def significant(entry: Scalar, weight: Scalar, known: Scalar, column_energy: Scalar) -> Scalar:
    """The entry, or 0 if it is mere rounding and would be the first data in its pivot, `known`."""
    rounding = weight * entry**2 <= negligible(entry.dtype) ** 2 * column_energy
    return jnp.where(rounding & (known == 0), 0, entry)


def sweep(
    pivots: tuple[Pivot, ...], row: Float[Array, " columns"], column_energy: Float[Array, " q"]
) -> tuple[tuple[Pivot, ...], Swept]:
    """Rotate a row into the factor. `column_energy` is the scale by which rounding is judged."""
    weight = jnp.ones((), row.dtype)
    updated, directions, gains = [], [], []
    for index, (energy, slopes) in enumerate(pivots):
        entry, later = significant(row[0], weight, energy, column_energy[index]), row[1:]
        grown = energy + weight * entry**2
        gain = divide(weight * entry, grown)
        kept = jnp.where(grown == 0, 1, divide(energy, grown))
        row = later - entry * slopes
        # Equal in exact arithmetic. The first is accurate when the row outweighs the past, and the
        # second does not wander over a long record.
        slopes = jnp.where(kept < 0.5, kept * slopes + gain * later, slopes + gain * row)
        weight = weight * kept
        updated.append(Pivot(grown, slopes))
        directions.append(entry * weight)
        gains.append(gain)
    return tuple(updated), Swept(row, weight, tuple(directions), tuple(gains))


def after_random_step(
    pivots: tuple[Pivot, ...], direction: Float[Array, " q"], variance: Scalar
) -> tuple[Pivot, ...]:
    """The factor once the inverse Gram matrix has gained variance · d·dᵀ, where d is `direction`.

    This is a Kalman filter's time update, for a random step of θ along d. It works from the last
    pivot up, and only multiplies the entries of D, so none can turn negative.
    """
    precision, pull, updated = jnp.ones_like(variance), jnp.zeros(1, variance.dtype), []
    for index, (energy, slopes) in reversed(list(enumerate(pivots))):
        felt = direction[index] + (slopes[:-1] * direction[index + 1 :]).sum()
        gain = variance * energy * felt
        grown = precision + gain * felt
        updated.append(Pivot(energy * (precision / grown), slopes - felt / precision * pull))
        precision, pull = grown, jnp.concatenate([gain[None], pull + gain * slopes])
    return tuple(reversed(updated))

"""Gentleman's Givens rotations without square roots: a QR factorisation, one row at a time."""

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
    """One row of the factor.

    Attributes:
        energy: the sum of squares of a column, once the earlier ones are regressed out of it.
        slopes: the coefficients of every later column on it, and last those of the output.
    """

    energy: Scalar
    slopes: Float[Array, " later"]


class Swept(NamedTuple):
    """A row after the pivots have taken their share of it.

    Attributes:
        rest: the columns beyond the pivots. Times √weight, they carry the noise of one row.
        weight: 1 for a row that the past predicts fully, 0 for one in a new direction.
        directions: the row's own columns, each with the earlier ones regressed out.
        gains: how far each pivot's slopes have moved, for each unit that was left of the row.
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
    """The entry, or 0 if it is only rounding in a direction of which nothing is `known` yet."""
    rounding = weight * entry**2 <= negligible(entry.dtype) ** 2 * column_energy
    return jnp.where(rounding & (known == 0), 0, entry)


def sweep(
    pivots: tuple[Pivot, ...], row: Float[Array, " columns"], column_energy: Float[Array, " q"]
) -> tuple[tuple[Pivot, ...], Swept]:
    """Rotate a row into the factor. It starts from nothing exactly: there is no prior."""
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


def loosened(
    pivots: tuple[Pivot, ...], direction: Float[Array, " q"], variance: Scalar
) -> tuple[Pivot, ...]:
    """The factor after θ has taken a random step along `direction`.

    From the last row up, each is conditioned on what the rows below it say of that step. Energies
    are only multiplied, so none can turn negative.
    """
    precision, pull, updated = jnp.ones_like(variance), jnp.zeros(1, variance.dtype), []
    for index, (energy, slopes) in reversed(list(enumerate(pivots))):
        felt = direction[index] + (slopes[:-1] * direction[index + 1 :]).sum()
        gain = variance * energy * felt
        grown = precision + gain * felt
        updated.append(Pivot(energy * (precision / grown), slopes - felt / precision * pull))
        precision, pull = grown, jnp.concatenate([gain[None], pull + gain * slopes])
    return tuple(reversed(updated))

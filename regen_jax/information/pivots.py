"""The factor UᵀDU of a Gram matrix, where U is unit upper triangular and D is diagonal.

A small factor is a tuple with a `Pivot` for each row. Code on it is written out row by row, which
runs fastest, but its length goes with the square of the rows, and compilers take longer still. So
a large factor is `Stacked` into arrays, and code on that is a loop.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar

FEWEST_STACKED = 9
"""With fewer rows, tuples compile soon enough."""


class Pivot(NamedTuple):
    """One entry of D, and the part of that row of U which is right of the diagonal.

    Attributes:
        energy: the sum of squares of a column, once the earlier ones are regressed out of it.
        slopes: the coefficients of every later column on it, and last those of the output.
    """

    energy: Scalar
    slopes: Float[Array, " later"]


class Stacked(eqx.Module):
    """The entries of D, and U with zeros on its diagonal. It iterates as a tuple of `Pivot`s."""

    energy: Float[Array, " count"]
    slopes: Float[Array, "count columns"]

    def __len__(self) -> int:
        return self.energy.shape[-1]

    def __iter__(self) -> Iterator[Pivot]:
        return (Pivot(self.energy[..., i], self.slopes[..., i, i + 1 :]) for i in range(len(self)))

    def stored(self) -> tuple[Pivot, ...]:
        """The form that files have, whatever the size."""
        return tuple(self)

    def restored(self, pivots: tuple[Pivot, ...]) -> "Stacked":
        """The inverse of `stored`, in NumPy."""
        slopes = np.zeros(self.slopes.shape, self.slopes.dtype)
        for index, pivot in enumerate(pivots):
            slopes[..., index, index + 1 :] = pivot.slopes
        energy = np.stack([pivot.energy for pivot in pivots], axis=-1)
        return Stacked(energy, slopes)  # pyright: ignore[reportArgumentType]


Pivots = tuple[Pivot, ...] | Stacked


def empty_pivots(count: int, columns: int, dtype: DTypeLike) -> Pivots:
    if count >= FEWEST_STACKED:
        return Stacked(jnp.zeros(count, dtype), jnp.zeros((count, columns), dtype))
    return tuple(
        Pivot(jnp.zeros((), dtype), jnp.zeros(columns - 1 - index, dtype)) for index in range(count)
    )


def pivots_of(energy: Float[Array, " count"], upper: Float[Array, "count columns"]) -> Pivots:
    """The factor with these entries of D, and with what is right of this matrix's diagonal."""
    if len(energy) >= FEWEST_STACKED:
        return Stacked(energy, jnp.triu(upper, 1))
    return tuple(Pivot(energy[i], upper[i, i + 1 :]) for i in range(len(energy)))


def stacked(pivots: Pivots) -> Stacked:
    """A factor of either form as arrays."""
    if isinstance(pivots, Stacked):
        return pivots
    slopes = [jnp.pad(pivot.slopes, (index + 1, 0)) for index, pivot in enumerate(pivots)]
    return Stacked(jnp.stack([pivot.energy for pivot in pivots]), jnp.stack(slopes))


def beyond(index: Array, row: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """The row with zeros up to this index, as a row of `Stacked` has them."""
    return jnp.where(np.arange(row.size, dtype=row.dtype) > index.astype(row.dtype), row, 0)


def back_substituted(pivots: Pivots, right: Float[Array, " q"]) -> Float[Array, " q"]:
    """U⁻¹ times `right`, for the first q columns of U."""
    if isinstance(pivots, Stacked):

        def solve(rest: Array, index: Array) -> tuple[Array, None]:
            return rest - pivots.slopes[:, index] * rest[index], None

        return jax.lax.scan(solve, right, jnp.arange(1, len(pivots)), reverse=True)[0]
    latest, later = right[-1], jnp.zeros(0, right.dtype)
    for index in reversed(range(len(pivots) - 1)):
        slopes = pivots[index].slopes
        # The latest value is added last, so the processor can start on the sum before it is known.
        value = right[index] - (slopes[-2:0:-1] * later).sum() - slopes[0] * latest
        latest, later = value, jnp.append(later, latest)
    return jnp.append(later, latest)[::-1]

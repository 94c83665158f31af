"""A second fit that believes no given start, to tell whether the readings contradict those."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.numerics import MAX_COUNT, Scalar, root
from ...information import Triangle
from .states import States

# The starts are wrong if they add this many times their mean to the squared errors, with this many
# degrees of freedom. Errors under this share of the reading may be those of the steps.
_SIGNIFICANT, _FREEDOM, _DISCRETISATION = 30.0, 12.0, 1e-4
_APART = 2.0  # the standard errors by which the starts may move each parameter
_WHITE = 0.3  # errors more correlated than this show a poor model, and the starts must double them


class Sceptic(NamedTuple):
    """Least squares for x and θ, with each start that the readings can see left free.

    Attributes:
        squares: The sum of its whitened squared errors, with `freedom` degrees of freedom.
        excess: How much more that sum is with the starts.
        products: The sum of those of successive errors, of which the latest is `previous`.
    """

    states: States
    gauge: Triangle | None
    squares: Scalar
    freedom: Scalar
    excess: Scalar
    products: Scalar
    previous: Scalar

    @classmethod
    def started(cls, states: States, gauge: Triangle | None) -> "Sceptic":
        return cls(states, gauge, *[jnp.zeros((), states.given.dtype)] * 5)

    def corrected(
        self, row: Float[Array, " n+q+1"], weight: Scalar, peak: Scalar, other: Scalar
    ) -> "Sceptic":
        """Take in an equation, whose whitened error with the starts was the `other`."""
        found = self.states.corrected(row, weight, jnp.ones((), bool))
        gauge, error, kept = innovation(self.gauge, found.row)
        share = kept * found.weight / weight
        return Sceptic(
            found.states,
            gauge,
            self.squares + error**2 + share * weight * (_DISCRETISATION * peak) ** 2,
            jnp.minimum(self.freedom + share, MAX_COUNT),
            self.excess + other**2 - error**2,
            self.products + error * self.previous,
            error,
        )

    @property
    def objects(self) -> Bool[Array, ""]:
        significant = self.excess * self.freedom > _SIGNIFICANT * self.squares
        plain = (self.excess > self.squares) | (self.products < _WHITE * self.squares)
        return (self.freedom > _FREEDOM) & significant & plain

    def disagrees(self, other: Triangle | None) -> Bool[Array, ""]:
        """Whether the θ of that gauge is further from its own than chance allows."""
        if self.gauge is None or other is None:
            return jnp.zeros((), bool)
        apart = other.solution().theta - self.gauge.solution().theta
        distance = ((self.gauge.as_rows().regressor * apart).sum(axis=1) ** 2).sum()
        return distance * self.freedom > _APART**2 * len(apart) * self.squares


def innovation(
    gauge: Triangle | None, row: Float[Array, " q+1"]
) -> tuple[Triangle | None, Scalar, Scalar]:
    """The gauge with a row, the row's whitened error, and the share of it that θ does not take."""
    if gauge is None:
        return None, row[-1], jnp.ones_like(row[-1])
    gauge, swept = gauge.with_row(row)
    return gauge, swept.rest[0] * root(swept.weight), swept.weight

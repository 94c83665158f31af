"""What the readings so far say of the states, given θ: x = ξ + Sθ + Φη.

Least squares on η is kept as a change of its coordinates, in which each ηⱼ has the estimate 0 and
an independent error. That is Bierman's factor of a Kalman filter's covariance, Φ·diag(1/d)·Φᵀ, with
precisions d in place of variances. So "not known at all" is exactly d = 0, and no matrix is ever
inverted. ξ and S are those of Friedland's two-stage filter.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, divide, matrix_product, reciprocal, root
from ...information.givens import negligible

# Forgetting stops in a direction whose variance it has raised by this factor, until readings have
# made up for that. So a direction that is no longer excited does not wind up.
_MOST_FORGOTTEN = 1e3
# A mode that decays may save up this much of that allowance. It also absorbs the swings in a
# column's size while it turns between states of different units.
_MOST_SAVED = 1e6
LONGEST = 1e5
"""The longest memory, in rows, if anything is forgotten. A longer one would be slow to shorten."""


class States(NamedTuple):
    """The states given θ.

    Attributes:
        columns: [Φ | S | ξ | m]. The largest entry in each column of Φ is about 1. m is the sum of
            the corrections to x̂, each carried to the present, which shows where x̂ has been going.
        precisions: d, over the precision of a reading whose weight is 1.
        forgotten: The logarithm of the factor by which each variance has outgrown the readings.
        best: The most that one reading has added to each d.
        given: 1 where η is a start that the text gives.
    """

    columns: Float[Array, "n n+q+2"]
    precisions: Float[Array, " n"]
    forgotten: Float[Array, " n"]
    best: Float[Array, " n"]
    given: Float[Array, " n"]

    @classmethod
    def started(cls, starts: Float[Array, "n q+1"], given: Bool[Array, " n"]) -> "States":
        """From [S | ξ], which counts only for the states that are `given`."""
        given = given.astype(starts.dtype)
        zeros = jnp.zeros_like(given)
        columns = jnp.column_stack([jnp.eye(len(given), dtype=given.dtype), starts, zeros])
        return cls(columns, given * _certain(given), zeros, zeros, given)

    @property
    def phi(self) -> Float[Array, "n n"]:
        return self.columns[:, : len(self.given)]

    @property
    def sensitivity(self) -> Float[Array, "n q"]:
        """S."""
        return self.columns[:, len(self.given) : -2]

    def mean(self, theta: Float[Array, " q"]) -> Float[Array, " n"]:
        return self.columns[:, -2] + (self.sensitivity * theta).sum(axis=1)

    def spread(self, rows: Float[Array, "k n"]) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        """The variance of each combination of the states, and whether it has one at all."""
        parts = significant_product(rows, self.phi)
        revealed = ((parts == 0) | (self.precisions > 0)).all(axis=1)
        return (parts * reciprocal(self.precisions) * parts).sum(axis=1), revealed

    def regressed(
        self, rows: Float[Array, "k n"], sensors: Float[Array, "m n"]
    ) -> Float[Array, "k m"]:
        """The error in each combination of the states, for a unit error in each sensor's."""
        seen = significant_product(sensors, self.phi)
        weighted = seen * reciprocal(self.precisions)
        gains = divide(weighted, (weighted * seen).sum(axis=1, keepdims=True))
        return matrix_product(matrix_product(rows, self.phi), gains.T)

    def without(self, lost: Bool[Array, " n"]) -> "States":
        """Forget all about these states. Any others must be constants that come after them."""
        count, keep = len(lost), lambda x: jnp.where(lost, 0, x)
        phi = jnp.where(lost, jnp.eye(count, dtype=self.given.dtype), self.phi)
        rest = self.columns[:, count:]
        columns = jnp.hstack([phi, jnp.where(abs(rest) < _certain(rest) ** 0.5, rest, 0)])
        return States(columns, *map(keep, self[1:]))

    def unlearnt(self) -> "States":
        """Forget what the readings have said, and keep the starts that are given."""
        columns = jnp.column_stack([self.columns[:, :-1], jnp.zeros_like(self.given)])
        return States(columns, *(jnp.where(self.given > 0, x, 0) for x in self[1:]))

    def faded(self, rate: Scalar, longest: Scalar) -> "States":
        """Forget at this rate for one row, and keep no more than the `longest` memory would.

        Without that limit a stable mode would become certain, and never be corrected again.
        """
        rates = jnp.where(self.forgotten < math.log(_MOST_FORGOTTEN), rate, 0)
        precisions, most = self.precisions * jnp.exp(-rates), longest * self.best
        limited = (most > 0) & (precisions > most) & (self.given == 0)
        precisions = jnp.where(limited, most, precisions)
        return self._replace(precisions=precisions, forgotten=self.forgotten + rates)

    def anchored(self, precision: Scalar | float) -> "States":
        """Keep up a prior of 0 on the last state, a constant."""
        column, count, before = self.phi[:, -1], len(self.given), self.precisions[-1]
        least, rest = precision * column[-1] ** 2, self.columns[:, count:]
        share = divide(jnp.maximum(least - before, 0), least)
        rest -= column[:, None] * divide(share * rest[-1], column[-1])
        precisions = jnp.append(self.precisions[:-1], jnp.maximum(before, least))
        return self._replace(columns=jnp.hstack([self.phi, rest]), precisions=precisions)

    def moved(self, increment: Float[Array, "n n+q+1"], moving: int) -> "States":
        """Take a step of the system, in which the states after the first `moving` are constants."""
        count, unknown = len(self.given), self.precisions == 0
        own, forcing = increment[:, :count], jnp.pad(increment[:, count:], ((0, 0), (count, 1)))
        columns = self.columns + (matrix_product(own, self.columns) + forcing)
        terms = abs(self.columns) + matrix_product(abs(own), abs(self.columns))
        columns = _significant(columns, terms * np.pad(np.ones(columns.shape[1] - 2, bool), (0, 2)))
        phi = columns[:, :count]

        # Rescaling η keeps Φ from over- and underflow. A column that has died out is certain.
        sizes, certain = jax.lax.stop_gradient(abs(phi).max(axis=0)), _certain(phi)
        dead = sizes**2 < 1 / certain
        scale = 1 / jnp.where(dead, 1, sizes)
        phi = jnp.where(dead, jnp.eye(count, dtype=phi.dtype), phi * scale)
        dead |= self.precisions > certain * sizes**2
        precisions = jnp.where(dead, certain, jnp.where(dead, 0, self.precisions) * scale**2)
        precisions = jnp.where(precisions < 1 / certain, 0, precisions)
        forgotten = jnp.maximum(self.forgotten - 2 * jnp.log(scale), -math.log(_MOST_SAVED))

        # Any multiple of an unknown direction may be taken from the other columns. Where that
        # direction grows, they would otherwise be lost in it, and overflow with it.
        columns = jnp.hstack([phi, columns[:, count:]])
        for index in range(count):
            column, places = columns[:, index, None], np.arange(columns.shape[1])
            others = (places != index) & (places >= (moving if index >= moving else 0))
            share = divide((column * columns).sum(axis=0), (column**2).sum())
            rest = _significant(columns - column * share, abs(columns))
            columns = jnp.where(others & unknown[index] & (sizes[index] > 1), rest, columns)
        return self._replace(columns=columns, precisions=precisions, forgotten=forgotten)

    def corrected(
        self, row: Float[Array, " n+q+1"], weight: Scalar, doubted: Bool[Array, ""]
    ) -> "Correction":
        """Take in the equation row·(x, θ, 1) = 0, whose noise has the precision `weight`.

        If the given starts are `doubted`, those that the row can see are estimated from now on.
        """
        count, zero = len(self.given), jnp.zeros_like(weight)
        seen = matrix_product(row[None, :count], self.columns)[0]
        parts = significant_product(row[None, :count], self.phi)[0]
        freed = doubted & (self.given > 0) & (parts != 0)
        before = jnp.where(freed, 0, self.precisions)
        gain, columns, added, kept = jnp.zeros_like(self.given), [], [], []
        for old, part, precision in zip(self.phi.T, parts, before, strict=True):
            column = old - part * gain
            columns.append(jnp.where(precision == 0, _significant(column, abs(old)), column))
            added.append(weight * part**2)
            grown = precision + added[-1]
            kept.append(jnp.where(grown == 0, 1, divide(precision, grown)))
            gain = kept[-1] * gain + divide(weight * part, grown) * old
            weight *= kept[-1]
        errors = seen[count:] + jnp.append(row[count:], zero)
        # What cancels in ψ is rounding, and least squares would take it for excitation.
        bound = matrix_product(abs(row[None, :count]), abs(self.sensitivity))[0]
        errors = jnp.append(_significant(errors[:-2], bound), errors[-2:])
        rest = self.columns[:, count:] - gain[:, None] * errors
        repaid = -jnp.log(jnp.maximum(jnp.array(kept, zero.dtype), 1 / _certain(zero)))
        forgotten = self.forgotten - jnp.clip(self.forgotten, 0, repaid)
        after = States(
            jnp.column_stack([*columns, rest]),
            before + jnp.array(added, zero.dtype),
            jnp.where(before == 0, 0, forgotten),
            jnp.maximum(self.best, jnp.array(added, zero.dtype)),
            jnp.where(freed, 0, self.given),
        )
        regression = root(weight) * jnp.append(errors[:-2], -errors[-2])
        return Correction(after, regression, weight, gain, jnp.sign(errors[-1]))

    def pushed(self, correction: Float[Array, " n"]) -> "States":
        """Add a correction to m."""
        latest = self.columns[:, -1] + correction
        return self._replace(columns=jnp.column_stack([self.columns[:, :-1], latest]))


class Correction(NamedTuple):
    """The result of a reading.

    Attributes:
        row: [ψ | w], whitened and with η eliminated. It is 0 if the reading went to find η.
        weight: The precision of w − ψᵀθ before it was whitened.
        gain: The Kalman gain.
        trend: The sign of the earlier corrections, as this sensor sees them.
    """

    states: States
    row: Float[Array, " q+1"]
    weight: Scalar
    gain: Float[Array, " n"]
    trend: Scalar


def significant_product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """a @ b, with 0 where the terms cancel to rounding."""
    return _significant(matrix_product(a, b), matrix_product(abs(a), abs(b)))


def _significant(value: Array, terms: Array) -> Array:
    """The value, or 0 if it is only the rounding of terms of this size."""
    return jnp.where(abs(value) < negligible(value.dtype) * terms, 0, value)


def _certain(like: Array) -> float:
    """The precision that stands for infinity. It leaves room to be added to and multiplied."""
    return float(jnp.finfo(like.dtype).max) ** 0.8

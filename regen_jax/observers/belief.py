"""What one Kalman filter believes, and the two linear updates of that."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, reciprocal
from .factor import Factor, informed, product
from .noise import OUTLIER, MeasurementNoise, ProcessNoise
from .unknowns import Vector


class FilterState(NamedTuple):
    """What one filter believes.

    Attributes:
        mean: The estimate of the `Unknowns`.
        factor: The square root of its covariance.
        unseen: The part of that factor which is left of the prior, as no reading has replaced it.
        mean_slopes: The mean's derivative with respect to each level of process noise.
        covariance_slopes: That of the covariance. Kept apart, each is small enough to be unrolled.
        speeds: The mean square of each state's slope.
        outliers: How many of each output's last readings were outliers.
        rows: The predictions made so far.
        likelihood: The logarithm of the readings' density, up to a constant.
        copies_starts: 1 if the copy of the states is that of their starts, which have ranges.
        origin: The mean from which it last set out.
    """

    mean: Vector
    factor: Factor
    unseen: Float[Array, "unknowns unknowns"]
    mean_slopes: Float[Array, "levels unknowns"]
    covariance_slopes: tuple[Float[Array, "unknowns unknowns"], ...]
    noise: MeasurementNoise
    process: ProcessNoise
    speeds: Float[Array, " states"]
    outliers: Float[Array, " outputs"]
    rows: Scalar
    likelihood: Scalar
    copies_starts: Scalar
    origin: Vector

    def slopes_along(self, h: Vector) -> Float[Array, "levels unknowns"]:
        """Each of the covariance's derivatives times h."""
        return jnp.stack([(h[:, None] * x).sum(axis=0) for x in self.covariance_slopes])

    def measured(self, h: Vector, error: Scalar, variance: Scalar) -> "FilterState":
        """The update for a reading of h·z, with this prediction error and noise variance."""
        seen = (h[:, None] * self.factor).sum(axis=0)
        total = variance + (seen * seen).sum()
        gain = (self.factor * seen).sum(axis=1) * reciprocal(total)
        pushed = self.slopes_along(h)
        left = pushed - (pushed * h).sum(axis=-1, keepdims=True) * gain
        leads = (self.mean_slopes * h).sum(axis=-1, keepdims=True)
        each = zip(self.covariance_slopes, pushed, left, strict=True)
        evidence = jnp.minimum(divide(error**2, total), OUTLIER) + jnp.log(total + (total == 0))
        return self._replace(
            mean=self.mean + gain * error,
            factor=informed(self.factor, seen, reciprocal(variance)),
            unseen=self.unseen - gain[:, None] * (h[:, None] * self.unseen).sum(axis=0),
            mean_slopes=self.mean_slopes - leads * gain + left * divide(error, total),
            covariance_slopes=tuple(x - gain[:, None] * a - b[:, None] * gain for x, a, b in each),
            likelihood=self.likelihood - evidence / 2,
        )

    def moved(self, x: Array, jacobian: Array) -> "FilterState":
        """Replace the leading entries by x, a function of the unknowns with this Jacobian."""

        def moved(rows: Array) -> Array:
            return jnp.concatenate([product(jacobian, rows), rows[len(x) :]])

        return self._replace(
            mean=self.mean.at[: len(x)].set(x),
            factor=moved(self.factor),
            unseen=moved(self.unseen),
            mean_slopes=moved(self.mean_slopes.T).T,
            covariance_slopes=tuple(moved(moved(x).T) for x in self.covariance_slopes),
        )

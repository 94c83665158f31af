"""Standard errors for an estimator that has none of its own, from least squares run beside it.

The error of an unbiased linear estimate θ̂ is that of least squares, θ*, plus an uncorrelated part.
So its variance is taken as var(θ*) + (θ̂ − θ*)², which also covers a θ̂ that has not converged.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.numerics import divide, root
from ..core.regression import Estimate, Rows
from .bounds import Bounds
from .triangle import Triangle

# An estimate this many standard errors from least squares has not converged.
_STRAYED = 5.0


def with_error_bars(
    theta: Float[Array, " n"],
    reference: Triangle,
    nonlinearity: Callable[[Array], Array] | None,
    noise_scale: Float[Array, "*#n"] | float = 1.0,
    bounds: Bounds | None = None,
) -> tuple[Estimate, Bool[Array, " n"]]:
    """θ̂ with its standard error, and whether the data would let least squares identify it.

    `reference` is least squares on the same rows, whose errors are multiplied by `noise_scale`.
    With a `nonlinearity` G, those rows are w = ψᵀG(θ).
    """
    held, reference = jax.lax.stop_gradient((theta, reference))
    if nonlinearity is not None:
        reference = _linearised(reference, nonlinearity, held)
    best = reference.solve() if bounds is None else jax.lax.stop_gradient(bounds).solved(reference)
    determined = jnp.isfinite(jnp.asarray(best.stderr))
    stderr, distance = jnp.asarray(best.stderr) * noise_scale, jnp.abs(held - best.theta)
    # Digits are counted on what θ adds to the output.
    size = root(divide((reference.energy * best.theta**2).sum(), reference.energy))
    converged = has_converged(distance, stderr, size)
    total = jnp.where(determined, jnp.hypot(stderr, distance), jnp.inf)
    return Estimate(theta, total, jnp.asarray(best.identified) & converged), determined


def has_converged(distance: Array, stderr: Array, size: Array) -> Array:
    """Whether this is near least squares. With no noise, that means to 6 digits (3 in float32)."""
    return distance <= _STRAYED * stderr + jnp.finfo(distance.dtype).eps ** 0.4 * size


def _linearised(
    reference: Triangle, nonlinearity: Callable[[Array], Array], theta: Float[Array, " n"]
) -> Triangle:
    """Linearise the regression in G(θ) about θ̂. Its solution is then a Gauss–Newton step."""
    rows = reference.as_rows()
    slope = (rows.regressor[:, :, None] * jax.jacfwd(nonlinearity)(theta)).sum(axis=1)
    residual = rows.output - (rows.regressor * nonlinearity(theta)).sum(axis=1)
    linear = Rows(slope, residual + (slope * theta).sum(axis=1))
    factor = Triangle.empty(linear).added(linear)
    return dataclasses.replace(reference, pivots=factor.pivots, energy=factor.energy)

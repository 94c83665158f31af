"""Standard errors for an estimator that has none of its own, from least squares run beside it."""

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


def gauged(
    theta: Float[Array, " n"],
    gauge: Triangle,
    nonlinearity: Callable[[Array], Array] | None,
    noise_scale: Float[Array, "*#n"] | float = 1.0,
    bounds: Bounds | None = None,
) -> tuple[Estimate, Bool[Array, " n"]]:
    """θ̂ with its standard error, and whether the data would let least squares identify it.

    The error of an unbiased linear estimate is that of least squares plus an uncorrelated part,
    which is their difference. The same sum stays honest when the estimator has not converged.
    """
    held, gauge = jax.lax.stop_gradient((theta, gauge))
    if nonlinearity is not None:
        gauge = _linearised(gauge, nonlinearity, held)
    best = gauge.solve() if bounds is None else jax.lax.stop_gradient(bounds).solved(gauge)
    determined = jnp.isfinite(jnp.asarray(best.stderr))
    stderr, distance = jnp.asarray(best.stderr) * noise_scale, jnp.abs(held - best.theta)
    # Without noise, converged means to 6 digits (3 in float32) of what θ adds to the output.
    size = root(divide((gauge.energy * best.theta**2).sum(), gauge.energy))
    converged = distance <= _STRAYED * stderr + jnp.finfo(theta.dtype).eps ** 0.4 * size
    total = jnp.where(determined, jnp.hypot(stderr, distance), jnp.inf)
    return Estimate(theta, total, jnp.asarray(best.identified) & converged), determined


def _linearised(
    gauge: Triangle, nonlinearity: Callable[[Array], Array], theta: Float[Array, " n"]
) -> Triangle:
    """The regression in G(θ) as one in θ, whose solution is a Gauss–Newton step from θ̂."""
    rows = gauge.as_rows()
    slope = (rows.regressor[:, :, None] * jax.jacfwd(nonlinearity)(theta)).sum(axis=1)
    residual = rows.output - (rows.regressor * nonlinearity(theta)).sum(axis=1)
    linear = Rows(slope, residual + (slope * theta).sum(axis=1))
    factor = Triangle.empty(linear).added(linear)
    return dataclasses.replace(
        factor, misfit=gauge.misfit, count=gauge.count, sampled=gauge.sampled
    )

"""A compensated estimate with its standard error, and the tests of its assumptions.

The squared error is the variance from noise, plus that from disturbances, plus squared biases.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.numerics import Scalar, divide, root
from ..core.regression import Estimate
from ..information import Bounds, Triangle
from .biases import squared_biases
from .noise import NoiseModel
from .residual import Residual
from .solution import Compensated
from .sums import Sums
from .transfer import Transfer
from .variance import ErrorModel, PerParameter

# Residuals are called disturbed if that gives this many times the variance that all else does.
_MOSTLY_SLOW = 4.0
# The steps of an even clock differ by less than this share.
_EVEN = 0.01


class Reading(NamedTuple):
    """An estimate, with the compensated factor that it solves.

    Attributes:
        undisturbed: the standard errors if there were no disturbance.
        shared: the variance that any estimate from the model's rows must add to that of the noise.
            It is infinite after a gap or on an uneven clock, where no fixed filter whitens them.
        noise: the variance of the outputs' noise, as this many `samples` have shown it.
        hold: what a value of the noise counts for: 1 on samples, or else the seconds it lasts.
        disturbed: the residuals are plainly more than filtered white noise.
        not_at_rest: they contradict `from_rest`.
        moving: θ has lately been seen to change.
    """

    estimate: Estimate
    factor: Triangle
    undisturbed: PerParameter
    shared: PerParameter
    noise: Scalar
    samples: Scalar
    hold: Scalar
    disturbed: Bool[Array, ""]
    not_at_rest: Bool[Array, ""]
    moving: Bool[Array, ""] | None = None


def reading(
    sums: Sums, colour: NoiseModel, solved: Compensated, transfer: Transfer, bounds: Bounds | None
) -> Reading:
    """Solve within the bounds, and work out the standard errors, which have no gradient."""
    known = free = solved.factor
    if bounds is not None:
        free = known.holding(bounds.pinned, bounds.lower)
    solution = free.solution()
    plain, theta = free.estimate(solution, known.misfit), solution.theta
    if bounds is not None:
        theta = jnp.where(bounds.pinned, bounds.lower, theta)

    given = jax.lax.stop_gradient((sums, colour, solved.noise, free, theta))
    sums, colour, all_noise, factor, theta = given
    freedom = factor.count - solution.rank * factor.sampled
    noise = divide(len(transfer.highest) * all_noise, freedom)
    residual = Residual(sums, colour, sums.without_modes(), jnp.append(theta, -1), noise)
    model = ErrorModel.of(residual, factor, all_noise, transfer, freedom / colour.hold)
    (noisy, slow), excited = model.of_parameters()
    bias, start, not_at_rest = squared_biases(model)
    beyond_noise = slow + bias + start

    # Until a step has been seen, nothing is known of the noise.
    determined = jnp.asarray(plain.identified) & excited & (colour.step > 0) & (all_noise >= 0)
    stderr = jnp.where(determined, root(noisy + beyond_noise), jnp.inf)
    estimate = Estimate(plain.theta, stderr, jnp.isfinite(stderr) & ~not_at_rest)
    if bounds is not None:
        confined = bounds.confined(*jax.lax.stop_gradient((estimate, free)))
        # The same θ̂ again, so that a controller that reads only θ̂ does not pay for the errors.
        estimate = jax.lax.stop_gradient(confined)._replace(theta=bounds.solved(known).theta)
    broken = (sums.earlier[0] > 0) | (colour.jitter > _EVEN**2)
    shared = jnp.where(broken, jnp.inf, beyond_noise)
    disturbed = (slow > _MOSTLY_SLOW * (noisy + bias)).any()
    errors = root(noisy + bias), shared, noise, model.samples, colour.hold
    return Reading(estimate, known, *errors, disturbed, not_at_rest)

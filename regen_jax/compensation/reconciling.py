"""What is reported behind a filter: the stages' own estimate, or compensated least squares.

The stages take the filtered noise for white, and for no part of ψ. So their estimate is reported
only with an error that reaches to the compensated one.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.numerics import divide, root, select
from ..core.regression import Estimate
from ..information import Bounds
from ..information.error_bars import with_error_bars
from .errors import Reading

# In standard errors of compensated least squares. Within this, the stages may well know better.
_NEAR = 4.0
# Instruments can be twenty times as sharp, so one chance miss in a study would outweigh all else.
_NEAR_FOR_INSTRUMENTS = 6.0


def reconciled(
    kind: str | None, own: Estimate, reading: Reading, nonlinearity: Any, bounds: Bounds | None
) -> Estimate:
    """Choose between the stages' `own` estimate and the compensated one, and give its error.

    `kind` is what the stages are, as in `AbstractLaw.behind_a_filter`.
    """
    # In continuous time an estimator's errors are for noise that holds for one second.
    unit = root(reading.hold)
    if own.stderr is not None:
        own = own._replace(stderr=unit * jax.lax.stop_gradient(own.stderr))
    if kind == "instruments":
        chosen = _sharper(own, reading)
    elif kind == "least squares":
        chosen = _compensated(own, reading)
    else:
        chosen = _gauged(own, reading, nonlinearity, bounds)
    return chosen._replace(stderr=jax.lax.stop_gradient(jnp.asarray(chosen.stderr) / unit))


def _sharper(own: Estimate, reading: Reading) -> Estimate:
    """Give the instruments' estimate if it agrees with the compensated one and has less error."""
    best = reading.estimate
    own = own._replace(stderr=jnp.sqrt(jnp.asarray(own.stderr) ** 2 + reading.shared))
    # On the whole, by the product of the errors.
    sharper = jnp.log(divide(jnp.asarray(own.stderr), jnp.asarray(best.stderr))).sum() <= 0
    known = jnp.asarray(best.identified).all()
    return select(known & sharper & _is_near(own, best, _NEAR_FOR_INSTRUMENTS), own, best)


def _compensated(own: Estimate, reading: Reading) -> Estimate:
    """Give the compensated estimate, or plain least squares while θ is changing."""
    best = reading.estimate
    if reading.moving is None:
        return best
    # The stages follow a change more closely, and remember what they knew before it.
    theirs = (reading.moving & _is_near(own, best, _NEAR)) | ~jnp.asarray(best.identified)
    theta = jnp.where(theirs, own.theta, best.theta)
    distance = theta - best.theta
    return Estimate(theta, jnp.hypot(jnp.asarray(best.stderr), distance), best.identified)


def _is_near(own: Estimate, best: Estimate, errors: float) -> jax.Array:
    return (jnp.abs(own.theta - best.theta) <= errors * jnp.asarray(best.stderr)).all()


def _gauged(own: Estimate, reading: Reading, nonlinearity: Any, bounds: Bounds | None) -> Estimate:
    """Keep the stages' θ̂, with an error that reaches to the compensated estimate."""
    factor, stderr = reading.factor, jnp.asarray(reading.estimate.stderr)
    known = jnp.asarray(reading.estimate.identified)
    white = factor.solve() if bounds is None or nonlinearity else bounds.solved(factor)
    widening = jnp.where(jnp.isfinite(stderr), divide(stderr, jnp.asarray(white.stderr)), 1)
    if nonlinearity is not None:  # a column does not belong to one parameter
        widening, known = widening.max(), known.all()
    estimate = with_error_bars(own.theta, factor, nonlinearity, widening, bounds)[0]
    return estimate._replace(identified=known & jnp.asarray(estimate.identified))

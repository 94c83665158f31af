"""What is reported behind a filter: the stages' own estimate, or compensated least squares.

The stages take the filtered noise for white, and for no part of ψ. So their estimate is reported
only with an error that reaches to the compensated one.
"""

from typing import Any

import jax
import jax.numpy as jnp

from . import confinement
from .compensation import Reading
from .core.numerics import divide, root, select
from .core.regression import Estimate
from .information import Bounds
from .information.gauge import gauged
from .laws import Adaptive, InstrumentalVariables, LeastSquares

# In standard errors of compensated least squares. Within this, the stages may well know better.
_NEAR = 4.0
# Instruments can be twenty times as sharp, so one chance miss in a study would outweigh all else.
_NEAR_FOR_INSTRUMENTS = 6.0


def reconciled(
    stages: tuple[Any, Any, Any], own: Estimate, reading: Reading, bounds: Bounds | None
) -> Estimate:
    """`stages` are the DREM stage, the generator and the law, and `own` is their estimate."""
    # In continuous time an estimator's errors are for noise that holds for one second.
    unit = root(reading.hold)
    if own.stderr is not None:
        own = own._replace(stderr=unit * jax.lax.stop_gradient(own.stderr))
    chosen = _chosen(stages, own, reading, bounds)
    return chosen._replace(stderr=jax.lax.stop_gradient(jnp.asarray(chosen.stderr) / unit))


def _chosen(
    stages: tuple[Any, Any, Any], own: Estimate, reading: Reading, bounds: Bounds | None
) -> Estimate:
    (drem, generator, law), best = stages, reading.estimate
    kind = type(law) if drem is generator is None else None
    if kind is InstrumentalVariables:
        own = own._replace(stderr=jnp.sqrt(jnp.asarray(own.stderr) ** 2 + reading.shared))
        # On the whole, by the product of the errors.
        sharper = jnp.log(divide(jnp.asarray(own.stderr), jnp.asarray(best.stderr))).sum() <= 0
        known = jnp.asarray(best.identified).all()
        return select(known & sharper & _is_near(own, best, _NEAR_FOR_INSTRUMENTS), own, best)
    if not (kind in (LeastSquares, Adaptive) or confinement.is_robust(*stages)):
        return _gauged(own, reading, law.nonlinearity, bounds)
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
    factor, stderr = reading.factor, jnp.asarray(reading.estimate.stderr)
    known = jnp.asarray(reading.estimate.identified)
    white = factor.solve() if bounds is None or nonlinearity else bounds.solved(factor)
    widening = jnp.where(jnp.isfinite(stderr), divide(stderr, jnp.asarray(white.stderr)), 1)
    if nonlinearity is not None:  # a column does not belong to one parameter
        widening, known = widening.max(), known.all()
    estimate = gauged(own.theta, factor, nonlinearity, widening, bounds)[0]
    return estimate._replace(identified=known & jnp.asarray(estimate.identified))

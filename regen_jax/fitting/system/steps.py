"""Carrying a state and its derivatives from one row to the next, in steps of a chosen accuracy.

A *path* is a matrix. Its first row is the state x, and each other row is the derivative of x with
respect to one unknown. The same Runge–Kutta step takes them all, so the derivatives are exactly
those of the simulated state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.numerics import Scalar

Path = Float[Array, "1+unknowns states"]
Field = Callable[[Scalar, Path], Path]
Norm = Callable[[Path, Path], Scalar]
"""From a change and the path that it is made to, to its size in units of the tolerance."""
Step = Callable[[Field, Scalar, Scalar, Path, Norm], tuple[Path, Path]]
"""From a field, a time, a step's length and a path, to the new path and its estimated error."""

# Dormand and Prince's pair of orders 5 and 4. Written out, it is ten times as fast in C as
# diffrax's loop over the stages.
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.8, 0.1, 5.0
_SHORTEST = 1e-15  # of the time between two rows; a shorter step no longer moves the clock


class Motion(NamedTuple):
    """What passes from row to row.

    Attributes:
        length: That of the next step to try.
        low: The least value of each state so far. With `high`, it gives the scale of its errors.
        steps: How many have been tried.
        strain: The greatest share so far of the steps allowed by then.
    """

    path: Path
    length: Scalar
    low: Float[Array, " states"]
    high: Float[Array, " states"]
    steps: Scalar
    strain: Scalar


def explicit_step(field: Field, t: Scalar, h: Scalar, path: Path, _: Norm) -> tuple[Path, Path]:
    slopes: list[Path] = []

    def change(weights: tuple[float, ...]) -> Path:
        first, *others = (w * slope for w, slope in zip(weights, slopes, strict=True) if w)
        return h * sum(others, first)

    end = path
    for weights in _STAGES:
        end = path + change(weights) if weights else path
        slopes.append(field(t + sum(weights) * h, end))
    return end, change(_ERROR)


def advanced(
    step: Step,
    field: Field,
    motion: Motion,
    duration: Scalar,
    tolerance: Scalar,
    floor: Float[Array, " states"],
    most_steps: Scalar,
) -> Motion:
    """The motion after `duration`, or NaN if it diverges or has used `most_steps` by then.

    The field's time counts from the start. An error is judged against the range that the state has
    covered, so that neither its unit nor its offset matters, and at least against `floor`.
    """

    def goes_on(carry: tuple[Scalar, Motion]) -> Array:
        t, now = carry
        return (t < duration) & (now.steps < most_steps) & (now.length > _SHORTEST * duration)

    def attempt(carry: tuple[Scalar, Motion]) -> tuple[Scalar, Motion]:
        t, now = carry

        def norm(change: Path, path: Path) -> Scalar:
            x = path[0]
            scale = jnp.maximum(now.high, x) - jnp.minimum(now.low, x) + 1e-4 * abs(x) + floor
            # The derivatives need few digits, but must stay stable while the state is at rest.
            others = abs(change[1:]).sum(axis=0) / (scale + abs(path[1:]).sum(axis=0))
            return (abs(change[0]) / (scale * tolerance) + others / jnp.sqrt(tolerance)).sum()

        is_last = now.length >= duration - t
        h = jnp.where(is_last, duration - t, now.length)
        path, error = step(field, t, h, now.path, norm)
        size = norm(error, path)
        # The fourth root is cheaper than the fifth, and nearly the same.
        growth = jnp.minimum(_SAFETY / jnp.sqrt(jnp.sqrt(size)), _MOST_GROWTH)
        length = h * jnp.where(growth > _LEAST_GROWTH, growth, _LEAST_GROWTH)  # also for NaN
        accepted = size <= 1
        length = jnp.where(accepted & is_last, jnp.maximum(length, now.length), length)
        path = jnp.where(accepted, path, now.path)
        low, high = jnp.minimum(now.low, path[0]), jnp.maximum(now.high, path[0])
        t = jnp.where(accepted, jnp.where(is_last, duration, t + h), t)
        return t, Motion(path, length, low, high, now.steps + 1, now.strain)

    t, motion = jax.lax.while_loop(goes_on, attempt, (jnp.zeros(()), motion))
    failed = t < duration
    return motion._replace(
        path=jnp.where(failed, jnp.nan, motion.path),
        length=jnp.where(failed, 0, motion.length),
        strain=jnp.maximum(motion.strain, motion.steps / most_steps),
    )

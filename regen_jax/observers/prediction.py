"""A system's states one interval later, and their derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.numerics import Scalar, matrix_product
from ..core.runge_kutta import rk4_step
from .inputs import Interval
from .model import AbstractSystemModel
from .unknowns import Unknowns, Vector

# A Runge–Kutta step is this short, over the fastest mode's time constant, for an error of 1e-4.
# Where that takes too many, the mode has died out within the interval, and need only be stable.
_ACCURATE, _MOST_ACCURATE_STEPS, _STABLE = 0.35, 64, 2.0
MOST_STEPS = 4096


def predicted(
    unknowns: Unknowns, z: Vector, interval: Interval
) -> tuple[Float[Array, " states"], Float[Array, "states unknowns"]]:
    """The states at the end of the interval, and their Jacobian with respect to z at its start."""

    def with_jacobian(model: AbstractSystemModel, z: Vector, interval: Interval) -> Any:
        own = Unknowns(model, unknowns.coloured, unknowns.copies > 0, {})
        return jax.jacfwd(lambda z: (_integrated(own, z, interval),) * 2, has_aux=True)(z)[::-1]

    return _with_reverse_mode(with_jacobian)(unknowns.model, z, interval)


def _integrated(unknowns: Unknowns, z: Vector, interval: Interval) -> Float[Array, " states"]:
    model, theta, lag = unknowns.model, unknowns.theta(z), unknowns.lag(z)

    @jax.jit
    def slope(x: Array, share: Scalar) -> Array:
        t, inputs = interval.start + share * interval.length, interval.inputs(lag, share)
        return interval.length * jnp.stack(model.form.slopes(model.values(t, x, inputs, theta)))

    x, zero = z[: unknowns.states], jnp.zeros((), z.dtype)
    steps = _steps_for(jax.lax.stop_gradient(jax.jacfwd(slope)(x, zero)))

    def step(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        count, x = carried
        shares = tuple((count.astype(z.dtype) + part) / steps for part in (0.0, 0.5, 1.0))
        return count + 1, rk4_step(slope, 1 / steps, x, shares)[0]

    def goes_on(carried: tuple[Array, Array]) -> Array:
        return (carried[0] < steps) & (carried[0] < MOST_STEPS)

    x = jax.lax.while_loop(goes_on, step, (jnp.int32(0), x))[1]
    return jnp.where(steps <= MOST_STEPS, x, jnp.nan)


def _steps_for(jacobian: Float[Array, "states states"]) -> Scalar:
    """How many steps the interval needs. No change of the states' units alters these traces."""
    sizes = abs(jacobian)
    cubed = (matrix_product(sizes, sizes) * sizes.T).sum() if len(sizes) > 2 else 0.0
    rate = jnp.sqrt((sizes * sizes.T).sum())
    rate = jax.lax.cond(cubed > rate**3, lambda: jnp.cbrt(cubed + 0 * rate), lambda: rate)
    steps = jnp.maximum(jnp.clip(rate / _ACCURATE, 1, _MOST_ACCURATE_STEPS), rate / _STABLE)
    return jnp.where(steps <= MOST_STEPS, jnp.ceil(steps), jnp.nan)


def _with_reverse_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate through the whole Jacobian, since a while loop allows only forward mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        flat, unravel = ravel_pytree(primals)
        jacobian, result = jax.jacfwd(lambda x: (function(*unravel(x)),) * 2, has_aux=True)(flat)
        change = ravel_pytree(tangents)[0]
        return result, jax.tree.map(lambda slopes: (slopes * change).sum(-1), jacobian)

    return wrapped

"""The reference study without noise, by general ODE libraries."""

from types import ModuleType
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

_START = (1.0, 0.0, 0.0, 0.0, 0.0)


def _field(xp: ModuleType, t: Any, x: Any, size: Any, rate: Any, truth: Any) -> Any:
    delta = size * xp.exp(-rate * t)
    phi11, phi21, xi1, y2, theta = x
    energy = (phi11**2 + phi21**2) / 2 - 0.4
    return xp.array(
        [
            -delta * phi21,
            delta * phi11 - energy * phi21,
            delta * y2,
            delta * (truth - xi1) - energy * y2,
            2 * phi21 * (y2 - phi21 * theta),
        ]
    )


@jax.jit
@jax.vmap
def plain_diffrax(size: jax.Array, rate: jax.Array, truth: jax.Array) -> jax.Array:
    term = diffrax.ODETerm(lambda t, x, _: _field(jnp, t, x, size, rate, truth))
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 30.0, 0.01, jnp.array(_START))
    return solution.ys[0, 4]


def scipy_loop(*draws: np.ndarray) -> np.ndarray:
    def one(*args: float) -> float:
        def field(t: float, x: np.ndarray) -> np.ndarray:
            return _field(np, t, x, *args)

        return solve_ivp(field, (0, 30), _START, "DOP853", rtol=1e-10, atol=1e-12).y[4, -1]

    return np.array([one(*draw) for draw in zip(*draws, strict=True)])

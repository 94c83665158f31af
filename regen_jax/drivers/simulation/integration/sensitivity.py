"""The Cramér–Rao bound of a plant in open loop, from the sensitivities of its measurements.

With S = ∂x/∂θ, S' = (∂f/∂x)S + ∂f/∂θ. A measurement y with white noise of standard deviation σ,
held for h seconds, gives the information ∫(∂y/∂θ)ᵀ(∂y/∂θ)/(σ²h). Unless the model starts from rest,
x(0) is among the unknowns too. The input is taken as known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....core.numerics import Scalar, divide, root
from ....equations import Equation
from ....information import Gram
from .plant_source import Input, PlantSource, PlantState, entries


class Sensitivity(NamedTuple):
    """The unknowns are θ, and then x(0) if it is not known.

    Attributes:
        columns: the state's slope in each unknown.
        information: Fisher's.
        exact: the squared slopes of the measurements that have no noise.
    """

    columns: Float[Array, "unknowns *states"]
    information: Float[Array, "unknowns unknowns"]
    exact: Scalar


def has_bound(source: PlantSource) -> bool:
    return source.plant.controller is None and not source.theta_varies


def started(x: PlantState, theta: Array, model: Equation) -> Sensitivity:
    unknowns = theta.size + (0 if model.from_rest else x.size)
    columns = jnp.eye(unknowns, x.size, -theta.size, x.dtype).reshape(unknowns, *x.shape)
    return Sensitivity(columns, jnp.zeros((unknowns, unknowns), x.dtype), jnp.zeros((), x.dtype))


def slopes(
    source: PlantSource,
    model: Equation,
    t: Scalar,
    x: PlantState,
    u: Input,
    theta: Array,
    state: Sensitivity,
) -> Sensitivity:
    def functions(x: PlantState, theta: Array) -> tuple[PlantState, dict[str, Scalar]]:
        return source.slope(t, x, u, theta), entries(source.exact(t, x))

    units = jnp.eye(len(state.columns), theta.size, dtype=x.dtype).reshape(-1, *theta.shape)
    rates, seen = jax.vmap(lambda *way: jax.jvp(functions, (x, theta), way)[1])(
        state.columns, units
    )
    information, exact = jnp.zeros_like(state.information), jnp.zeros_like(state.exact)
    densities = _densities(source, t, x)
    for name in (name for name in model.signals if name in seen):
        slope, density = seen[name], densities[name]
        information += slope[:, None] * slope * divide(jnp.ones_like(density), density)
        exact += jnp.where(density == 0, (slope**2).sum(), 0)
    return Sensitivity(rates, information, exact)


def _densities(source: PlantSource, t: Scalar, x: PlantState) -> dict[str, Scalar]:
    """σ²h of each measurement, or NaN if its noise is not white."""

    def density(name: str, like: Array) -> Array:
        if (noise := source.plant.noise.get(name)) is None:
            return jnp.zeros_like(like)
        std, hold = noise.white_part or (jnp.nan, 1.0)
        return jnp.zeros_like(like) + jnp.squeeze(std) ** 2 * hold

    return entries({name: density(name, like) for name, like in source.exact(t, x).items()})


def cramer_rao_bound(state: Sensitivity, parameters: int) -> Float[Array, " q"]:
    """It is 0 with no noise at all, and NaN if only some of the measurements have any."""
    information = state.information
    zero = jnp.zeros_like(state.exact)
    variances = Gram(information, information[0] * 0, zero, zero).variances()[:parameters]
    known = jnp.isfinite(variances)
    bound = jnp.where(known, root(jnp.where(known, variances, 0)), jnp.inf)
    noiseless = jnp.where((information == 0).all(), zero, jnp.nan)
    bound = jnp.where(state.exact > 0, noiseless, bound)
    return jnp.where(jnp.isfinite(information).all(), bound, jnp.nan)

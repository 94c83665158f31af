"""The Cramér–Rao bound of a plant in open loop, from the sensitivities of its measurements.

With S = ∂x/∂θ, S' = (∂f/∂x)S + ∂f/∂θ. A measurement y with white noise of standard deviation σ,
held for h seconds, gives the information ∫(∂y/∂θ)ᵀ(∂y/∂θ)/(σ²h). The starts that the model does not
know are among the unknowns too. That takes all that drives the plant as known, and f and y as
continuous in x. Where either fails, the bound is NaN.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ....core.model import AbstractModel
from ....core.numerics import Scalar, divide, reciprocal, root, zeros_like
from ....information import Gram
from ....signals import AbstractSignal, Product, Sum
from ....systems.plant import entries
from ...dependence import Dependence, dependence, strongest
from .plant_source import Input, Measured, PlantSource, PlantState

# A function has jumped if its slopes leave this share of its largest change in a step unexplained.
_JUMPED = 0.1


class Sensitivity(NamedTuple):
    """The integrals for the bound. The unknowns are θ, and then the starts that are not known.

    Attributes:
        columns: the state's slope in each unknown.
        information: Fisher's.
        exact: the squared slopes of the measurements that have no noise.
        changes: only if f or y branches on x: for each of their entries, the largest change in a
            step that its slopes do not explain, and the largest change.
    """

    columns: Float[Array, "unknowns *states"]
    information: Float[Array, "unknowns unknowns"]
    exact: Scalar
    changes: Float[Array, "2 entries"] | None


def has_bound(source: PlantSource, model: AbstractModel) -> bool:
    """Whether the loop is open, θ is constant, and the model knows all that drives the plant."""
    plant = source.plant
    if plant.controller is not None or source.theta_varies or model.wanders:
        return False
    t, x = jnp.zeros((), plant.initial.dtype), plant.initial
    u, theta = _input_and_theta(source, t)
    if plant.states is not None and not set(model.states) <= set(plant.states):
        return False
    # A plant that does not name its states must have the model's, and all of them unknown.
    unnamed = plant.states is None and model.states
    if unnamed and (x.size != len(model.states) or _known_starts(source, model, t, theta)):
        return False
    if strongest(lambda t: _functions(source, model, t, x, u, theta), t) is Dependence.RANDOM:
        return False
    # A random input that the model does not see is a disturbance.
    exact, driving = source.exact(t, x, u, theta), plant.measured_inputs(u)
    seen = exact.keys().isdisjoint(driving) and len(_modelled(model, driving)) >= u.size
    if not seen and strongest(lambda t: _input_and_theta(source, t), t) is Dependence.RANDOM:
        return False
    # A measurement that follows neither x nor θ is an input, and noise on it leaves it unknown.
    follows = dependence(lambda shift: source.exact(t, x + shift, u, theta + shift), t)
    inputs = {name: value for name, value in (driving | exact).items() if not follows.get(name)}
    return not _modelled(model, {name: inputs[name] for name in plant.noise if name in inputs})


def started(source: PlantSource, model: AbstractModel, t: Scalar) -> Sensitivity:
    x, (u, theta) = source.plant.initial, _input_and_theta(source, t)
    names = source.plant.states or [None] * x.size
    known = _known_starts(source, model, t, theta)

    def start(theta: Array) -> Array:
        found = _known_starts(source, model, t, theta)
        return jnp.array([found.get(name, 0) for name in names], x.dtype)

    free = np.eye(x.size, dtype=x.dtype)[[not (model.from_rest or x in known) for x in names]]
    by_theta = jnp.zeros((theta.size, x.size), x.dtype)
    by_theta = jax.jacfwd(start)(theta.ravel()).T if known and theta.size else by_theta
    unknowns = theta.size + len(free)
    columns = jnp.concatenate([by_theta, free]).reshape(unknowns, *x.shape)
    changes = None
    if strongest(lambda x: _functions(source, model, t, x, u, theta), x) >= Dependence.BRANCHING:
        outputs = _modelled(model, source.exact(t, x, u, theta))
        changes = jnp.zeros((2, x.size + len(outputs)), x.dtype)
    information = jnp.zeros((unknowns, unknowns), x.dtype)
    return Sensitivity(columns, information, jnp.zeros((), x.dtype), changes)


def slopes(
    source: PlantSource,
    model: AbstractModel,
    t: Scalar,
    x: PlantState,
    u: Input,
    theta: Array,
    state: Sensitivity,
) -> Sensitivity:
    """Give the time derivative of the sensitivities and of Fisher's information."""

    def functions(x: PlantState, theta: Array) -> tuple[PlantState, Measured]:
        return _functions(source, model, t, x, u, theta)

    rates, seen = _by_unknown(functions, x, theta, state)
    information, exact = jnp.zeros_like(state.information), jnp.zeros_like(state.exact)
    densities = _densities(source, t, source.exact(t, x, u, theta))
    for name, slope in seen.items():
        information += slope[:, None] * slope * reciprocal(densities[name])
        exact += jnp.where(densities[name] == 0, (slope**2).sum(), 0)
    return Sensitivity(rates, information, exact, zeros_like(state.changes))


def _by_unknown(
    function: Callable[[PlantState, Array], Any], x: PlantState, theta: Array, state: Sensitivity
) -> Any:
    """Differentiate a function of x and θ in each unknown, along a new first axis."""
    count = len(state.columns)
    units = jnp.eye(count, theta.size, dtype=x.dtype).reshape(count, *theta.shape)
    return jax.vmap(lambda *way: jax.jvp(function, (x, theta), way)[1])(state.columns, units)


def after_step(
    source: PlantSource,
    model: AbstractModel,
    t: Scalar,
    start: PlantState,
    end: PlantState,
    state: Sensitivity,
) -> Sensitivity:
    """Look for a jump in f or y between two states, as dry friction has. No slope shows one."""
    if state.changes is None:
        return state
    u, theta = _input_and_theta(source, t)

    def functions(x: PlantState) -> Array:
        return ravel_pytree(_functions(source, model, t, x, u, theta))[0]

    (first, early), (last, late) = (jax.jvp(functions, (x,), (end - start,)) for x in (start, end))
    # Across a mere corner, the change lies between what the slopes at the two ends would give.
    unexplained = jnp.abs(last - first - (early + late) / 2) - jnp.abs(late - early) / 2
    changes = jnp.fmax(state.changes, jnp.stack([unexplained, jnp.abs(last - first)]))
    return state._replace(changes=jax.lax.stop_gradient(changes))


def cramer_rao_bound(state: Sensitivity, parameters: int) -> Float[Array, " q"]:
    """Give each parameter's bound: 0 with no noise, and NaN if only some signals have it."""
    if not parameters:
        return jnp.zeros(0, state.exact.dtype)
    return _where_valid(state, _as_gram(state).variances()[:parameters])


def observed_bounds(
    source: PlantSource, t: Scalar, x: PlantState, state: Sensitivity, names: Iterable[str]
) -> dict[str, Scalar]:
    """Give the bound of each of the plant's own values at t.

    For one with the slopes g in the unknowns, the variance is gᵀF⁻¹g. With Fisher's F = UᵀDU and
    Uᵀz = g, that is Σz²/D. It is infinite if the value moves with what no sensor sees.
    """
    (u, theta), names = _input_and_theta(source, t), list(names)

    def values(x: PlantState, theta: Array) -> Array:
        found = source.plant.truths(t, x, u, theta)
        return jnp.array([found[name] for name in names], t.dtype)

    rest = _by_unknown(values, x, theta, state)
    size, variances = jnp.abs(rest), jnp.zeros(len(names), t.dtype)
    for energy, slopes in _as_gram(state).factored().pivots if len(rest) else ():
        unseen = (energy == 0) & (jnp.abs(rest[0]) > jnp.finfo(t.dtype).eps ** 0.5 * size[0])
        variances += jnp.where(unseen, jnp.inf, divide(rest[0] ** 2, energy))
        rest, size = (
            rest[1:] - slopes[:-1, None] * rest[0],
            size[1:] + jnp.abs(slopes[:-1, None]) * size[0],
        )
    return dict(zip(names, jax.lax.stop_gradient(_where_valid(state, variances)), strict=True))


def _as_gram(state: Sensitivity) -> Gram:
    zero = jnp.zeros_like(state.exact)
    return Gram(state.information, state.information[0] * 0, zero, zero)


def _where_valid(state: Sensitivity, variances: Array) -> Array:
    """The roots of these variances, unless the run has broken the bound's assumptions."""
    information, zero = state.information, jnp.zeros_like(state.exact)
    known = jnp.isfinite(variances)
    bound = jnp.where(known, root(jnp.where(known, variances, 0)), jnp.inf)
    if state.changes is not None:
        bound = jnp.where((state.changes[0] > _JUMPED * state.changes[1]).any(), jnp.nan, bound)
    noiseless = jnp.where((information == 0).all(), zero, jnp.nan)
    bound = jnp.where(state.exact > 0, noiseless, bound)
    return jnp.where(jnp.isfinite(information).all(), bound, jnp.nan)


def _input_and_theta(source: PlantSource, t: Scalar) -> tuple[Input, Array]:
    u, theta = source.values(t)[:2]
    return jnp.zeros_like(t) if u is None else u, theta


def _known_starts(source: PlantSource, model: AbstractModel, t: Scalar, theta: Array) -> Measured:
    if not model.states:
        return {}
    first = source.measured(
        t, source.plant.initial, _input_and_theta(source, t)[0], source.values(t)
    )
    return model.known_starts(theta.ravel(), model.sample(entries(first)))


def _functions(
    source: PlantSource, model: AbstractModel, t: Scalar, x: PlantState, u: Input, theta: Array
) -> tuple[PlantState, Measured]:
    """Give the plant's slope f, and those of its measurements that the model uses."""
    return source.slope(t, x, u, theta), _modelled(model, source.exact(t, x, u, theta))


def _modelled(model: AbstractModel, measured: Measured) -> Measured:
    return {name: value for name, value in entries(measured).items() if name in model.signals}


def _densities(source: PlantSource, t: Scalar, exact: Measured) -> dict[str, Scalar]:
    """σ²h of each measurement, or NaN if its noise is not white."""

    def density(name: str, like: Array) -> Array:
        if (noise := source.plant.noise.get(name)) is None:
            return jnp.zeros_like(like)
        if noise.white_part is None or _has_other_noise(noise, t):
            return jnp.full_like(like, jnp.nan)
        std, hold = noise.white_part
        return jnp.zeros_like(like) + jnp.squeeze(std) ** 2 * hold

    return entries({name: density(name, like) for name, like in exact.items()})


def _has_other_noise(noise: AbstractSignal, t: Scalar) -> bool:
    """Whether a sum holds a record or a random function, which its `white_part` leaves out."""
    if isinstance(noise, Sum | Product):
        return any(_has_other_noise(part, t) for part in noise.parts)
    return noise.white_part is None and strongest(noise.at, t) is Dependence.RANDOM

"""DREM that loses no information and does not care about units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, root
from ..core.regression import Rows, Scalars
from ..core.stage import AbstractStage, Rate
from ..information import Centred, RunningSolution, Triangle
from ..information.givens import significant, sweep
from ..information.pivots import Pivot, empty_pivots


class Eliminators(NamedTuple):
    """For each parameter, a factor of all the other columns. Every leaf's last axis has length q.

    Attributes:
        excited: 1 once the parameter's own column has had something that the others lack.
        latest: the scalar regressions that the last sample gave.
    """

    pivots: tuple[Pivot, ...]
    energy: Float[Array, " q"]
    excited: Float[Array, " q"]
    latest: Scalars


State = Eliminators | Centred | RunningSolution | None


class Elimination(AbstractStage):
    """The DREM stage of the preset `robust`, which loses no information and needs no tuning.

    For each parameter, regress all the other columns out of its column and out of w.

    This is DREM on the running Gram matrix with the parameter's own row replaced by the present ψᵀ.
    Mixing then gives yᵢ = Δᵢθᵢ, scaled so that white noise in w stays white and keeps its variance:
    the generator sees each parameter just as it would see a scalar problem.

    In continuous time Δᵢ is singular where excitation starts. There the stage integrates the Gram
    matrix instead, whose Schur complements are ∫Δᵢ² and ∫Δᵢyᵢ, and gives the regression that
    `LeastSquaresGenerator` would have made of those. A scalar regression passes through.

    On samples the q eliminations cost O(q³) a row. So from seven parameters on, `robust` gets that
    same regression from one QR factor, in O(q²).
    """

    def init(self, regression: Rows) -> State:
        return None if regression.is_scalar else Centred.empty(regression)

    def init_sampled(self, regression: Rows) -> State:
        if regression.is_scalar:
            return None
        q, dtype = regression.parameters, regression.output.dtype
        one = tuple(empty_pivots(q - 1, q + 1, dtype))
        pivots = jax.tree.map(lambda x: jnp.stack([x] * q, axis=-1), one)
        zeros = jnp.zeros(q, dtype)
        return Eliminators(pivots, zeros, zeros, Scalars(zeros, zeros, zeros, zeros))

    def vector_field(self, t: Scalar, state: State, regression: Rows) -> Centred | None:
        return state.rate(regression) if isinstance(state, Centred) else None

    def between_steps(self, t: Scalar, state: State, regression: Rows) -> State:
        return state.recentred() if isinstance(state, Centred) else state

    def step(self, t: Scalar, dt: Scalar, state: State, regression: Rows) -> State:
        if isinstance(state, RunningSolution):
            return state.added(regression, lasting=True)
        if not isinstance(state, Eliminators):
            return None if state is None else state.added(regression, dt)
        if regression.output.size == 1:
            return _eliminate(state, regression.augmented[0])[0]
        state, each = jax.lax.scan(_eliminate, state, regression.augmented)
        return state._replace(latest=_merged(each))

    def fastest_rate(self, t: Scalar, state: State, regression: Rows) -> Rate:
        return 0.0

    def output(self, t: Scalar, state: State, regression: Rows) -> Scalars:
        if state is None:
            return regression.as_scalars()
        return state.latest if isinstance(state, Eliminators) else Scalars.solved(state.solve())


def shared_factor(state: State, generator: Any) -> Triangle:
    """Assemble the factor of all the rows from the states of this stage and its generator.

    `generator` is the state of the `LeastSquaresGenerator` that follows, which has the last pivot.
    """
    if isinstance(state, Centred):
        return state.factored()
    if isinstance(state, RunningSolution):
        return state.factor
    last = jax.tree.map(lambda x: x[-1], generator)
    if isinstance(last, Centred):
        return last.factored()
    pivot = Pivot(last.energy, last.y2[None])
    if state is None:
        return Triangle((pivot,), last.energy[None], last.misfit, last.rows)
    # The last parameter's eliminator has the other columns in their own order.
    others = jax.tree.map(lambda x: x[..., -1], state.pivots)
    rank = jnp.stack([one.energy > 0 for one in others]).sum(dtype=last.rows.dtype)
    return Triangle((*others, pivot), state.energy, last.misfit, last.rows + rank)


def _rotations(x: Float[Array, " q"]) -> Float[Array, "q q"]:
    """Column i is x, rolled so that xᵢ comes last."""
    twice = jnp.concatenate([x, x])
    return jnp.stack([twice[i + 1 : i + 1 + x.size] for i in range(x.size)])


def _eliminate(state: Eliminators, row: Float[Array, " q+1"]) -> tuple[Eliminators, Scalars]:
    psi = row[:-1]
    energy = state.energy + psi**2
    rows = jnp.concatenate([_rotations(psi), jnp.full_like(psi, row[-1])[None]])
    pivots, swept = jax.vmap(sweep, in_axes=-1, out_axes=-1)(state.pivots, rows, _rotations(energy))
    delta = significant(swept.rest[0], swept.weight, state.excited, energy)
    scale = root(swept.weight)
    counted = ((swept.weight > 0) & (row != 0).any()).astype(row.dtype)
    latest = Scalars(scale * delta, scale * swept.rest[1], counted, jnp.zeros_like(counted))
    excited = jnp.where(latest.regressor != 0, 1, state.excited)
    return Eliminators(tuple(pivots), energy, excited, latest), latest


def _merged(each: Scalars) -> Scalars:
    """The regressions of several outputs as one, which has the same sums of squares."""
    delta = root((each.regressor**2).sum(axis=0))
    y = divide((each.regressor * each.output).sum(axis=0), delta)
    misfit = ((each.output - each.regressor * divide(y, delta)) ** 2).sum(axis=0)
    return Scalars(delta, y, jnp.asarray(each.count).sum(axis=0), misfit)

"""The generator with the free signals that make Y₂/Φ₂₁ as accurate as it can be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, advance, divide, root
from ..core.regression import Estimate, Regression, Rows, Scalars
from ..core.stage import AbstractStage, Rate
from ..information import Centred


class Average(NamedTuple):
    """E = ΣΔ² and Y₂, for Φ₂₁ = 1, with the squared residuals and the number of rows."""

    energy: Float[Array, " q"]
    y2: Float[Array, " q"]
    misfit: Float[Array, " q"]
    rows: Float[Array, " q"]


# In continuous time, each parameter has its own Φ₂₁ = ∫Δ² and Y₂ = ∫Δy, stacked in one `Centred`.
State = Centred | Average | None


class LeastSquaresGenerator(AbstractStage):
    """The generator of the preset `robust`. It has no knobs, and no unit matters to it.

        u₁ = 0,    u₂ = Δ/E,    u₃ = −Δ²/E,    where E = ∫Δ²

    Φ₂₁ goes to 1 at the first excitation and stays there, and Y₂ is then the least-squares
    estimate. Each sample takes one exact step of these equations. In continuous time they are
    singular at E = 0, so the state is E times theirs, which is the choice u₂ = Δ, u₃ = 0.
    """

    def init(self, regression: Regression) -> State:
        given = regression.as_scalars()
        return jax.vmap(Centred.empty)(_each(given)) if given.estimate is None else None

    def init_sampled(self, regression: Regression) -> State:
        zeros = jnp.zeros_like(regression.as_scalars().output)
        return Average(zeros, zeros, zeros, zeros)

    def vector_field(self, t: Scalar, state: State, regression: Regression) -> Centred | None:
        if not isinstance(state, Centred):
            return None
        return jax.vmap(Centred.rate)(state, _each(regression.as_scalars()))

    def between_steps(self, t: Scalar, state: State, regression: Regression) -> State:
        return jax.vmap(Centred.recentred)(state) if isinstance(state, Centred) else state

    def step(self, t: Scalar, dt: Scalar, state: State, regression: Regression) -> State:
        if not isinstance(state, Average):
            return advance(state, dt, self.vector_field(t, state, regression))
        given = regression.as_scalars()
        delta, y = given.regressor, given.output
        energy = state.energy + delta**2
        u2, kept = divide(delta, energy), jnp.where(energy == 0, 1, divide(state.energy, energy))
        residual = y - delta * state.y2
        y2 = jnp.where(kept < 0.5, kept * state.y2 + u2 * y, state.y2 + u2 * residual)
        misfit = kept * residual**2 + (0 if given.misfit is None else given.misfit)
        rows = (delta != 0) | (y != 0) if given.count is None else given.count
        return Average(energy, y2, state.misfit + misfit, state.rows + rows)

    def fastest_rate(self, t: Scalar, state: State, regression: Regression) -> Rate:
        return 0.0

    def output(self, t: Scalar, state: State, regression: Regression) -> Scalars:
        if state is None:
            return regression.as_scalars()
        if isinstance(state, Centred):
            return Scalars.solved(jax.tree.map(jnp.ravel, jax.vmap(Centred.solve)(state)))
        energy, y2, misfit, freedom = state.energy, state.y2, state.misfit, state.rows - 1
        identified = (energy > 0) & (freedom > 0)
        stderr = jnp.where(identified, root(divide(misfit, freedom * energy)), jnp.inf)
        return Scalars.solved(Estimate(y2, stderr, identified))

    def internals(self, t: Scalar, state: State, regression: Regression) -> dict[str, Array]:
        generated = self.output(t, state, regression)
        return {"phi21": generated.regressor, "y2": generated.output}


def _each(given: Scalars) -> Rows:
    """One regression of one row for each parameter, stacked."""
    delta, y = jnp.broadcast_arrays(given.regressor, given.output)
    return Rows(delta[:, None, None], y[:, None])

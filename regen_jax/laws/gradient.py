"""The gradient law."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, mean_decay
from ..core.ranges import POSITIVE
from ..core.regression import Regression, Rows, Scalars, per_parameter
from ..core.stage import Rate
from .base import AbstractLaw

Theta = Float[Array, " q"]


class Gradient(AbstractLaw):
    """The gradient law, which moves θ̂ down the slope of the present squared error.

    On the regression Y = φᵀθ it is

        θ̂' = γφ(Y − φᵀθ̂)

    On a scalar regression, the error shrinks by the factor exp(−γ∫φ²). So it converges if and only
    if φ is not square-integrable.

    Args:
        gamma: The gain γ, one for all parameters or one for each.
        initial: θ̂(0), likewise.
    """

    gamma: Knob = knob(POSITIVE, default=2.0)
    initial: Knob = knob(tunable=False, default=0.0)

    def init(self, regression: Regression) -> Theta:
        per_parameter("gamma", self.gamma, regression.parameters)
        initial = per_parameter("initial", self.initial, regression.parameters)
        return initial.astype(regression.output.dtype)

    def vector_field(self, t: Scalar, state: Theta, regression: Regression) -> Theta:
        phi, y = regression.regressor, regression.output
        if isinstance(regression, Scalars):
            return self.gamma * phi * (y - phi * state)
        return self.gamma * (phi * (y - (phi * state).sum(axis=1))[:, None]).sum(axis=0)

    def step(self, t: Scalar, dt: Scalar, state: Theta, regression: Regression) -> Theta:
        """Exact for a held sample. Several outputs take their steps in turn."""
        if isinstance(regression, Scalars):
            exact = dt * mean_decay(self.gamma * regression.regressor**2 * dt)
            return state + exact * self.vector_field(t, state, regression)
        for phi, y in zip(regression.regressor, regression.output, strict=True):
            exact = dt * mean_decay(jnp.sum(self.gamma * phi**2) * dt)
            state = state + exact * self.vector_field(t, state, Rows(phi[None], y[None]))
        return state

    def fastest_rate(self, t: Scalar, state: Theta, regression: Regression) -> Rate:
        rates = self.gamma * regression.regressor**2
        return rates.max() if isinstance(regression, Scalars) else rates.sum()

    def output(self, t: Scalar, state: Theta, regression: Regression) -> Theta:
        return state

    def internals(self, t: Scalar, state: Theta, regression: Regression) -> dict[str, Array]:
        """The rate, in 1/s, at which each error shrinks. `simulate` tells a stall from it."""
        if isinstance(regression, Rows) and not regression.is_scalar:
            return {}
        rate = self.gamma * regression.as_scalars().regressor ** 2
        return {"convergence_rate": jnp.broadcast_to(rate, state.shape)}

"""The gradient law for separable nonlinear parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, as_function, knob
from ..core.numerics import Scalar
from ..core.ranges import POSITIVE
from ..core.regression import Regression, per_parameter
from ..drem.mixing import mix
from .base import AbstractLaw

Theta = Float[Array, " n"]


class Monotone(AbstractLaw):
    """The gradient law for parameters that enter through a known function, as in y = ΔG(θ).

        θ̂' = γQΔ(y − ΔG(θ̂))

    It converges if Q∇G + ∇GᵀQᵀ ≥ ρI for some ρ > 0, and Δ is not square-integrable. The condition
    on Q is not checked. It also suffices with a γ for each parameter. With G(θ) = θ and Q = I this
    is `Gradient`.

    Source: Ortega, Romero and Aranovskiy, arXiv:2205.00099, where the law follows least squares and
    mixing, as it does after `Drem(LeastSquaresExtension())`. Only the abstract was compared, not
    the equations, so the source may place γ and Q differently. `step` discretises the equation
    above, and is not taken from the source's discrete-time law.

    Args:
        parameter_map: G, from n parameters to the q that enter linearly.
        initial: θ̂(0), whose length gives n.
        gamma: The gain γ, one for all parameters or one for each.
        projection: Q, of shape (n, q). The default picks the first n entries of G.
    """

    parameter_map: Callable[[Theta], Any] = eqx.field(converter=as_function)
    initial: Knob = knob(tunable=False)
    gamma: Knob = knob(POSITIVE, default=2.0)
    projection: Knob = knob(tunable=False, default=None)

    @property
    def nonlinearity(self) -> Callable[[Theta], Float[Array, " q"]]:
        return lambda theta: jnp.asarray(self.parameter_map(theta), theta.dtype).ravel()

    def init(self, regression: Regression) -> Theta:
        theta = self.initial.ravel().astype(regression.output.dtype)
        n, q = theta.size, regression.parameters
        per_parameter("gamma", self.gamma, n)
        if (size := self.nonlinearity(theta).size) != q:
            raise InputError(f"parameter_map gives {size} values, but the regressor has {q}")
        if self.projection is not None and self.projection.shape != (n, q):
            raise InputError(f"projection must have shape {(n, q)}, not {self.projection.shape}")
        return theta

    def vector_field(self, t: Scalar, state: Theta, regression: Regression) -> Theta:
        given = regression.as_scalars()
        pull = given.regressor * (given.output - given.regressor * self.nonlinearity(state))
        default = jnp.eye(state.size, pull.size, dtype=pull.dtype)
        projection = default if self.projection is None else self.projection
        return self.gamma * (projection * pull).sum(axis=1)

    def step(self, t: Scalar, dt: Scalar, state: Theta, regression: Regression) -> Theta:
        """Linearly implicit: at a large gain it becomes a step of Newton's method."""
        slope = jax.jacfwd(self.vector_field, argnums=1)(t, state, regression)
        matrix = jnp.eye(state.size, dtype=state.dtype) - dt * slope
        # Cramer's rule, since a call to LAPACK would keep the runs of a study from being batched.
        delta, y = mix(matrix, dt * self.vector_field(t, state, regression), normalise=True)
        return state + y / delta

    def output(self, t: Scalar, state: Theta, regression: Regression) -> Theta:
        return state

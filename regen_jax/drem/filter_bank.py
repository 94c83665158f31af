"""Extension by first-order filters."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, mean_decay
from ..core.ranges import POSITIVE
from ..core.regression import Rows
from ..core.stage import AbstractStage, Rate

Filtered = Float[Array, "poles q+1"]


class FilterBank(AbstractStage):
    """The extension by first-order filters: each row of [Ψ | W] is [ψᵀ | w] through a/(s + a).

    Several outputs are summed before they are filtered.

    Args:
        poles: Distinct values of a, in rad/s. Give q of them, or q − 1 to keep the unfiltered
            regression as the first row.
    """

    poles: Knob = knob(POSITIVE)

    def init(self, regression: Rows) -> Filtered:
        q = regression.parameters
        if self.poles.ndim > 1 or self.poles.size not in (q - 1, q):
            raise InputError(f"{q} parameters need {q - 1} or {q} poles, not {self.poles.size}")
        return jnp.zeros((self.poles.size, q + 1), regression.output.dtype)

    def vector_field(self, t: Scalar, state: Filtered, regression: Rows) -> Filtered:
        return self.poles.reshape(-1, 1) * (regression.augmented.sum(axis=0) - state)

    def step(self, t: Scalar, dt: Scalar, state: Filtered, regression: Rows) -> Filtered:
        exact = dt * mean_decay(self.poles.reshape(-1, 1) * dt)
        return state + exact * self.vector_field(t, state, regression)

    def fastest_rate(self, t: Scalar, state: Filtered, regression: Rows) -> Rate:
        return self.poles.max()

    def output(self, t: Scalar, state: Filtered, regression: Rows) -> Rows:
        if self.poles.size < regression.parameters:
            state = jnp.concatenate([regression.augmented.sum(axis=0, keepdims=True), state])
        return Rows.split(state)

"""Kreisselmeier's extension."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, mean_decay
from ..core.ranges import NON_NEGATIVE
from ..core.regression import Rows
from ..core.stage import AbstractStage, Rate

Extended = Float[Array, "q q+1"]


def correlation(rows: Rows) -> Extended:
    """ψ[ψᵀ | w], summed over the outputs."""
    return (rows.regressor[:, :, None] * rows.augmented[:, None, :]).sum(axis=0)


class Kreisselmeier(AbstractStage):
    """Kreisselmeier's extension, which filters the products of the measurements.

        Ψ' = −aΨ + ψψᵀ,    W' = −aW + ψw

    Both start at zero. The input is not multiplied by a, so a constant ψ leaves Ψ = ψψᵀ/a.

    Source: Ortega, Aranovskiy, Pyrkin, Astolfi and Bobtsov, arXiv:1908.05125. The comparison was
    with the library SDU-Robotics/sdu_estimators, not with that text. Its equations and start are
    the same, and its `ell` is `rate`. It steps by Euler's rule by default. `step` is exact for a
    held sample, and equals an Euler step of length (1 − exp(−a dt))/a.

    Args:
        rate: The forgetting rate a, in 1/s.
    """

    has_symmetric_state: ClassVar[bool] = True

    rate: Knob = knob(NON_NEGATIVE, scalar=True, default=0.1)

    def init(self, regression: Rows) -> Extended:
        return jnp.zeros_like(correlation(regression))

    def vector_field(self, t: Scalar, state: Extended, regression: Rows) -> Extended:
        return correlation(regression) - self.rate * state

    def step(self, t: Scalar, dt: Scalar, state: Extended, regression: Rows) -> Extended:
        return state + dt * mean_decay(self.rate * dt) * self.vector_field(t, state, regression)

    def fastest_rate(self, t: Scalar, state: Extended, regression: Rows) -> Rate:
        return self.rate

    def output(self, t: Scalar, state: Extended, regression: Rows) -> Rows:
        return Rows.split(state)

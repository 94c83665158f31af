"""Least squares that forgets only where new data arrive."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, divide
from ..core.ranges import FORGETTING, NON_NEGATIVE
from ..core.regression import Estimate, Regression
from ..core.stage import Rate
from ..information import Centred, Gram, Triangle
from ..information.givens import negligible
from .base import AbstractLaw


class DirectionalForgetting(AbstractLaw):
    """Least squares that forgets only in the direction in which new data arrive.

    The information matrix R takes each sample as

        R⁺ = R − (1 − λ)RψψᵀR/(ψᵀRψ) + ψψᵀ

    so a direction that is no longer excited keeps what was known of it.

    Source: Cao and Schwartz, Automatica 36 (2000). Here a sample always leaves √ε of the
    information along it (1.5e-8, or 3e-4 in float32), however long the step.

    Rounding in a direction that is never excited is never forgotten either. If most of the rest is
    forgotten at each sample, it can make proportional columns of ψ pass for identified.

    Args:
        forgetting: λ, the weight left after one second. With dt = 1 that is after one row.
        dead_zone: Forgetting fades out as |ψ| falls below this. With 0, a regressor that decays but
            never reaches zero goes on erasing what was known.
    """

    solves_its_factor: ClassVar[bool] = True

    forgetting: Knob = knob(FORGETTING, scalar=True, default=0.98)
    dead_zone: Knob = knob(NON_NEGATIVE, scalar=True, default=0.0)

    def init(self, regression: Regression) -> Centred:
        return Centred.empty(regression.as_rows())

    def init_sampled(self, regression: Regression) -> Centred:
        return Centred.empty(regression.as_rows(), sampled=True)

    def _along(self, state: Gram, psi: Float[Array, " q"]) -> Gram:
        """The part of the information that lies along ψ. Removing it leaves θ̂ as it is."""
        # Some processors keep subnormal squares, whose sum would then be more than 0.
        size = jnp.where((psi**2).max() > 0, (psi**2).sum(), 0)
        share = divide(size, size + self.dead_zone**2)
        psi = divide(psi, jax.lax.stop_gradient(jnp.abs(psi).max()))
        r, z = (state.matrix * psi).sum(axis=1), (state.vector * psi).sum()
        rounding = negligible(psi.dtype) * (jnp.diagonal(state.matrix) * psi**2).sum()
        known = (psi * r).sum()
        # Rounding can leave less than nothing, and only with its sign does that fade too.
        known = jnp.where(known < 0, -1, 1) * jnp.maximum(jnp.abs(known), rounding)
        r_share, z_share = share * divide(r, known), share * divide(z, known)
        return Gram(r_share[:, None] * r, r_share * z, z_share * z, 0 * state.count, state.sampled)

    def vector_field(self, t: Scalar, state: Centred, regression: Regression) -> Centred:
        rows = regression.as_rows()
        rate = state.rate(rows)
        for psi in rows.regressor:
            rate = rate.less(-jnp.log(self.forgetting), self._along(state.gram, psi))
        return rate

    def step(self, t: Scalar, dt: Scalar, state: Centred, regression: Regression) -> Centred:
        rows, lost = regression.as_rows(), -jnp.expm1(dt * jnp.log(self.forgetting))
        # Were all of it lost, R would stay singular, and each step would magnify its rounding.
        lost = jnp.minimum(lost, 1 - float(jnp.finfo(rows.regressor.dtype).eps) ** 0.5)
        for psi in rows.regressor:
            state = state.less(lost, self._along(state.gram, psi))
        return state.added(rows, dt)

    def between_steps(self, t: Scalar, state: Centred, regression: Regression) -> Centred:
        return state.recentred()

    def fastest_rate(self, t: Scalar, state: Centred, regression: Regression) -> Rate:
        return -jnp.log(self.forgetting)

    def output(self, t: Scalar, state: Centred, regression: Regression) -> Estimate:
        return state.solve()

    def information_factor(self, state: Centred) -> Triangle:
        return state.factored()

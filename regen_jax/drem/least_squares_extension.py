"""The extension of LS+DREM: least squares with bounded-gain forgetting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, advance
from ..core.ranges import NON_NEGATIVE, POSITIVE
from ..core.regression import Rows
from ..core.stage import AbstractStage, Rate
from ..information import Gram
from ..information.givens import negligible
from .kreisselmeier import Extended, correlation


class Information(NamedTuple):
    """F⁻¹ = s f₀ I + Ω and F⁻¹η = Z, with `sums` = [Ω | Z]. Unlike F, these are never stiff."""

    sums: Extended
    s: Scalar


class LeastSquaresExtension(AbstractStage):
    """The extension of LS+DREM: a least-squares estimate η, whose gain F forgets up to a bound.

        η' = aFψ(w − ψᵀη),    F' = −aFψψᵀF + bF,    s' = −bs

    These give the square regression η = (I − s f₀F)θ.

    They start from η = 0, F = I/f₀ and s = 1, and b = b₀(1 − ‖F‖/M) in the Frobenius norm.
    Forgetting drives ‖F‖ towards M. It starts at √q/f₀ for q parameters, and b is negative while it
    is above M. There is no knob for η(0): any other start would be mixed as η − s f₀Fη(0), which
    equals the η above. The preset `ls-drem` mixes without normalising and then applies `Gradient`.

    Source: Ortega, Romero and Aranovskiy, arXiv:2205.00099. Only its abstract was compared, not its
    equations, so its gains, its rule for b and its norm may differ. Without forgetting the norm has
    no effect, and with one parameter the usual norms agree. `step` discretises the equations above,
    and is not taken from the source's discrete-time estimator.

    Args:
        gain: a.
        prior: f₀.
        rate: b₀, in 1/s.
        ceiling: M.
    """

    gain: Knob = knob(POSITIVE, scalar=True, default=1.0)
    prior: Knob = knob(POSITIVE, scalar=True, default=0.1)
    rate: Knob = knob(NON_NEGATIVE, scalar=True, default=0.1)
    ceiling: Knob = knob(POSITIVE, scalar=True, default=100.0)

    def init(self, regression: Rows) -> Information:
        sums = jnp.zeros_like(correlation(regression))
        return Information(sums, jnp.ones((), sums.dtype))

    def _covariance(self, state: Information) -> Float[Array, "q q"]:
        omega, zero = state.sums[:, :-1], jnp.zeros_like(state.s)
        # Without a floor, the prior would be lost to rounding beside a very large signal.
        floor = 2 * negligible(omega.dtype) * jnp.diagonal(omega)
        matrix = omega + jnp.diag(jnp.maximum(state.s * self.prior, floor))
        return Gram(matrix, state.sums[:, -1], zero, zero).factored().inverse()

    def _fullness(self, state: Information) -> Scalar:
        return jnp.sqrt((self._covariance(state) ** 2).sum()) / self.ceiling

    def vector_field(self, t: Scalar, state: Information, regression: Rows) -> Information:
        b = self.rate * (1 - self._fullness(state))
        return advance(Information(self.gain * correlation(regression), 0 * state.s), -b, state)

    def step(self, t: Scalar, dt: Scalar, state: Information, regression: Rows) -> Information:
        # Forgetting alone makes ‖F‖ a logistic curve, so its factor is known exactly.
        kept = jnp.exp(-self.rate * dt)
        kept = kept + (1 - kept) * self._fullness(state)
        state = jax.tree.map(lambda x: kept * x, state)
        return Information(state.sums + dt * self.gain * correlation(regression), state.s)

    def fastest_rate(self, t: Scalar, state: Information, regression: Rows) -> Rate:
        """Forgetting is fastest where ‖F‖ is largest: at the ceiling, or at the start."""
        return self.rate * (1 + regression.parameters**0.5 / (self.prior * self.ceiling))

    def output(self, t: Scalar, state: Information, regression: Rows) -> Rows:
        return Rows.split((self._covariance(state)[:, :, None] * state.sums).sum(axis=1))

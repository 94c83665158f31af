"""The extension of G+D: a gradient estimator together with its transition matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, mean_decay
from ..core.ranges import POSITIVE
from ..core.regression import Rows
from ..core.stage import AbstractStage, Rate
from .kreisselmeier import Extended


class GradientExtension(AbstractStage):
    """The extension of G+D (gradient plus DREM): a gradient estimate g and its transition matrix F.

        g' = μψ(w − ψᵀg),    F' = −μψψᵀF,    from g = 0 and F = I

    These give the square regression g = (I − F)θ. There is no knob for g(0): any other start would
    be mixed as g − Fg(0), which equals the g above. The preset `gd` mixes without normalising and
    then applies `Gradient`, whose γ is a second gain.

    Source: Wang, Ortega, Bobtsov, Romero and Yi, arXiv:2108.08436. Only its abstract was compared,
    not its equations, so its symbols and gains may differ. It also has a discrete-time estimator
    and one that rejects sinusoids. Neither is implemented from it: `step` solves the equations
    above exactly for a held sample, one output after another.

    Args:
        gain: μ.
    """

    gain: Knob = knob(POSITIVE, scalar=True, default=1.0)

    def init(self, regression: Rows) -> Extended:
        q = regression.parameters
        return jnp.zeros((q, q + 1), regression.output.dtype)

    def _pull(self, state: Extended, row: Float[Array, " q+1"]) -> Extended:
        """The state is [I − F | g], whose columns all obey g's equation."""
        psi = row[:-1, None]
        return self.gain * psi * (row - (psi * state).sum(axis=0))

    def vector_field(self, t: Scalar, state: Extended, regression: Rows) -> Extended:
        return jnp.stack([self._pull(state, row) for row in regression.augmented]).sum(axis=0)

    def step(self, t: Scalar, dt: Scalar, state: Extended, regression: Rows) -> Extended:
        for row in regression.augmented:
            exact = dt * mean_decay(self.gain * (row[:-1] ** 2).sum() * dt)
            state = state + exact * self._pull(state, row)
        return state

    def fastest_rate(self, t: Scalar, state: Extended, regression: Rows) -> Rate:
        return self.gain * (regression.regressor**2).sum()

    def output(self, t: Scalar, state: Extended, regression: Rows) -> Rows:
        return Rows.split(state)

"""Which of the generator's regressions the law is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, divide, mean_decay, zeros_like
from ..core.ranges import POSITIVE
from ..core.regression import Scalars
from ..core.stage import AbstractStage, AbstractStatelessStage
from .schedules import Seen, as_schedule, scheduled


class Generated(NamedTuple):
    """Y₁ = ΔΦ₁₁θ, Y₂ = Φ₂₁θ and ξ₁ = (1 − Φ₁₁)θ."""

    y1: Scalars
    y2: Scalars
    xi1: Scalars
    seen: Seen


class NewRegression(AbstractStatelessStage):
    """The read-out that gives the law Y₂ = Φ₂₁θ. It is the default."""

    def output(self, t: Scalar, state: None, regression: Generated) -> Scalars:
        return regression.y2


class BothRegressions(AbstractStatelessStage):
    """The read-out that blends Y₂ = Φ₂₁θ and ξ₁ = (1 − Φ₁₁)θ, so that the law cannot stall.

    The blend is that of least squares, scaled to a regressor of 1.

    With pumping and damping, (1 − Φ₁₁, Φ₂₁) never returns to zero once it has moved. So a gradient
    law on this regression cannot stall, and converges at the rate γ whatever the size of Δ.
    """

    def output(self, t: Scalar, state: None, regression: Generated) -> Scalars:
        first, second = regression.xi1, regression.y2
        energy = first.regressor**2 + second.regressor**2
        correlation = first.regressor * first.output + second.regressor * second.output
        return Scalars((energy != 0).astype(energy.dtype), divide(correlation, energy))


Filters = tuple[Scalars | None, ...]


class Combined(AbstractStage):
    """The read-out Y = H₁[Y₁] + H₂[Y₂], whose regressor is H₁[ΔΦ₁₁] + H₂[Φ₂₁].

    Here Y₁ = y − Δξ₁ = ΔΦ₁₁θ. Each H multiplies by its gain and then, if it has a pole a, filters
    by a/(s + a).

    Args:
        gain1: That of H₁, as a number, a signal or a schedule.
        gain2: That of H₂.
        pole1: That of H₁, in rad/s, or None for no filter.
        pole2: That of H₂.
    """

    gain1: Knob = knob(converter=as_schedule, default=1.0)
    gain2: Knob = knob(converter=as_schedule, default=1.0)
    pole1: Knob = knob(POSITIVE, scalar=True, default=None)
    pole2: Knob = knob(POSITIVE, scalar=True, default=None)

    def _branches(self, t: Scalar, generated: Generated) -> list[tuple[Knob, Scalars]]:
        def weighted(gain: Knob, branch: Scalars) -> Scalars:
            return jax.tree.map(lambda x: scheduled(gain, t, generated.seen) * x, branch)

        return [
            (self.pole1, weighted(self.gain1, generated.y1)),
            (self.pole2, weighted(self.gain2, generated.y2)),
        ]

    def init(self, regression: Generated) -> Filters:
        branches = self._branches(jnp.zeros((), regression.y2.output.dtype), regression)
        return tuple(None if pole is None else zeros_like(branch) for pole, branch in branches)

    def vector_field(self, t: Scalar, state: Filters, regression: Generated) -> Filters:
        return tuple(
            None if pole is None else jax.tree.map(lambda x, u, a=pole: a * (u - x), held, branch)
            for held, (pole, branch) in zip(state, self._branches(t, regression), strict=True)
        )

    def step(self, t: Scalar, dt: Scalar, state: Filters, regression: Generated) -> Filters:
        rates = self.vector_field(t, state, regression)
        return tuple(
            jax.tree.map(lambda x, slope, a=pole: x + dt * mean_decay(a * dt) * slope, held, rate)
            for held, rate, pole in zip(state, rates, (self.pole1, self.pole2), strict=True)
        )

    def output(self, t: Scalar, state: Filters, regression: Generated) -> Scalars:
        first, second = (
            branch if held is None else held
            for held, (_, branch) in zip(state, self._branches(t, regression), strict=True)
        )
        return jax.tree.map(jnp.add, first, second)

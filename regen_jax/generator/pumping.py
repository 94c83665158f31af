"""Proposition 3 of the paper: free signals by pumping and damping."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, mean_decay
from ..core.ranges import Range
from ..core.regression import Regression
from ..core.stage import Rate
from ..signals.rates import signal_rate
from .base import AbstractGenerator, Pairs
from .pair import FreeSignals
from .readouts import BothRegressions, NewRegression
from .schedules import AbstractSchedule, Matched, Seen, as_schedule, scheduled

# The errors of a rotation add up from step to step, where those of a decay die away.
_ROTATION = 3.0


class Generator(AbstractGenerator):
    """The generator of the preset `paper`, which keeps Φ₂₁ alive by pumping and damping.

    From y = Δθ it makes Y₂ = Φ₂₁θ. Starting from Φ₁₁ = 1 and zeros,

        Φ₁₁' = −αΔΦ₂₁            ξ₁' = αΔY₂
        Φ₂₁' = αΔΦ₁₁ − ṼΦ₂₁      Y₂' = α(y − Δξ₁) − ṼY₂

    where Ṽ = (Φ₁₁² + Φ₂₁²)/2 − β. So the free signals are u₁ = −αΔ, u₂ = α and u₃ = −Ṽ.

    αΔ turns (Φ₁₁, Φ₂₁) away from (1, 0), and Ṽ draws it towards the circle of radius √(2β). If the
    turn ends with Φ₁₁² > 2β, Φ₂₁ dies away and a law that reads it alone stalls. Source: Bobtsov,
    Yi, Ortega and Astolfi, arXiv:2104.02210.

    Args:
        beta: β, between 0 and 1/2.
        alpha: α, as a number, a signal, a function of time, or a schedule such as `Matched()`.
        readout: Which regression goes to the law. The default is `NewRegression()`.

    Examples:
        >>> generator = rj.Generator(readout=rj.generator.BothRegressions())
        >>> faint = rj.Problem(rj.signals.Exponential(0.1), theta=-5.0)
        >>> run = rj.simulate(rj.Estimator(generator=generator), faint, t1=10.0, dt=0.01)
        >>> print(run.theta[-1].round(3))
        -5.0
    """

    beta: Knob = knob(Range(0.0, 0.5), default=0.4)
    alpha: Knob = knob(converter=as_schedule, default=1.0)

    def free_signals(self, t: Scalar, seen: Seen) -> FreeSignals:
        alpha = scheduled(self.alpha, t, seen)
        energy = (seen.phi11**2 + seen.phi21**2) / 2 - self.beta
        return FreeSignals(-alpha * seen.delta, alpha, -energy)

    def damping(self, t: Scalar, seen: Seen, dt: Scalar) -> Float[Array, "*#q"]:
        """Exact: with Φ₁₁ frozen, Φ₂₁' = −ṼΦ₂₁ is a Bernoulli equation."""
        x = (seen.phi11**2 - 2 * self.beta) * dt
        # The solution is written about |x|, so that no exponential can overflow.
        cubic = seen.phi21**2 * dt * mean_decay(jnp.abs(x))
        return jnp.exp(-jnp.maximum(x, 0) / 2) / jnp.sqrt(jnp.exp(jnp.minimum(x, 0)) + cubic)

    @property
    def has_known_rate(self) -> bool:
        """Whether α has a known rate, and the read-out has no state of its own."""
        if isinstance(self.alpha, AbstractSchedule):
            known = type(self.alpha) is Matched
        else:
            known = signal_rate(self.alpha) is not None
        stateless = type(self.readout) in (NewRegression, BothRegressions)
        return super().has_known_rate and known and stateless

    def fastest_rate(self, t: Scalar, state: Pairs, regression: Regression) -> Rate:
        turning = self.internals(t, state, regression)["alpha"] * regression.as_scalars().regressor
        # The damping is never much faster than 1/s.
        return _ROTATION * jnp.abs(turning).max() + (1 + signal_rate(self.alpha))  # pyright: ignore[reportOptionalOperand, reportOperatorIssue]

"""A test for change that needs no units and no noise level.

While θ is constant, the recursive residuals of least squares are white and independent of the
regressor. A jump is found by `Hypotheses`, which weighs it against a glitch and against louder
noise. A change that is below the noise makes the residuals correlate with the regressor. That is
scored here, in every direction, over windows from tens of samples to thousands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, root, scan_stacked, select, zeros_like
from ..core.regression import Rows
from ..information import Hypotheses
from ..information.hypotheses import RowReport
from ..information.noise import OUTLIER
from ..information.quantisation import QuantisationStep

CONSTANT = (0.0,)
"""The drift rates of the detector's hypotheses."""
_WINDOWS = (32, 128, 512, 2048, 8192)
# Samples over which the correlation is averaged, so that it may change slowly.
_MEMORY = 2000
# Correlated residuals say less than their number suggests. The allowance is capped, because a drift
# without noise looks like perfect correlation.
_MAX_CORRELATION = 0.9
# A mean square of surprises under this is that of rounding, whose correlation does not matter.
_ROUNDING = 0.1
# Scores show a drift beyond this many of their deviations and at least one more. Their power is a
# mean over at most the second number of samples.
_DRIFTING, _LONGEST_DRIFT = 0.75, 65_536.0
# Set by measuring how often the intervals hold, on random walks, ramps and curves.
_LAGGING = 1.2
# Frequent restarts cut the scores short, so the age counts as this many samples more.
_YOUNGEST = 500.0


class Scores(NamedTuple):
    """For each window and direction: Σ residual × direction, and its variance if θ is constant."""

    sums: Float[Array, "windows q"]
    spreads: Float[Array, "windows q"]

    def after(self, directions: Float[Array, " q"], surprise: Scalar) -> "Scores":
        kept = 1 - 1 / jnp.array(_WINDOWS, surprise.dtype)[:, None]
        # Where the noise has grown, the residuals' own size is the fair measure.
        spread = directions**2 * (1 + surprise**2) / 2
        return Scores(kept * self.sums + directions * surprise, kept**2 * self.spreads + spread)

    def change(self, levels: Float[Array, " q"]) -> Scalar:
        """Give the power that the most significant change adds to w, over that of the noise."""
        shift = divide(self.sums, self.spreads)
        return (shift**2 * levels).ravel()[jnp.argmax(shift * self.sums)]


class Drift(NamedTuple):
    """How far the scores have strayed over the whole record, which shows how fast θ drifts.

    Attributes:
        power: for each window, the mean of the squared scores, in units of their variance.
        samples: how many stand behind that.
        age: how many have come since the last change.
    """

    power: Float[Array, " windows"]
    samples: Scalar
    age: Scalar

    def after(self, scores: Scores, trust: Scalar) -> "Drift":
        samples = jnp.minimum(self.samples + 1, _LONGEST_DRIFT)
        now = trust * scores.sums**2 / jnp.maximum(scores.spreads, jnp.finfo(trust.dtype).tiny)
        return Drift(self.power + (now.mean(axis=1) - self.power) / samples, samples, self.age + 1)

    def widening(self, parameters: int) -> Scalar:
        """Give the factor by which a drift raises the variance of least squares since a change.

        A random walk adds to a window's score in proportion to the window's length and to the age,
        and to the relative variance of θ̂ as the square of the age.
        """
        windows, excess = np.array(_WINDOWS, self.age.dtype), self.power - 1
        chance = root(jnp.minimum(divide(windows, self.samples), 1 / 2) / parameters)
        # The older the estimate, the more a false alarm would widen it, so the more it takes.
        needed = _DRIFTING + jnp.sqrt(jnp.sqrt(jnp.maximum(self.age / windows, 1)))
        excess = jnp.where(excess > needed * chance, excess, 0)
        lag = 2 + (self.age + _YOUNGEST) / windows
        return 1 + _LAGGING * (excess * lag).max()


class Correlation(NamedTuple):
    """The lag-one autocorrelation of the residuals, as running means of products and squares."""

    product: Scalar
    square: Scalar
    samples: Scalar
    previous: Scalar

    @property
    def trust(self) -> Scalar:
        """How many independent samples one sample is worth."""
        rho = jnp.clip(self.product / jnp.maximum(self.square, _ROUNDING), 0, _MAX_CORRELATION)
        return (1 - rho) / (1 + rho)

    def after(self, surprise: Scalar) -> "Correlation":
        samples = jnp.minimum(self.samples + 1, _MEMORY)
        product = self.product + (surprise * self.previous - self.product) / samples
        square = self.square + (surprise**2 - self.square) / samples
        return Correlation(product, square, samples, surprise)


class Detector(NamedTuple):
    """All that is known of θ, which outlasts a change, and the evidence for the next one."""

    memory: Hypotheses
    scores: Scores
    correlation: Correlation
    drift: Drift

    @classmethod
    def empty(cls, like: Rows) -> "Detector":
        zero = jnp.zeros((), like.output.dtype)
        sums = jnp.zeros((len(_WINDOWS), like.parameters), zero.dtype)
        correlation = Correlation(zero, zero, zero, zero)
        return cls(
            Hypotheses.empty(like, CONSTANT),
            Scores(sums, sums),
            correlation,
            Drift(sums[:, 0] + 1, zero, zero),
        )

    def added(
        self, rows: Rows, threshold: Scalar
    ) -> tuple["Detector", Bool[Array, ""], Bool[Array, ""]]:
        """Take in a sample. Says whether θ has jumped, and whether it has crept away."""

        def take(own: Detector, given: tuple[Array, QuantisationStep]) -> tuple[Detector, Array]:
            trust = own.correlation.trust
            memory, seen = own.memory.with_row(*given, threshold**2 / 2, trust)
            own = own._replace(memory=memory)._scored(seen)
            return own, seen.jumped

        memory, quanta = self.memory.with_outputs(rows)
        own, jumped = scan_stacked(take, self._replace(memory=memory), (rows.augmented, quanta))
        sums, spreads = own.scores
        return own, jumped.any(), (sums**2 * own.correlation.trust > threshold**2 * spreads).any()

    def after_a_change(self, placed: Bool[Array, ""], slight: Bool[Array, ""]) -> "Detector":
        """Empty the scores, and let the memory allow for a jump, which may be a `slight` one.

        With `placed`, the memory has already found the jump by itself.
        """
        # With more room than the change needs, the next few rows would throw θ̂ about.
        share = jnp.minimum(self.scores.change(self.memory.levels.regressor), 1)
        memory = select(placed, self.memory, self.memory.after_a_jump(slight, share))
        return Detector(
            memory,
            zeros_like(self.scores),
            self.correlation,
            self.drift._replace(age=zeros_like(self.drift.age)),
        )

    def _scored(self, seen: RowReport) -> "Detector":
        """Add a row's standardised residual to the scores, unless it is an outlier."""
        # A column that has died away holds mostly noise, which may well be that of the residual.
        directions = jax.lax.stop_gradient(seen.directions * self.memory.levels.excited())
        scores = self.scores.after(directions, jax.lax.stop_gradient(seen.surprise))
        drift = self.drift.after(scores, jax.lax.stop_gradient(self.correlation.trust))
        learnt = scores, self.correlation.after(seen.surprise), drift
        usual = seen.telling & (jnp.abs(seen.surprise) <= OUTLIER)
        return Detector(self.memory, *select(usual, learnt, self[1:]))

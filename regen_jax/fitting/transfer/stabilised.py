"""The responses of an unstable plant, computed so that they stay bounded.

A mode that grows is solved backwards in time, where it decays. With its final state fitted, that
is still the free run from the best initial state, but rounding errors are not magnified.

The stabilised predictor is the Kalman filter that corrects those modes from the measured output.
Its errors are the free run's, through an all-pass filter whose gain is the modes' growth in one
step. So its sum of squares is the free run's times `inflation` squared, on uneven steps too. That
factor is what keeps feedback of the sensor's noise from biasing the fit.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import convolution_matrix

from .filters import filter_states, rate_of

MOST_GROWTH = 8.0
"""In time constants a record. A mode that grows more than this is solved backwards."""


def inflation(
    denominators: Float[np.ndarray, "paths order+1"],
    durations: Float[np.ndarray, " runs"],
    rows: int,
    every_mode: bool,
) -> float:
    """The stabilised predictor's RMS error over the free run's, for runs of these lengths.

    Unless `every_mode` counts, a plant that can be run forwards is left to the plain free run.
    """
    growth = np.outer(np.concatenate([np.roots(one) for one in denominators]).real, durations)
    counted = np.logaddexp(0, 2 * growth) / 2 if every_mode else np.maximum(growth - MOST_GROWTH, 0)
    return float(np.exp(min(counted.sum() / rows, MOST_GROWTH)))


@dataclass(frozen=True, eq=False)
class TwoSided:
    """The filters sʲ/A(s), with A split into the factors that run forwards and backwards."""

    forwards: Float[np.ndarray, " n"]
    backwards: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, denominator: Float[np.ndarray, " order+1"], duration: float) -> "TwoSided":
        if (denominator > 0).all() and len(denominator) <= 3:  # stable, by Routh's criterion
            return cls(denominator, np.ones(1))
        poles = np.roots(denominator)
        grows = poles.real * duration > MOST_GROWTH
        if not grows.any():
            return cls(denominator, np.ones(1))
        return cls(*(np.atleast_1d(np.poly(poles[side]).real) for side in (~grows, grows)))

    @property
    def growing(self) -> int:
        return len(self.backwards) - 1

    def squared(self) -> "TwoSided":
        return TwoSided(*(np.convolve(side, side) for side in (self.forwards, self.backwards)))

    def states(
        self,
        steps: Float[np.ndarray, " rows-1"],
        signals: Float[np.ndarray, "rows-1 2 channels"],
        cuts: Bool[np.ndarray, " rows-1"],
    ) -> Float[np.ndarray, "rows order more"]:
        """Of each channel, and then of an impulse at the start of each stretch between cuts.

        If any mode grows, an impulse at the end of each stretch comes last.
        """
        channels = signals.shape[-1]
        signals = np.dstack([signals, np.zeros((len(steps), 2, 1 + bool(self.growing)))])
        ahead = _with_impulses(self.forwards, steps, signals, cuts, channels)
        if not self.growing:
            return ahead
        signs = (-1.0) ** np.arange(self.growing + 1)
        mirrored = self.backwards * signs
        behind = _with_impulses(mirrored, steps[::-1], signals[::-1, ::-1], cuts[::-1], -1)[::-1]
        behind = behind * (signs[:-1] * signs[-1])[:, None]
        return self._partial_fractions() @ np.concatenate([ahead, behind], axis=1)

    def _partial_fractions(self) -> Float[np.ndarray, "order order"]:
        """Row j gives sʲ/A as a sum of the two factors' own filters, from the lowest power up."""
        rate = rate_of(np.convolve(self.forwards, self.backwards))
        ahead, behind = (x / rate ** np.arange(len(x)) for x in (self.forwards, self.backwards))
        n, m = len(ahead) - 1, len(behind) - 1
        if not n:
            return np.eye(m)
        sylvester = np.hstack(
            [convolution_matrix(behind[::-1], n), convolution_matrix(ahead[::-1], m)]
        )
        units = rate ** np.append(np.arange(-n, 0.0), np.arange(-m, 0.0))
        return np.linalg.inv(sylvester).T * rate ** np.arange(-n - m, 0.0)[:, None] / units


def _with_impulses(
    denominator: Float[np.ndarray, " order+1"],
    steps: Float[np.ndarray, " rows-1"],
    signals: Float[np.ndarray, "rows-1 2 channels"],
    cuts: Bool[np.ndarray, " rows-1"],
    channel: int,
) -> Float[np.ndarray, "rows order channels"]:
    kick = np.zeros((len(denominator) - 1, signals.shape[-1]))
    if not len(kick):
        return np.zeros((len(steps) + 1, *kick.shape))
    kick[-1, channel] = 1.0
    kicks = dict.fromkeys([0, *(np.flatnonzero(cuts) + 1).tolist()], kick)
    return filter_states(denominator, steps, signals, kicks, cuts)

"""The responses of an unstable plant, computed so that they stay bounded.

A mode that grows is solved backwards in time, where it decays. With its final state fitted, that
is still the free run from the best initial state, but rounding errors are not magnified.

The stabilised predictor is the Kalman filter that corrects those modes from the measured output.
Its errors are the free run's, through an all-pass filter whose gain is the modes' growth in one
step. So its sum of squares is the free run's times `inflation` squared, on uneven steps too. That
factor is what keeps feedback of the sensor's noise from biasing the fit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from ..arrays import Column, Columns, Denominators, Indices, Polynomial, Values
from ..parameters import Role
from .experiment import Experiment
from .filters import Ramps, States, filter_states, rate_of

_MOST_GROWTH = 8.0  # time constants a record, which cost a forward run three and a half digits
_NUDGE = 1e-7  # relative; near the square root of a float's step, where a difference errs least

Drive = tuple[Column, Ramps, Indices]
"""Steps, the signals over them, and the points at which a stretch begins."""


def inflation(
    experiment: Experiment, denominators: Denominators, every_mode: bool = False
) -> float:
    """The stabilised predictor's RMS error over the free run's.

    Unless `every_mode` counts, a plant that can be run forwards is left to the plain free run.
    """
    rates = np.concatenate([np.roots(one) for one in denominators]).real
    growth = np.outer(rates, experiment.durations)
    counts = np.logaddexp(0, 2 * growth) / 2 if every_mode else np.maximum(growth - _MOST_GROWTH, 0)
    return float(np.exp(min(counts.sum() / experiment.measured.sum(), _MOST_GROWTH)))


def inflation_slopes(
    experiment: Experiment, denominators: Denominators, every_mode: bool = False
) -> Values:
    """The derivative of log(inflation) with respect to each parameter, by differences."""
    parameters, slopes = experiment.parameters, np.zeros(len(experiment.parameters))
    before = inflation(experiment, denominators, every_mode)
    for index in parameters.where(Role.DENOMINATOR):
        entry, nudged = parameters.free[index], denominators.copy()
        place = experiment.form.poles - entry.power
        nudge = _NUDGE * max(rate_of(nudged[entry.channel]), 1 / experiment.duration) ** place
        nudged[entry.channel, place] += nudge
        slopes[index] = np.log(inflation(experiment, nudged, every_mode) / before) / nudge
    return slopes


@dataclass(frozen=True, eq=False)
class TwoSided:
    """The filters sʲ/A(s), with A split into the factors that run forwards and backwards."""

    forwards: Polynomial
    backwards: Polynomial

    @classmethod
    def of(cls, denominator: Polynomial, duration: float) -> "TwoSided":
        """Split off the modes that would grow too much in a run of this length."""
        if (denominator > 0).all() and len(denominator) <= 3:  # stable, by Routh's criterion
            return cls(denominator, np.ones(1))
        poles = np.roots(denominator)
        grows = poles.real * duration > _MOST_GROWTH
        if not grows.any():
            return cls(denominator, np.ones(1))
        return cls(*(np.atleast_1d(np.poly(poles[side]).real) for side in (~grows, grows)))

    @property
    def growing(self) -> int:
        """How many modes run backwards."""
        return len(self.backwards) - 1

    def squared(self) -> "TwoSided":
        return TwoSided(*(np.convolve(side, side) for side in (self.forwards, self.backwards)))

    def states(self, drives: Sequence[Callable[[], Drive]]) -> Iterator[States]:
        """Filter each channel, and then an impulse in the first row of each stretch.

        If any mode grows, an impulse at the end of each stretch is the last channel. Each of the
        `drives` begins at the point where the one before has ended.
        """
        ends: list[Columns | None] = [None]
        for drive in drives[:0:-1] if self.growing else ():
            ends.append(self._behind(self._with_impulses(drive()), ends[-1])[0].copy())
        carried = None
        for drive in drives:
            steps, signals, firsts = given = self._with_impulses(drive())
            impulse = np.zeros((len(self.forwards) - 1, signals.shape[-1]))
            impulse[-1:, -1 - bool(self.growing)] = 1.0
            states = filter_states(self.forwards, steps, signals, firsts, impulse, carried)
            carried = states[-1].copy()
            if self.growing:
                behind = self._behind(given, ends.pop())
                behind = behind * (self._signs[:-1] * self._signs[-1])[:, None]
                states = self._partial_fractions() @ np.concatenate([states, behind], axis=1)
            yield states

    @property
    def _signs(self) -> Polynomial:
        return (-1.0) ** np.arange(self.growing + 1)

    def _with_impulses(self, drive: Drive) -> Drive:
        steps, signals, firsts = drive
        silent = np.zeros((len(steps), 2, 1 + bool(self.growing)))
        return steps, np.dstack([signals, silent]), firsts

    def _behind(self, drive: Drive, end: Columns | None) -> States:
        """The states of the modes that run backwards, from their `end` or else from an impulse."""
        steps, signals, firsts = drive
        impulse = np.zeros((self.growing, signals.shape[-1]))
        impulse[-1, -1] = 1.0
        reversed_ = steps[::-1], signals[::-1, ::-1], len(steps) + 1 - firsts[firsts > 0]
        start = impulse if end is None else end
        return filter_states(self.backwards * self._signs, *reversed_, impulse, start)[::-1]

    def _partial_fractions(self) -> Float[np.ndarray, "order order"]:
        """Row j gives sʲ/A as a sum of the two factors' own filters, from the lowest power up."""
        rate = rate_of(np.convolve(self.forwards, self.backwards))
        ahead, behind = (x / rate ** np.arange(len(x)) for x in (self.forwards, self.backwards))
        n, m = len(ahead) - 1, len(behind) - 1
        if not n:
            return np.eye(m)
        sylvester = np.hstack(
            [scipy.linalg.convolution_matrix(x[::-1], k) for x, k in ((behind, n), (ahead, m))]
        )
        units = rate ** np.append(np.arange(-n, 0.0), np.arange(-m, 0.0))
        return np.linalg.inv(sylvester).T * rate ** np.arange(-n - m, 0.0)[:, None] / units

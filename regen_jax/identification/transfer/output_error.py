"""The denominator that minimises the free-run error, by Levenberg–Marquardt steps.

The linear coefficients are solved for at each denominator: Golub and Pereyra's variable
projection, with Kaufman's Jacobian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ..models.least_squares import column_sizes, solve, unexplained
from ..models.parameters import Role
from .experiment import Experiment

FASTEST_DECAY = 6.0
"""In time constants a step. A faster pole has settled by the next row, and cannot be seen."""
MOST_GROWTH = 20.0
"""In time constants a record. Past this, an unstable free run magnifies rounding errors."""

_MOST_STEPS = 60
_DAMPINGS = (0.0, *np.logspace(-8, 2, 11))
_CONVERGED = 1e-3  # the step that remains, in standard errors
_ROUNDING = 1e-12  # a residual this small beside the output is none
_EVIDENCE = 16.0  # χ² for four standard deviations


@dataclass(frozen=True, eq=False)
class Candidate:
    """A denominator, with the linear coefficients that suit it best."""

    experiment: Experiment
    denominator: Float[np.ndarray, " poles+1"]
    linear: Float[np.ndarray, " k"]
    residual: Float[np.ndarray, " measured"]

    @property
    def values(self) -> Float[np.ndarray, " poles+k"]:
        """Of the experiment's parameters."""
        return np.append(self.denominator[1:], self.linear)

    @cached_property
    def cost(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def exact(self) -> bool:
        return self.cost <= _ROUNDING**2 * np.nansum(self.experiment.output**2)

    def jacobian(self) -> Float[np.ndarray, "rows poles+k"]:
        """How the free run moves with A's coefficients, and then with the linear ones."""
        sensitivities = self.experiment.sensitivities(self.denominator, self.linear)
        return np.hstack([sensitivities, self.experiment.responses(self.denominator)])

    def clearly_beats(self, other: "Candidate") -> bool:
        """Whether this fits better by more than noise could explain."""
        noise = self.cost / len(self.residual)
        return not other.exact and other.cost - self.cost > _EVIDENCE * noise


def evaluate(experiment: Experiment, denominator: Float[np.ndarray, " poles+1"]) -> Candidate:
    """The best fit with these poles, once they are moved to where the record can show them."""
    denominator = visible(experiment, denominator)
    responses = experiment.responses(denominator)[experiment.measured]
    output = experiment.output[experiment.measured]
    linear = solve(responses, output)
    return Candidate(experiment, denominator, linear, output - responses @ linear)


def visible(
    experiment: Experiment, denominator: Float[np.ndarray, " poles+1"]
) -> Float[np.ndarray, " poles+1"]:
    """The denominator, with its poles moved within what the sampling and the duration allow."""
    poles = np.roots(denominator)
    growth = 0.0 if experiment.stable else MOST_GROWTH / experiment.duration
    # A pole that grows too fast is mirrored, which keeps the size of the frequency response.
    real = np.where(poles.real > 2 * growth, -poles.real, poles.real)
    real = np.clip(real, -FASTEST_DECAY / experiment.short_step, growth)
    nyquist = np.pi / experiment.short_step
    moved = real + 1j * np.clip(poles.imag, -nyquist, nyquist)
    return denominator if np.array_equal(moved, poles) else np.poly(moved).real


def refine(best: Candidate) -> Candidate:
    """Descend from a candidate to the nearest minimum of the free-run error."""
    experiment = best.experiment
    poles = experiment.parameters.where(Role.DENOMINATOR)
    level = 0
    for _ in range(_MOST_STEPS):
        if best.exact:
            break
        jacobian = best.jacobian()[experiment.measured]
        slopes = unexplained(np.delete(jacobian, poles, axis=1), jacobian[:, poles])
        sizes = column_sizes(slopes)
        left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
        reachable = left.T @ best.residual
        negligible = _CONVERGED**2 * best.cost / len(best.residual)
        if reachable @ reachable <= negligible:
            break
        for level in range(max(level - 2, 0), len(_DAMPINGS)):  # noqa: B020
            shrunk = singular / (singular**2 + _DAMPINGS[level] + _ROUNDING**2)
            step = right.T @ (shrunk * reachable) / sizes
            trial = evaluate(experiment, best.denominator + np.append(0.0, step))
            if trial.cost < best.cost:
                break
        else:
            break
        best, gained = trial, best.cost - trial.cost
        if gained <= negligible:
            break
    return best

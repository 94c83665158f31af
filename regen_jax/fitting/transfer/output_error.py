"""The poles and dead times that minimise the free-run error.

The linear coefficients are solved for at each trial: Golub and Pereyra's variable projection, with
Kaufman's Jacobian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ..dynamics import Dynamics
from ..least_squares import solve, unexplained
from ..parameters import Role
from ..uncertainty import EVIDENCE, is_evident
from .descent import MOST_STEPS, ROUNDING, descend
from .experiment import Experiment
from .filters import rate_of
from .responses import Responses
from .stabilised import inflation
from .stretches import Stretches

FASTEST_DECAY = 6.0
"""In time constants a step. A faster pole has settled by the next row, and cannot be seen."""
_MUCH_BETTER = 0.8

_SHAPING = (Role.DENOMINATOR, Role.DELAY)
_LINEAR = (Role.NUMERATOR, Role.OFFSET, Role.DRIFT)
NO_DELAY = 1e-6  # of a step
_NUDGE = 1e-7  # relative, for a slope by differences


@dataclass(frozen=True, eq=False)
class Candidate:
    """Values of the experiment's parameters, and their misfit once each stretch has its start."""

    experiment: Experiment
    values: Float[np.ndarray, " q"]
    residual: Float[np.ndarray, " measured"]
    responses: Responses
    stretches: Stretches

    @classmethod
    def at(cls, linearised: "Linearised") -> "Candidate":
        """With the linear coefficients as they are, though others may fit better."""
        responses, experiment = linearised.responses, linearised.responses.experiment
        residual = (experiment.output - linearised.run)[experiment.measured]
        values = linearised.entries[experiment.parameters.is_free]
        return cls(experiment, values, residual, responses, linearised.stretches)

    @property
    def denominators(self) -> Float[np.ndarray, "paths poles+1"]:
        return self.responses.denominators

    @property
    def delays(self) -> Float[np.ndarray, " inputs"]:
        return self.responses.delays

    @cached_property
    def inflation(self) -> float:
        return (
            inflation_of(self.experiment, self.denominators, False) if self.responses.grows else 1.0
        )

    @cached_property
    def cost(self) -> float:
        return float(self.residual @ self.residual) * self.inflation**2

    @cached_property
    def exact(self) -> bool:
        return self.cost <= ROUNDING**2 * np.nansum(self.experiment.output**2)

    @property
    def poles(self) -> np.ndarray:
        return np.concatenate([np.roots(denominator) for denominator in self.denominators])

    @property
    def growth(self) -> Float[np.ndarray, " poles"]:
        """Each pole's real part, in 1/s."""
        return np.real(self.poles)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.experiment.dynamics(self.experiment.parameters, self.values)

    @property
    def linearised(self) -> "Linearised":
        entries = self.experiment.parameters.expanded(self.values)
        return Linearised.of(self.responses, self.stretches, entries)

    def on(self, experiment: Experiment, most_steps: int = MOST_STEPS) -> "Candidate":
        """The best fit to another experiment that these poles and dead times lead to."""
        return refine(evaluate(experiment, self.denominators, self.delays), most_steps)

    def clearly_beats(self, other: "Candidate") -> bool:
        """Whether this fits better by more than noise could explain."""
        noise = self.cost / len(self.residual)
        spare = max(self.experiment.unknowns - other.experiment.unknowns - 1, 0)
        return not other.exact and other.cost - self.cost > (EVIDENCE + 2 * spare) * noise


def far_better(rival: Candidate, fit: Candidate, share: float = _MUCH_BETTER) -> bool:
    """Whether it leaves no more than this share of the squared misfit, and not by chance."""
    return rival.clearly_beats(fit) and is_evident(rival.residual, rival.cost / fit.cost, share)


def cost_of(candidate: Candidate) -> float:
    return candidate.cost


@dataclass(frozen=True, eq=False)
class Linearised:
    """The free run for given values, with the starts that suit it best, and its slopes."""

    responses: Responses
    stretches: Stretches
    entries: Float[np.ndarray, " entries"]
    local: Float[np.ndarray, "rows k"]
    """The coefficients of the local columns, in each row's stretch."""

    @classmethod
    def at(cls, experiment: Experiment, values: Float[np.ndarray, " q"]) -> "Linearised":
        entries, measured = experiment.parameters.expanded(values), experiment.measured
        responses = Responses(experiment, *_shape(experiment, entries))
        stretches = Stretches.of(responses.local[measured], experiment.stretch[measured])
        return cls.of(responses, stretches, entries)

    @classmethod
    def of(
        cls, responses: Responses, stretches: Stretches, entries: Float[np.ndarray, " entries"]
    ) -> "Linearised":
        experiment, measured = responses.experiment, responses.experiment.measured
        stretch = experiment.stretch[measured]
        local = np.zeros((len(experiment.firsts), responses.local.shape[1]))
        left = experiment.output - responses.shared @ entries
        local[stretch[stretches.firsts]] = stretches.coefficients(left[measured])
        return cls(responses, stretches, entries, local[experiment.stretch])

    @property
    def run(self) -> Float[np.ndarray, " rows"]:
        free = np.einsum("ij,ij->i", self.responses.local, self.local)
        return self.responses.shared @ self.entries + free

    @cached_property
    def jacobian(self) -> Float[np.ndarray, "rows q"]:
        slopes = self.responses.experiment.parameters.slopes
        return self.responses.jacobian(self.entries, self.local) @ slopes

    @property
    def projected(self) -> Float[np.ndarray, "measured q"]:
        """The Jacobian, less what other starts could imitate."""
        return self.stretches.unexplained(self.jacobian[self.responses.experiment.measured])


def evaluate(
    experiment: Experiment,
    denominators: Float[np.ndarray, "*paths poles+1"],
    delays: Float[np.ndarray, " inputs"] | None = None,
) -> Candidate:
    """The best fit with these poles and dead times, once they are where the record can show them.

    Whatever the user has fixed keeps its value.
    """
    parameters, measured = experiment.parameters, experiment.measured
    values = _with_shape(experiment, np.zeros(len(parameters.entries)), denominators, delays)
    entries = parameters.expanded(values)

    responses = Responses(experiment, *_shape(experiment, entries))
    linear, shared = parameters.where(*_LINEAR), responses.shared[measured]
    table = np.column_stack(
        [shared @ parameters.slopes[:, linear], experiment.output[measured] - shared @ entries]
    )
    stretches = Stretches.of(responses.local[measured], experiment.stretch[measured])
    columns = stretches.unexplained(table[:, :-1])
    target = stretches.remainder(table[:, -1])
    values[linear] = solve(columns, target)
    residual = target - columns @ values[linear]
    return Candidate(experiment, values, residual, responses, stretches)


def visible(
    experiment: Experiment, denominator: Float[np.ndarray, " poles+1"]
) -> Float[np.ndarray, " poles+1"]:
    """The denominator, with its poles moved within what the sampling and the inputs allow."""
    poles, fastest = np.roots(denominator), FASTEST_DECAY / experiment.short_step
    growth = min(experiment.fastest_growth, fastest)
    # A pole that grows too fast is mirrored, which keeps the size of the frequency response.
    real = np.clip(np.where(poles.real > 2 * growth, -poles.real, poles.real), -fastest, growth)
    nyquist = np.pi / experiment.short_step
    moved = real + 1j * np.clip(poles.imag, -nyquist, nyquist)
    return denominator if np.array_equal(moved, poles) else np.poly(moved).real


def made_visible(
    experiment: Experiment, values: Float[np.ndarray, " q"]
) -> Float[np.ndarray, " q"]:
    """The values, with the poles and the dead times moved to where the record can show them."""
    entries = experiment.parameters.expanded(values)
    return _with_shape(experiment, entries, *_shape(experiment, entries))


def refine(best: Candidate, most_steps: int = MOST_STEPS) -> Candidate:
    """Descend from a candidate to the nearest minimum of the free-run error."""
    experiment = best.experiment

    def at(values: Float[np.ndarray, " q"]) -> Candidate:
        return evaluate(experiment, *_shape(experiment, experiment.parameters.expanded(values)))

    return descend(best, _slopes, at, most_steps)


def held_at_zero(
    experiment: Experiment,
    values: Float[np.ndarray, " q"],
    moving: Int[np.ndarray, " moving"],
    slopes: Float[np.ndarray, "rows moving"],
    residual: Float[np.ndarray, " rows"],
) -> Bool[np.ndarray, " moving"]:
    """The dead times of zero that the next step would make negative."""
    at_zero = np.isin(moving, experiment.parameters.where(Role.DELAY)) & (values[moving] <= 0)
    return at_zero & (solve(slopes, residual) < 0) if at_zero.any() else at_zero


def _slopes(
    fit: Candidate,
) -> tuple[Int[np.ndarray, " moving"], Float[np.ndarray, "measured moving"]]:
    """The a's and dead times that may move, and what each does that no other coefficient can."""
    moving, jacobian = fit.experiment.parameters.where(*_SHAPING), fit.linearised.projected
    slopes = unexplained(np.delete(jacobian, moving, axis=1), jacobian[:, moving])
    if fit.inflation > 1:
        slopes -= np.outer(fit.residual, inflation_slopes(fit, every_mode=False)[moving])
    kept = ~held_at_zero(fit.experiment, fit.values, moving, slopes, fit.residual)
    return moving[kept], slopes[:, kept]


def _with_shape(
    experiment: Experiment,
    entries: Float[np.ndarray, " entries"],
    denominators: Float[np.ndarray, "*paths poles+1"],
    delays: Float[np.ndarray, " inputs"] | None,
) -> Float[np.ndarray, " q"]:
    parameters, entries = experiment.parameters, entries.copy()
    shown = np.array([visible(experiment, one) for one in np.atleast_2d(denominators)])
    each = np.broadcast_to(shown[:, 1:], (experiment.paths, experiment.form.poles))
    entries[parameters.among_entries(Role.DENOMINATOR)] = each.ravel()
    if experiment.form.delays and delays is not None:
        delays = np.where(delays > NO_DELAY * experiment.short_step, delays, 0.0)
        entries[parameters.among_entries(Role.DELAY)] = np.minimum(delays, experiment.duration)
    return entries[parameters.is_free]


def _shape(
    experiment: Experiment, entries: Float[np.ndarray, " entries"]
) -> tuple[Float[np.ndarray, "paths poles+1"], Float[np.ndarray, " inputs"]]:
    below, delays = (entries[experiment.parameters.among_entries(role)] for role in _SHAPING)
    denominators = np.column_stack([np.ones(experiment.paths), below.reshape(experiment.paths, -1)])
    return denominators, delays if len(delays) else experiment.known_delays


def inflation_of(
    experiment: Experiment, denominators: Float[np.ndarray, "paths poles+1"], every_mode: bool
) -> float:
    return inflation(denominators, experiment.durations, int(experiment.measured.sum()), every_mode)


def inflation_slopes(fit: Candidate, every_mode: bool) -> Float[np.ndarray, " q"]:
    """Of its logarithm."""
    experiment, slopes = fit.experiment, np.zeros(len(fit.values))
    before = inflation_of(experiment, fit.denominators, every_mode)
    for index in experiment.parameters.where(Role.DENOMINATOR):
        entry, denominators = experiment.parameters.free[index], fit.denominators.copy()
        place = experiment.form.poles - entry.power
        nudge = _NUDGE * max(rate_of(denominators[entry.channel]), 1 / experiment.duration) ** place
        denominators[entry.channel, place] += nudge
        slopes[index] = np.log(inflation_of(experiment, denominators, every_mode) / before) / nudge
    return slopes

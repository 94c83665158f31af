"""The transfer function with its filter chosen from the data.

The filter is the fitted denominator itself, and the model's output stands in for the measured one
in the regressor. That regression is the free run, linearised at its best fit, so least squares on
it gives the output-error estimate, which noise on the output does not bias.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import comb

from ...core.arguments import argument
from ...core.errors import InputError
from ..data.gaps import GAP, usual_steps
from ..data.record import Record
from ..models.least_squares import column_sizes, unexplained
from ..models.parameters import Parameters, Role, coefficients
from ..models.regression import Memory, Model, Regression
from .bias_checks import doubts
from .experiment import Experiment
from .filters import Hold
from .fixed_filter import (
    HOLD_NOTES,
    ContinuousRegression,
    FilteredTransferFunction,
    experiment_on,
    first_levels,
    on_rows,
)
from .output_error import FASTEST_DECAY, Candidate, evaluate, refine
from .search import best_fit, best_hold

_MOST_GAP_PARAMETERS = 16
_SCATTER = 3.0  # standard deviations of the noise
_REPEATED_TIMES = 0.1  # a larger share of the rows means a clock too coarse for the sampling


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearisedRegression(ContinuousRegression):
    filtered: FilteredTransferFunction
    """The model for an estimator that strays from the best fit, near which alone this holds."""


@dataclass(frozen=True)
class RefinedTransferFunction(Model):
    poles: int
    zeros: int
    from_rest: bool
    hold: Hold | None

    dynamic = True

    def __str__(self) -> str:
        return f"tf:{self.poles},{self.zeros}" + " from rest" * self.from_rest

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        return Parameters(coefficients(self.poles, range(self.zeros + 1), inputs))

    def regress(self, record: Record, memory: Memory) -> Regression:
        driven = record.take(record.driven)
        levels = first_levels(driven, self.from_rest)
        hold = self.hold or "next"
        experiment = experiment_on(driven, levels, self.poles, self.zeros, hold, self.from_rest)
        gaps = _blind_gaps(experiment)
        restarts = gaps[: _MOST_GAP_PARAMETERS // self.poles]
        experiment = dataclasses.replace(
            experiment,
            offset="level" if self.from_rest else "drive",
            unknown_states=(*experiment.unknown_states, *sorted(restarts)),
        )
        _check_enough(experiment, record.output_name)

        fit = best_fit(experiment)
        fit = fit if self.hold else best_hold(fit)
        if self.from_rest and (level := _contradicted_level(fit)) is not None:
            levels[0] += level
            pinned = dataclasses.replace(
                fit.experiment, output=experiment.output - level, offset="none"
            )
            fits = best_fit(pinned), refine(evaluate(pinned, fit.denominator))
            fit = min(fits, key=lambda candidate: candidate.cost)
        experiment = fit.experiment

        jacobian, measured = fit.jacobian(), experiment.measured
        scale = np.sqrt(measured.sum()) / column_sizes(jacobian[measured])
        # At a minimum the residual is orthogonal to the Jacobian already. It is made so for the
        # sake of a pole held at its limit, which a further step would throw into instability.
        residual = on_rows(measured, unexplained(jacobian[measured], fit.residual))
        target = jacobian @ fit.values + residual
        notes = [HOLD_NOTES[experiment.hold]] * bool(record.input_names)
        if restarts:
            notes.append(f"the plant's state was estimated afresh after {len(restarts)} gap(s)")
        return LinearisedRegression(
            record=record,
            parameters=experiment.parameters,
            regressor=on_rows(record.driven, jacobian * scale),
            target=on_rows(record.driven, target),
            scale=scale,
            memory=None,
            trusts_first_output=experiment.offset == "none",
            notes=(
                "refined off line to the least free-run error; "
                f"the nearest fixed filter has a bandwidth of {_bandwidth(fit):.2g} rad/s",
                *notes,
            ),
            cautions=(*_cautions(fit, len(gaps) - len(restarts)), *doubts(fit, self.from_rest)),
            experiment=experiment,
            levels=levels,
            filtered=FilteredTransferFunction(
                self.poles, self.zeros, self.from_rest, experiment.hold, _bandwidth(fit)
            ),
        )


def _check_enough(experiment: Experiment, output: str) -> None:
    unknowns = len(experiment.parameters)
    instants = len(np.unique(experiment.times[experiment.measured]))
    if instants <= unknowns:
        raise InputError(
            f"this model has {unknowns} unknowns with its offset and initial state, so it needs "
            f"more than {unknowns} usable rows at different times; there are {instants}"
        )
    if np.nanmin(experiment.output) == np.nanmax(experiment.output):
        raise InputError(f"{output} never changes, so it shows no dynamics to fit")


def _blind_gaps(experiment: Experiment) -> list[int]:
    """The rows after gaps in which an input may well have changed, longest gap first."""
    steps, changes = experiment.steps, np.diff(experiment.inputs, axis=0).any(axis=1)
    if not changes.any() or experiment.duration == 0:
        return []
    around = np.fmax(usual_steps(steps), usual_steps(steps[::-1])[::-1])
    usual = np.fmax(around, experiment.short_step)
    expected_changes = steps * changes.sum() / experiment.duration
    gaps = np.flatnonzero((steps > GAP * usual) & (changes | (expected_changes >= 1)))
    return (gaps[np.argsort(-steps[gaps])] + 1).tolist()


def _contradicted_level(fit: Candidate) -> float | None:
    """The output while at rest, if the fitted offset lies outside its scatter.

    A model with too few poles shifts its offset to imitate the missing lag, and so spoils its
    gain. Otherwise the fitted offset is the better one, since it rests on every row.
    """
    experiment = fit.experiment
    moved = np.append(experiment.channels.any(axis=1), True)
    responds_at_once = experiment.zeros == experiment.poles
    resting = experiment.output[: max(int(np.argmax(moved)), int(not responds_at_once))]
    resting = resting[np.isfinite(resting)]
    if not resting.size:
        return None
    noise = max(np.diff(fit.residual).std() / np.sqrt(2), resting.std())
    (offset,) = experiment.parameters.values(fit.values, Role.OFFSET)
    return float(resting.mean()) if abs(offset - resting.mean()) > _SCATTER * noise else None


def _bandwidth(fit: Candidate) -> float:
    """λ of the largest (s + λ)ⁿ that shares a coefficient with the fitted denominator."""
    orders = np.arange(1, len(fit.denominator))
    rates: Float[np.ndarray, " poles"] = np.abs(fit.denominator[1:]) / comb(orders[-1], orders)
    return max(float(np.max(rates ** (1 / orders))), 1 / fit.experiment.duration)


def _cautions(fit: Candidate, bridged: int) -> tuple[str, ...]:
    experiment, cautions = fit.experiment, []
    if -np.roots(fit.denominator).real.min() * experiment.short_step > FASTEST_DECAY / 2:
        cautions.append(
            "a pole is too fast for this sampling, so its time constant is only a bound; "
            "fewer poles may fit as well"
        )
    if np.mean(experiment.steps == 0) > _REPEATED_TIMES:
        cautions.append(
            "many rows share their time, so the clock is coarser than the sampling; "
            f"if the rows are evenly spaced, give the step ({argument('dt')}) instead"
        )
    if bridged:
        cautions.append(
            f"the inputs are unknown in {bridged:,} gap(s) in time, and were taken to hold there"
        )
    return tuple(cautions)

"""The transfer function with its filter chosen from the data.

The filter is the fitted denominator itself, and the model's output stands in for the measured one
in the regressor. That regression is the free run, linearised at its best fit, so least squares on
it gives the output-error estimate, which noise on the output does not bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ....core.arguments import argument
from ....core.blocks import as_index
from ....core.errors import InputError
from ....core.findings import Finding
from ....fitting.arrays import Column, Columns, Mask, Values
from ....fitting.derivatives import with_gradient
from ....fitting.dynamics import Dynamics
from ....fitting.least_squares import column_sizes, unexplained
from ....fitting.parameters import Parameters
from ....fitting.search.assumptions import best_hold, timing_warnings
from ....fitting.search.solution import Solution, best_solution
from ....fitting.transfer.experiment import Experiment, blind_gaps, on_rows
from ....fitting.transfer.output_error import Candidate
from ....fitting.uncertainty import is_correlated
from ....models.samples import Hold
from ....records.record import Record
from ...checks.misfit import POOR_FIT
from ...checks.transfer_causes import causes, start_warnings
from ...results.state import Memory
from ..passes import Pass
from ..regression import Regression
from .continuous import HOLD_NOTES, ContinuousRegression, TransferFunction, with_states
from .fixed_filter import FilteredTransferFunction

_MOST_GAP_PARAMETERS = 16  # each adds a column to the regression, whose cost grows as their square
_REPEATED_TIMES = 0.1  # a larger share of the rows means a clock too coarse for the sampling


@dataclass(frozen=True, eq=False)
class LinearisedRegression(ContinuousRegression):
    """The free run, linearised at the best fit that the search has found."""

    solution: Solution
    evenly_timed: Candidate | None
    """If many rows share their time, the fit with those spread out evenly."""

    def bias(self, values: Values, rows: Mask) -> Values:
        """The distance from the fit with an even clock, or else from that with smooth inputs."""
        fit, bias = self.solution.fit, np.zeros_like(values)
        if other := self.evenly_timed or self.solution.smooth:
            bias[: len(fit.values)] = fit.values - other.values
        return bias

    def dynamics(self, values: Values) -> Dynamics:
        dynamics = super().dynamics(values)
        dynamics = replace(dynamics, delay_resolutions=self.solution.resolutions)
        if not self.solution.may_be_a_step:
            return dynamics
        row = int(np.argmax(self.used))
        first = with_gradient(self.predict(values).predicted[row], self.regressor[row] / self.scale)
        return replace(dynamics, first_output=first)

    def causes(self, run: Pass) -> Iterator[Finding]:
        if run.restarted.any():
            return
        fit = self.solution.fit
        suspect = not run.prediction.fit_percent >= POOR_FIT or is_correlated(fit.residual)
        if not self.disturbed:
            yield from start_warnings(fit, suspect)
        yield from causes(fit, suspect, self.disturbed)


@dataclass
class RefinedTransferFunction(TransferFunction):
    """A transfer function fitted off line. With no `hold`, that is chosen from the data."""

    hold: Hold | None

    finds_feedback = True

    def __str__(self) -> str:
        return str(self.form)

    def check_resumable(self, record: Record) -> None:
        raise InputError(
            "a tf model chooses its filter from the whole record, so it cannot be followed or "
            f"resumed unless the filter is fixed: give {argument('bandwidth')}, in rad/s, near "
            "the plant's own"
        )

    def regress(self, record: Record, memory: Memory) -> Regression:
        experiment = Experiment.on(record.take(record.driven), self.form, self.hold or "next")
        gaps = blind_gaps(experiment)
        restarts = gaps[: _MOST_GAP_PARAMETERS // self.poles]
        experiment = replace(experiment, gaps=tuple(sorted(restarts)))
        _check_enough(experiment)

        solution = best_solution(experiment, choose_hold=self.hold is None)
        fit, predictor = solution.fit, solution.predictor
        measured = record.driven
        measured[record.driven] = fit.experiment.measured
        if predictor:
            parameters, jacobian = fit.experiment.parameters, predictor.slopes()
            target = jacobian @ predictor.values + unexplained(jacobian, predictor.residual)
            measured[measured.copy()] = predictor.rows
        else:
            parameters, jacobian, target = _linearised(fit)
        fallback = _nearest_fixed_filter(fit, record)
        scale = np.sqrt(measured.sum()) / column_sizes(jacobian)
        jacobian *= scale
        return LinearisedRegression(
            structure=self,
            record=record,
            parameters=parameters,
            regressor=on_rows(measured, jacobian),
            target=on_rows(measured, target),
            scale=scale,
            disturbed=predictor is not None,
            trusts_first_output=fit.experiment.offset == "none" and self.form.offset is None,
            notes=tuple(_notes(solution, record, fallback, len(restarts))),
            warnings=(
                *solution.warnings,
                *timing_warnings(record, fit.experiment),
                *_clock_warnings(fit, len(gaps) - len(restarts)),
            ),
            flaw=solution.flaw,
            shortest_lag=fit.experiment.shortest_lag if solution.reported.too_fast else 0.0,
            experiment=fit.experiment,
            solution=solution,
            fallback=fallback,
            evenly_timed=_with_even_clock(fit, self.hold) if _shares_times(fit) else None,
        )


def _check_enough(experiment: Experiment) -> None:
    """Refuse a record that is too short for the model, or whose output never changes."""
    unknowns, instants = experiment.unknowns, experiment.instants
    if instants <= unknowns:
        raise InputError(
            f"this model has {unknowns} unknowns with its offset and initial state, so it needs "
            f"more than {unknowns} usable rows at different times; there are {instants}"
        )
    if experiment.known_delays.max(initial=0) >= experiment.duration:
        raise InputError(
            f"{argument('delay')} is longer than the record of {experiment.duration:.6g} s"
        )
    if np.nanmin(experiment.output) == np.nanmax(experiment.output):
        name = experiment.record.output_name
        raise InputError(f"{name} never changes, so it shows no dynamics to fit")


def _notes(
    solution: Solution, record: Record, fallback: FilteredTransferFunction | None, restarts: int
) -> Iterator[str]:
    """Say how the record was fitted."""
    experiment, method = solution.fit.experiment, "refined off line to the least free-run error"
    if fallback:
        method += f"; the nearest fixed filter has a bandwidth of {fallback.bandwidth:.2g} rad/s"
    yield method
    if record.input_names:
        yield HOLD_NOTES[experiment.hold]
    yield from solution.notes
    if experiment.own_offsets and len(experiment.starts) > 1:
        yield "each trial has an offset of its own; the one that is reported is the first's"
    if any(solution.resolutions):
        yield "the output jumps with the input, which gives the dead time only to within a row"
    if restarts:
        yield f"the plant's state was estimated afresh after {restarts} gap(s)"
    if solution.predictor:
        yield (
            "feedback would bias the free-run fit, so the misfit was modelled as a disturbance, "
            "and the values are those that predict the next row best"
        )
    if solution.reported.inflation > 1:
        yield "the plant is unstable, so it was fitted through a stabilised predictor"


def _linearised(fit: Candidate) -> tuple[Parameters, Columns, Column]:
    """The parameters, regressor and target at the fit. Several trials' starts are projected out."""
    experiment, residual = fit.experiment, fit.residual
    if len(experiment.starts) == 1:
        jacobian, free = _with_starts(fit)
    else:
        jacobian, free, spare = fit.projected(), 0.0, len(residual) - len(fit.values)
        residual = residual * np.sqrt(spare / (spare - fit.responses.linear[0].unknowns))
    # At a minimum the residual is orthogonal to the Jacobian already. It is made so for the sake of
    # a pole or a dead time held at its limit, which a further step would throw beyond it.
    target = jacobian[:, : len(fit.values)] @ fit.values + free + unexplained(jacobian, residual)
    states = jacobian.shape[1] - len(fit.values)
    return with_states(experiment.parameters, [0] * states), jacobian, target


def _with_starts(fit: Candidate) -> tuple[Columns, Column]:
    """The Jacobian with columns for each stretch's start, and what the starts add to the output."""
    (stretches, width), q, done = fit.starts.shape, len(fit.values), 0
    table, free = np.zeros((fit.count, q + stretches * width)), np.empty(fit.count)
    for block, jacobian in fit.responses.jacobians(fit.entries, fit.starts):
        local, columns, stretch = block.part(jacobian, block.free(fit.starts))
        rows, done = slice(done, done + len(stretch)), done + len(stretch)
        table[rows, :q], free[rows] = columns[:, :-1], columns[:, -1]
        places = q + width * stretch[:, None].astype(int) + np.arange(width)
        np.put_along_axis(table[rows], places, local, axis=1)
    return table[:, as_index(np.append(np.ones(q, bool), table[:, q:].any(axis=0)))], free


def _nearest_fixed_filter(fit: Candidate, record: Record) -> FilteredTransferFunction | None:
    """The causal structure that is most like this fit, if its options allow one."""
    experiment, form = fit.experiment, fit.experiment.form
    same_inputs = experiment.record.input_names == record.input_names
    if form.needs_whole_record() or record.trial is not None or not same_inputs:
        return None
    # This is λ of the largest (s + λ)ⁿ that shares a coefficient with a fitted denominator.
    orders = np.arange(1, fit.denominators.shape[1])
    rates = np.abs(fit.denominators[:, 1:]) / scipy.special.comb(orders[-1], orders)
    bandwidth = max(float(np.max(rates ** (1 / orders))), 1 / experiment.duration)
    return FilteredTransferFunction(form, experiment.hold, bandwidth)


def _shares_times(fit: Candidate) -> bool:
    """Whether many rows have the same time as the row before."""
    times = fit.experiment.times[fit.experiment.measured]
    return bool(np.mean(np.diff(times) == 0) > _REPEATED_TIMES)


def _with_even_clock(fit: Candidate, hold: Hold | None) -> Candidate:
    """The fit if the rows that share a time were really spread out until the next."""
    record = fit.experiment.record
    ticks, firsts = np.unique(record.times, return_index=True)
    rows, step = len(record), np.median(np.diff(ticks) / np.diff(firsts))
    end = ticks[-1] + step * (rows - firsts[-1])
    times = np.interp(np.arange(rows), np.append(firsts, rows), np.append(ticks, end))
    spread = replace(record, times=times)
    even = fit.refit_to(replace(fit.experiment, record=spread, hold=hold or "next"))
    return even if hold else best_hold(even)


def _clock_warnings(fit: Candidate, bridged: int) -> Iterator[Finding]:
    """Warn of a coarse clock, and of the gaps across which the inputs were taken to hold."""
    if _shares_times(fit):
        yield Finding(
            "coarse_clock",
            "many rows share their time, so the clock is coarser than the sampling; "
            f"if the rows are evenly spaced, give the step ({argument('dt')}) instead",
        )
    if bridged:
        yield Finding(
            "bridged_gaps",
            f"the inputs are unknown in {bridged:,} gap(s) in time, and were taken to hold there",
            count=bridged,
        )

"""The continuous-time model (b₀sᵐ + … + bₘ)/(sⁿ + a₁sⁿ⁻¹ + … + aₙ), through a fixed filter.

Each row of this regression needs only the rows up to it, so it can be followed and resumed, and
its equation holds for any values of the parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from ....core.arguments import argument
from ....core.blocks import blocks
from ....core.clock import MISSED_TWO_ROWS, RECENT_STEPS, is_gap, usual_steps
from ....core.errors import InputError
from ....core.findings import Finding
from ....fitting.arrays import Column, Columns, Mask, Values
from ....fitting.descent import cost_of
from ....fitting.parameters import Parameters, Role
from ....fitting.transfer.equation_error import filtered_equation
from ....fitting.transfer.experiment import Experiment, first_levels, on_rows
from ....fitting.transfer.filters import low_pass, made_stable
from ....fitting.transfer.form import Form
from ....fitting.transfer.output_error import evaluate, refine
from ....models.samples import Hold
from ....records.record import Record
from ...checks.misfit import TOLERABLE_BIAS
from ...results.state import Memory
from ..passes import Pass
from ..regression import Regression
from .continuous import (
    HOLD_NOTES,
    ContinuousRegression,
    TransferFunction,
    with_known_inputs,
    with_states,
)

_BANDWIDTHS = (1e-15, 1e15)  # in rad/s; its power for the most poles must not overflow
_FADED = 6.0  # time constants; with two more for each pole, a thousandth of an error is left
_SLOW_FILTER = 0.1  # of the slowest pole; the residuals then stay correlated for too long to model
_AFTER_GAP = Finding(
    "rows_lost_to_gaps",
    "the rows after a gap in time were left out until the filter had forgotten it",
)


@dataclass
class FilteredTransferFunction(TransferFunction):
    """A transfer function fitted on line, through the state-variable filter."""

    hold: Hold
    bandwidth: float
    """λ of the filter 1/(s + λ)ⁿ, in rad/s."""

    @classmethod
    def of(cls, form: Form, hold: Hold | None, bandwidth: float, record: Record) -> Self:
        if not _BANDWIDTHS[0] <= bandwidth <= _BANDWIDTHS[1]:
            raise InputError("the bandwidth must be from {:g} to {:g} rad/s".format(*_BANDWIDTHS))
        reason = form.needs_whole_record()
        if form.start == "steady" and not record.input_names:
            reason = reason or "a step that was not logged"
        if reason:
            raise InputError(
                f"{reason} needs the off-line fit, so leave out {argument('bandwidth')}"
            )
        return cls(form, hold or "next", float(bandwidth))

    def __str__(self) -> str:
        return f"{self.form}, hold {self.hold}, bandwidth {self.bandwidth}"

    def regress(self, record: Record, memory: Memory) -> Regression:
        if record.trial is not None:
            raise InputError(
                f"several trials need the off-line fit, so leave out {argument('bandwidth')}"
            )
        form, earlier = self.form, memory.get("tail", record.take(slice(0)).table())
        whole = record.take(record.driven).preceded_by(earlier)
        levels = memory.get("levels", first_levels(whole, form))
        free = form.start == "free"
        offset = "drive" if free and form.offset is None else "none"
        experiment = Experiment(whole, form, self.hold, levels[None], offset)
        parameters = with_states(experiment.parameters, reversed(range(form.poles if free else 0)))
        # These powers of λ give every column the units of its signal.
        scale = self.bandwidth ** np.array([form.poles - e.power for e in parameters.free], float)
        scale[parameters.where(Role.STATE)] /= self.bandwidth

        regressor, target = np.empty((len(record), len(scale))), np.empty(len(record))
        blinded = False
        for rows in blocks(len(record)):
            piece, tail = record.take(rows), memory.get("tail", earlier)
            part = replace(experiment, record=piece.take(piece.driven).preceded_by(tail))
            columns, known, blind, memory = self._rows(part, parameters, memory)
            regressor[rows] = on_rows(piece.driven, columns * scale)
            target[rows] = on_rows(piece.driven, known)
            blinded |= bool(blind[len(tail) :].any())
        if len(earlier):  # a free run of these rows alone starts from an unknown state
            experiment = replace(experiment, form=replace(form, start="free"))
        if experiment.known_delays.any() and experiment.measured.any():
            experiment = with_known_inputs(experiment, np.zeros(len(experiment.parameters)))
        notes = [f"state-variable filter of bandwidth {self.bandwidth:.4g} rad/s"]
        if record.input_names:
            notes.append(HOLD_NOTES[self.hold])
        return _FilteredRegression(
            structure=self,
            record=record,
            parameters=parameters,
            regressor=regressor,
            target=target,
            scale=scale,
            memory=memory,
            trusts_first_output=not free and form.offset is None,
            notes=notes,
            warnings=(_AFTER_GAP,) if blinded else (),
            experiment=experiment,
        )

    def _rows(
        self, experiment: Experiment, parameters: Parameters, memory: Memory
    ) -> tuple[Columns, Column, Mask, Memory]:
        """The regressor, the target, the rows that a gap has blinded, and the memory after them."""
        record, delays = experiment.record, experiment.known_delays
        if not experiment.measured.any():
            nothing, blind = np.full((len(record), len(parameters)), np.nan), experiment.measured
            return nothing, record.output, blind, {"tail": record.table()}
        shared, local, target, state = filtered_equation(
            experiment, low_pass(self.bandwidth, self.poles), delays, memory.get("filter")
        )
        regressor, target = parameters.reduced(np.hstack([shared, local]), target)
        blind, gaps = self._after_gaps(experiment, memory)
        target[blind] = np.nan
        begun = memory.get("begun", record.times[:1] + delays.max(initial=0.0))
        if self.start == "free" and delays.any():
            # The initial state takes up the inputs before the record, once they have arrived.
            target[record.times < begun], gaps = np.nan, {**gaps, "begun": begun}
        kept = {"levels": experiment.levels[0], "filter": state, "tail": _tail(experiment)}
        return regressor, target, blind, {**kept, **gaps}

    def _after_gaps(self, experiment: Experiment, memory: Memory) -> tuple[Mask, Memory]:
        """The rows whose filters still hold a guess at what happened in a gap, and the memory."""
        times = experiment.times[experiment.measured]
        earlier = memory.get("steps", np.zeros(0))
        steps = np.append(earlier, np.diff(times))
        gaps = is_gap(steps, usual_steps(steps), MISSED_TWO_ROWS) & (steps * self.bandwidth > 1)
        delay = experiment.known_delays.max(initial=0.0)
        fading = delay + (_FADED + 2 * self.poles) / self.bandwidth
        ends = np.where(gaps[len(earlier) :], times[1:] + fading, -np.inf)
        until = np.maximum.accumulate(np.append(memory.get("blind_until", -np.inf), ends))
        blind = np.zeros(len(experiment.times), bool)
        blind[experiment.measured] = times < until
        return blind, {"steps": steps[-RECENT_STEPS:], "blind_until": until[-1:]}


def _tail(experiment: Experiment) -> Float[np.ndarray, "kept 2+inputs"]:
    """The rows that a later record needs: the inputs still on their way, and the last output."""
    last, times = np.flatnonzero(experiment.measured)[-1], experiment.times
    on_the_way = np.searchsorted(times, times[last] - experiment.known_delays.max(initial=0)) - 1
    first = max(on_the_way, 0) if experiment.known_delays.any() else last
    tail = experiment.record.table()[first:]
    tail[: last - first, 1] = np.nan
    return tail


@dataclass(frozen=True, eq=False)
class _FilteredRegression(ContinuousRegression):
    structure: FilteredTransferFunction

    def bias(self, values: Values, rows: Mask) -> Values:
        """The distance from the best free run, if the filter has left the poles clearly off it."""
        experiment, bias = self.experiment, np.zeros_like(values)
        if experiment.instants <= len(self.parameters) + 1 or (rows != self.used).any():
            return bias  # too few rows, or a restart: the free run is that of the whole record
        denominator = self.dynamics(values).denominator
        found, stable = (evaluate(experiment, x) for x in (denominator, made_stable(denominator)))
        best = min(refine(found), refine(stable), key=cost_of)
        if best.clearly_beats(found):
            bias[: len(best.values)] = values[: len(best.values)] - best.values
        return bias

    def bias_warnings(self, run: Pass) -> Iterator[Finding]:
        if run.strayed or run.restarted.any():
            return
        own, unbiased = self.dynamics(run.values), self.dynamics(run.values - run.bias)
        bandwidth = self.structure.bandwidth
        advice = f"try another {argument('bandwidth')}, or none with the estimator robust"
        if not np.allclose(own.denominator, unbiased.denominator, rtol=TOLERABLE_BIAS, atol=0):
            text = "other poles give a clearly better free run, so this filter biases the fit"
            yield Finding("filter_bias", f"{text}; {advice}", bandwidth=bandwidth)
        elif bandwidth < _SLOW_FILTER * np.abs(own.roots).min():
            text = "the filter is far slower than the plant, which understates the errors"
            yield Finding("slow_filter", f"{text}; {advice}", bandwidth=bandwidth)

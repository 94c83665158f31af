"""What both fits of a transfer function share: its form, and its free run on any record."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.errors import InputError
from ...fitting.dynamics import Dynamics, Start
from ...fitting.least_squares import solve
from ...fitting.parameters import Parameter, Parameters, Role
from ...fitting.transfer.experiment import Experiment, blind_gaps, on_rows
from ...fitting.transfer.form import Form
from ...fitting.transfer.output_error import NO_DELAY, Linearised
from ...records.record import Record
from .regression import Model, Regression

HOLD_NOTES = {
    "next": "each input holds until the next row",
    "previous": "each input applies to the interval that ends at its row",
    "linear": "each input is a straight line between rows",
}
_OTHER_OFFSET = 0.5  # of the squared misfit


@dataclass(frozen=True)
class TransferFunction(Model):
    form: Form

    dynamic = True

    @property
    def poles(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.form.poles

    @property
    def start(self) -> Start:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.form.start

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        return self.form.parameters(inputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousRegression(Regression):
    """Its parameters are the experiment's, and then any initial states."""

    experiment: Experiment

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        """The free run from the initial state that suits it best."""
        if not self.experiment.measured.any():
            return np.full(len(self.record), np.nan)
        return _run(self.record, self.experiment, values[: len(self.experiment.parameters)])

    def predict_other(
        self, model: Model, record: Record, values: Float[np.ndarray, " q"]
    ) -> tuple[Float[np.ndarray, " rows"], tuple[str, ...]]:
        fitted = self.experiment
        if self._unlogged_step:
            raise InputError(
                f"{argument('validate')} needs an input, as each log has its step at its own time"
            )
        driven, levels = (
            record.take(record.driven),
            fitted.levels[0] - np.append(0, fitted.carried[0]),
        )
        other = dataclasses.replace(
            fitted,
            record=driven,
            form=dataclasses.replace(fitted.form, start="free"),
            levels=np.tile(levels, (len(driven.starts), 1)),
            gaps=(),
        )
        values = values[: len(fitted.parameters)]
        other = with_known_inputs(other, values)
        if not other.measured.any():
            return np.full(len(record), np.nan), ()
        moved = _with_best_offset(other, values)
        runs = [_run(record, other, one) for one in (values, moved)]
        kept, afresh = (np.nansum((record.output - run) ** 2) for run in runs)
        if afresh < _OTHER_OFFSET * kept:
            return runs[1], ("the validation log has another offset, which was estimated afresh",)
        return runs[0], ()

    def dynamics(self, values: Float[np.ndarray, " q"]) -> Dynamics:
        values, delays = values.copy(), self.parameters.where(Role.DELAY)
        if delays.size:  # an estimator leaves a rounding error, of either sign, on a dead time of 0
            values[delays[values[delays] < NO_DELAY * self.experiment.short_step]] = 0.0
        dynamics = self.experiment.dynamics(self.parameters, values)
        return dataclasses.replace(dynamics, unlogged_step=self._unlogged_step)

    @property
    def _unlogged_step(self) -> bool:
        return self.experiment.record.input_names != self.record.input_names


def with_states(parameters: Parameters, powers: Iterable[int]) -> Parameters:
    states = (Parameter("state", Role.STATE, power=power, nuisance=True) for power in powers)
    return Parameters((*parameters.entries, *states))


def with_known_inputs(experiment: Experiment, values: Float[np.ndarray, " q"]) -> Experiment:
    """It starts afresh after each gap, and lacks the rows that unlogged inputs may be driving."""
    experiment = dataclasses.replace(experiment, gaps=tuple(sorted(blind_gaps(experiment))))
    unknown = experiment.firsts[experiment.starts_free[experiment.firsts]]
    delay = experiment.parameters.values(values, Role.DELAY).max(initial=0.0)
    return experiment.without(experiment.soon_after(unknown, delay))


def _run(
    record: Record, experiment: Experiment, values: Float[np.ndarray, " q"]
) -> Float[np.ndarray, " rows"]:
    run = Linearised.at(experiment, values).run + experiment.levels[experiment.trial, 0]
    # A row that was measured and yet left out is one that the model cannot predict.
    run, unjudged = (on_rows(record.driven, x) for x in (run, 1.0 * ~experiment.measured))
    return np.where((unjudged == 1) & np.isfinite(record.output), np.nan, run)


def _with_best_offset(
    experiment: Experiment, values: Float[np.ndarray, " q"]
) -> Float[np.ndarray, " q"]:
    offset, linearised = experiment.parameters.where(Role.OFFSET), Linearised.at(experiment, values)
    moved, misfit = values.copy(), (experiment.output - linearised.run)[experiment.measured]
    moved[offset] += solve(linearised.projected[:, offset], misfit)
    return moved

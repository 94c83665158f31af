"""What both fits of a transfer function share: its form, and its free run on any record."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....core.arguments import argument
from ....core.clock import in_seconds
from ....core.errors import InputError
from ....core.limits import checked_count
from ....fitting.arrays import Values
from ....fitting.dynamics import Dynamics
from ....fitting.least_squares import solve
from ....fitting.parameters import Parameter, Parameters, Role
from ....fitting.significance import MUCH_BETTER, UNRESOLVED
from ....fitting.transfer.experiment import Experiment, blind_gaps, on_rows
from ....fitting.transfer.form import MAX_POLES, Form
from ....fitting.transfer.output_error import simulate
from ....models.samples import HOLDS
from ....records.record import Record
from ...results.prediction import Prediction
from ..base import check_timed
from ..options import Options
from ..regression import Regression, RegressionStructure

HOLD_NOTES = {
    "next": "each input holds until the next row",
    "previous": "each input applies to the interval that ends at its row",
    "linear": "each input is a straight line between rows",
}


@dataclass
class TransferFunction(RegressionStructure):
    """What the off-line fit and the fixed filter share."""

    form: Form

    dynamic = has_gains = True

    def __post_init__(self) -> None:
        self.poles, self.start = self.form.poles, self.form.start

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        return self.form.parameters(inputs)


def form_from(options: Options, record: Record, poles: int, zeros: int = 0) -> Form:
    """The transfer function with these orders that the options describe."""
    inputs, fixes = record.input_names, dict(options.fixes)
    check_timed("a tf model", record)
    checked_count("the number of poles", poles, MAX_POLES)
    checked_count("the number of zeros", zeros, poles, least=0)
    if zeros and not inputs:
        raise InputError(
            f"a free decay shows no zeros: give {argument('inputs')}, or the model tf:{poles}"
        )
    if options.hold is not None and options.hold not in HOLDS:
        raise InputError(f"the hold must be one of {', '.join(HOLDS)}, not {options.hold!r}")
    if options.no_offset and fixes.get("offset", 0):
        raise InputError(f"{argument('no_offset', True)} contradicts the offset that is fixed")
    if any(name.replace(" ", "_").startswith("dead_time") and name not in inputs for name in fixes):
        raise InputError(f"give a known dead time with {argument('delay')}")
    offset = fixes.pop("offset", 0.0 if options.no_offset else None)
    delays, own_poles = _delays(options.delay, inputs), options.own_poles and len(inputs) > 1
    return Form(
        poles, zeros, options.start, delays, own_poles, offset, options.drift, tuple(fixes.items())
    )


def _delays(delay: Any, inputs: Sequence[str]) -> tuple[float | None, ...]:
    """Each input's dead time, from one for all, a list in their order, or a mapping by name."""
    if delay is None:
        return ()
    if not inputs:
        raise InputError(f"{argument('delay')} needs an input to delay ({argument('inputs')})")
    if isinstance(delay, Mapping):
        named = {str(name): value for name, value in delay.items()}
        if unknown := [name for name in named if name not in inputs]:
            raise InputError(
                f"{argument('delay')} names {unknown[0]!r}, but the inputs are {', '.join(inputs)}"
            )
        each = [named.get(name, 0.0) for name in inputs]
    elif isinstance(delay, str) or not np.iterable(delay):
        each = [delay] * len(inputs)
    elif len(each := list(delay)) != len(inputs):
        raise InputError(
            f"{argument('delay')} has {len(each)} values for {len(inputs)} input(s): give one for "
            "all, or one for each"
        )
    return tuple(map(_delay, each))


def _delay(value: Any) -> float | None:
    """A dead time in seconds, or None for one that is to be estimated."""
    if isinstance(value, str) and value == "auto":
        return None
    value = in_seconds(value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= float(value) < math.inf):
        raise InputError(f"{argument('delay')} must be seconds, from 0 up, or auto; not {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False)
class ContinuousRegression(Regression):
    """A transfer function's regression: the experiment's parameters, then any initial states."""

    experiment: Experiment

    def predict(self, values: Values) -> Prediction:
        """The free run from the initial state that suits it best."""
        return _free_run(self.record, self.experiment, values[: len(self.experiment.parameters)])

    def validate(self, record: Record, values: Values) -> Prediction:
        """The free run on another record, with its own initial state and, if need be, offset."""
        if self._unlogged_step:
            raise InputError(
                f"{argument('validate')} needs an input, as each log has its step at its own time"
            )
        fitted, driven = self.experiment, record.take(record.driven)
        values = values[: len(fitted.parameters)].copy()
        levels = fitted.levels[0] - np.append(0, fitted.carried[0])
        levels, form = np.tile(levels, (len(driven.starts), 1)), replace(fitted.form, start="free")
        other = replace(fitted, record=driven, form=form, levels=levels, gaps=())
        other = with_known_inputs(other, values)
        kept = _free_run(record, other, values)
        if not other.measured.any():
            return kept
        offset = other.parameters.where(Role.OFFSET)
        slopes, residual = simulate(other, values).linearised
        values[offset] += solve(slopes[:, offset], residual)
        moved = _free_run(record, other, values)
        if np.nansum(moved.misfit**2) < MUCH_BETTER * np.nansum(kept.misfit**2):
            note = "the validation log has another offset, which was estimated afresh"
            return replace(moved, notes=(note,))
        return kept

    def dynamics(self, values: Values) -> Dynamics:
        values, delays = values.copy(), self.parameters.where(Role.DELAY)
        if delays.size:  # an estimator leaves a rounding error, of either sign, on a dead time of 0
            values[delays[values[delays] < UNRESOLVED * self.experiment.short_step]] = 0.0
        dynamics = self.experiment.dynamics(self.parameters, values)
        return replace(dynamics, unlogged_step=self._unlogged_step)

    @property
    def _unlogged_step(self) -> bool:
        return self.experiment.record.input_names != self.record.input_names


def with_states(parameters: Parameters, powers: Iterable[int]) -> Parameters:
    """The parameters, followed by an initial state for each of these powers of s."""
    states = (Parameter("state", Role.STATE, power=power, nuisance=True) for power in powers)
    return Parameters((*parameters.entries, *states))


def with_known_inputs(experiment: Experiment, values: Values) -> Experiment:
    """The experiment with a free state after each gap, less the rows that unlogged inputs drive."""
    experiment = replace(experiment, gaps=tuple(sorted(blind_gaps(experiment))))
    unknown = experiment.firsts[experiment.starts_free[experiment.firsts]]
    delay = experiment.parameters.values(values, Role.DELAY).max(initial=0.0)
    return experiment.without(experiment.soon_after(unknown, delay))


def _free_run(record: Record, experiment: Experiment, values: Values) -> Prediction:
    if not experiment.measured.any():
        return Prediction(record, np.full(len(record), np.nan))
    run = simulate(experiment, values).run + experiment.levels[experiment.trial, 0]
    # A row that was measured and yet left out is one that the model cannot predict.
    run, unjudged = (on_rows(record.driven, x) for x in (run, 1.0 * ~experiment.measured))
    return Prediction(record, np.where((unjudged == 1) & np.isfinite(record.output), np.nan, run))

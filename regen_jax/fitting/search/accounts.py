"""The best account of a record: a plant in open loop or under feedback, a decay, or a step."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from ...core.errors import InputError
from ..feedback import feedback_warnings, may_be_controlled
from ..transfer.experiment import Experiment
from ..transfer.output_error import FASTEST_DECAY, Candidate, far_better
from ..uncertainty import is_correlated
from .dead_times import centred, hold_doubts, with_smooth_inputs
from .disturbed import Predictor, best_predictor
from .search import best_fit, best_hold
from .starts import with_best_start, without_unknown_inputs

_TO_A_ROW = "the output jumps with the input, which gives the dead time only to within a row"
_OWN_STEPS = "a step that was not logged has its own time in each trial, so fit them one by one"


@dataclass(frozen=True, eq=False)
class Account:
    fit: Candidate
    """That of the least free-run error."""
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    """Chiefly those that name feedback."""
    predictor: Predictor | None = None
    """The fit to use instead, where a controller has answered a disturbance."""
    may_be_a_step: bool = False
    """Whether a free decay is also the response to a step at the first row."""
    resolutions: tuple[float, ...] = ()
    """For each dead time, the width of the interval that is all that is known of it, or 0."""
    smooth: Candidate | None = None
    """The fit for inputs that move smoothly between rows, if the rows cannot rule that out."""
    flaw: str = ""

    @property
    def reported(self) -> Candidate:
        return self.predictor.free_run if self.predictor else self.fit


def best_account(experiment: Experiment, choose_hold: bool) -> Account:
    if not experiment.record.input_names:
        return _without_input(experiment)
    first, notes = without_unknown_inputs(best_fit(experiment))
    account = _driven(best_hold(first) if choose_hold else first)
    # An input that acts before its row lets a model imitate a controller, which is no plant.
    doubtful = account.warnings or is_too_fast(account.fit)
    if doubtful and account.fit.experiment.hold != experiment.hold:
        causal = _driven(first)
        account = causal if causal.warnings else account
    account = dataclasses.replace(account, notes=[*notes, *account.notes])
    if account.warnings:
        return account
    fit, resolutions = centred(account.fit) if experiment.unknown_delays else (account.fit, ())
    smooth = with_smooth_inputs(fit) if choose_hold else None
    return dataclasses.replace(
        account,
        fit=fit,
        notes=account.notes + [_TO_A_ROW] * any(resolutions),
        warnings=[*hold_doubts(fit, smooth)] if smooth else [],
        resolutions=resolutions,
        smooth=smooth,
    )


def is_too_fast(fit: Candidate) -> bool:
    return bool(-fit.growth.min() * shortest_lag(fit.experiment) > 1)


def shortest_lag(experiment: Experiment) -> float:
    """The least time constant that the sampling can show."""
    return 2 * experiment.short_step / FASTEST_DECAY


def _driven(fit: Candidate) -> Account:
    fit, notes = with_best_start(fit)
    record = fit.experiment.record.take(fit.experiment.measured)
    if not may_be_controlled(record) and fit.inflation == 1:
        return Account(fit, notes)
    named = list(feedback_warnings(record, fit.dynamics, fit.residual))
    if fit.exact or not is_correlated(fit.residual):
        return Account(fit, notes, named)
    # A biased fit can hide the signs of feedback, so they are sought in the other one too.
    predictor = best_predictor(fit)
    seen = record.take(predictor.rows), predictor.free_run.dynamics, predictor.residual
    named = named or list(feedback_warnings(*seen))
    return Account(fit, notes, named, predictor if named else None)


def _without_input(experiment: Experiment) -> Account:
    """A free decay, or else the response to a step whose time is estimated."""
    record, form = experiment.record, experiment.form
    decay = Account(*with_best_start(best_fit(experiment))) if form.start == "free" else None
    if len(experiment.starts) > 1:
        if not decay:
            raise InputError(_OWN_STEPS)
        longest = max(record.each_trial(), key=lambda trial: trial.complete.sum())
        alone = Experiment.on(longest, form, "next")
        stepped = (
            alone.measured.sum() > 2 * alone.unknowns and _without_input(alone).fit.delays.size
        )
        flaw = f"these are no free decays: {_OWN_STEPS}" if stepped else ""
        return dataclasses.replace(decay, flaw=flaw)
    stepped = dataclasses.replace(record, inputs=np.ones((len(record), 1)), input_names=("step",))
    form = dataclasses.replace(form, start="rest", delays=(None,))
    step = best_fit(Experiment.on(stepped, form, "next"))
    if decay and not far_better(step, decay.fit):
        return dataclasses.replace(
            decay, may_be_a_step=step.exact or not far_better(decay.fit, step)
        )
    return Account(
        step, ["no input was given, so this is the response to a step at an estimated time"]
    )

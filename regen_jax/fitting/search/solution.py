"""The off-line fit of a record: a plant in open loop or under feedback, a decay, or a step."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.findings import Finding
from ..feedback import feedback_warnings, may_be_controlled
from ..transfer.experiment import Experiment
from ..transfer.output_error import FASTEST_DECAY, Candidate, far_better
from ..uncertainty import is_correlated
from . import assumptions
from .prediction_error import Predictor, best_predictor
from .search import best_fit

_OWN_STEPS = "a step that was not logged has its own time in each trial, so fit them one by one"


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit of least free-run error, with what was found on the way to it.

    Attributes:
        predictor: The fit to use instead, where a controller has answered a disturbance.
        may_be_a_step: Whether a free decay is also the response to a step at the first row.
        resolutions: For each dead time, the width of the interval that is all that is known of it.
        smooth: The fit for inputs that move smoothly between rows, if the rows cannot rule it out.
        flaw: Why the model does not suit this record, so that no value is identified.
    """

    fit: Candidate
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()
    predictor: Predictor | None = None
    may_be_a_step: bool = False
    resolutions: tuple[float, ...] = ()
    smooth: Candidate | None = None
    flaw: str = ""

    @property
    def reported(self) -> Candidate:
        return self.predictor.free_run if self.predictor else self.fit


def best_solution(experiment: Experiment, choose_hold: bool) -> Solution:
    """Search for the best fit, and then revise each assumption that the data contradict."""
    if not experiment.record.input_names:
        return _without_input(experiment)
    first, notes = assumptions.without_unknown_inputs(best_fit(experiment))
    solution = _with_feedback(_with_offset(assumptions.best_hold(first) if choose_hold else first))
    # An input that acts before its row lets a model imitate a controller, which is no plant.
    doubtful = solution.warnings or is_too_fast(solution.fit)
    if doubtful and solution.fit.experiment.hold != experiment.hold:
        causal = _with_feedback(_with_offset(first))
        solution = causal if causal.warnings else solution
    notes += solution.notes
    if solution.warnings:
        return dataclasses.replace(solution, notes=tuple(notes))
    fit, resolutions = assumptions.with_centred_delays(solution.fit)
    if any(resolutions):
        notes.append(
            "the output jumps with the input, which gives the dead time only to within a row"
        )
    smooth = assumptions.with_smooth_inputs(fit) if choose_hold else None
    warnings = tuple(assumptions.hold_warnings(fit, smooth)) if smooth else ()
    return Solution(fit, tuple(notes), warnings, resolutions=resolutions, smooth=smooth)


def is_too_fast(fit: Candidate) -> bool:
    """Whether a pole is so near the sampling's limit that its time constant is only a bound."""
    return bool(-np.real(fit.poles).min() * shortest_lag(fit.experiment) > 1)


def shortest_lag(experiment: Experiment) -> float:
    """The least time constant that the sampling can show."""
    return 2 * experiment.short_step / FASTEST_DECAY


def _with_offset(fit: Candidate) -> Solution:
    fit = assumptions.with_best_offset(fit)
    if len(fit.experiment.starts) == 1 or not fit.experiment.own_offsets:
        return Solution(fit)
    note = "each trial has an offset of its own; the one that is reported is the first's"
    return Solution(fit, (note,))


def _with_feedback(solution: Solution) -> Solution:
    """Add any warnings of feedback, and the prediction-error fit if there is a disturbance too."""
    fit, predictor = solution.fit, None
    record = fit.experiment.record.take(fit.experiment.measured)
    if not may_be_controlled(record) and fit.inflation == 1:
        return solution
    warnings = tuple(feedback_warnings(record, fit.dynamics, fit.residual))
    if not fit.exact and is_correlated(fit.residual):
        # A biased fit can hide the signs of feedback, so they are sought in the other one too.
        predictor = best_predictor(fit)
        seen = record.take(predictor.rows), predictor.free_run.dynamics, predictor.residual
        warnings = warnings or tuple(feedback_warnings(*seen))
    return Solution(fit, solution.notes, warnings, predictor if warnings else None)


def _without_input(experiment: Experiment) -> Solution:
    """Fit a free decay, or else the response to a step whose time is estimated."""
    record, form = experiment.record, experiment.form
    decay = _with_offset(best_fit(experiment)) if form.start == "free" else None
    if len(experiment.starts) > 1:
        if not decay:
            raise InputError(_OWN_STEPS)
        longest = max(record.each_trial(), key=lambda trial: trial.complete.sum())
        alone = Experiment.on(longest, form, "next")
        if alone.measured.sum() > 2 * alone.unknowns and _without_input(alone).fit.delays.size:
            return dataclasses.replace(decay, flaw=f"these are no free decays: {_OWN_STEPS}")
        return decay
    stepped = dataclasses.replace(record, inputs=np.ones((len(record), 1)), input_names=("step",))
    form = dataclasses.replace(form, start="rest", delays=(None,))
    step = best_fit(Experiment.on(stepped, form, "next"))
    if decay and not far_better(step, decay.fit):
        either = step.exact or not far_better(decay.fit, step)
        return dataclasses.replace(decay, may_be_a_step=either)
    note = "no input was given, so this is the response to a step at an estimated time"
    return Solution(step, (note,))

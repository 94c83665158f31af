"""The off-line fit of a record: a plant in open loop or under feedback, a decay, or a step."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import InputError
from ...core.findings import Finding
from ..feedback import feedback_warnings, may_be_controlled
from ..transfer.experiment import Experiment
from ..transfer.output_error import Candidate, far_better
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
    solution = _with_offset_and_feedback(assumptions.best_hold(first) if choose_hold else first)
    # An input that acts before its row lets a model imitate a controller, which is no plant.
    doubtful = solution.warnings or solution.fit.too_fast
    if doubtful and solution.fit.experiment.hold != experiment.hold:
        causal = _with_offset_and_feedback(first)
        solution = causal if causal.warnings else solution
    if solution.warnings:
        return replace(solution, notes=tuple(notes))
    fit, resolutions = assumptions.with_centred_delays(solution.fit)
    smooth = assumptions.with_smooth_inputs(fit) if choose_hold else None
    warnings = tuple(assumptions.hold_warnings(fit, smooth)) if smooth else ()
    return Solution(fit, tuple(notes), warnings, resolutions=resolutions, smooth=smooth)


def _with_offset_and_feedback(fit: Candidate) -> Solution:
    """Revise the offset. Warn of feedback, and add a predictor if there is a disturbance too."""
    fit, predictor = assumptions.with_best_offset(fit), None
    record = fit.experiment.record.take(fit.experiment.measured)
    if not may_be_controlled(record) and fit.inflation == 1:
        return Solution(fit)
    warnings = tuple(feedback_warnings(record, fit.dynamics, fit.residual))
    if not fit.exact and is_correlated(fit.residual):
        # A biased fit can hide the signs of feedback, so they are sought in the other one too.
        predictor = best_predictor(fit)
        seen = record.take(predictor.rows), predictor.free_run.dynamics, predictor.residual
        warnings = warnings or tuple(feedback_warnings(*seen))
    return Solution(fit, warnings=warnings, predictor=predictor if warnings else None)


def _without_input(experiment: Experiment) -> Solution:
    """Fit a free decay, or else the response to a step whose time is estimated."""
    record, form = experiment.record, experiment.form
    decay = assumptions.with_best_offset(best_fit(experiment)) if form.start == "free" else None
    if len(experiment.starts) > 1:
        if not decay:
            raise InputError(_OWN_STEPS)
        longest = max(record.each_trial(), key=lambda trial: trial.complete.sum())
        alone = Experiment.on(longest, form, "next")
        if alone.measured.sum() > 2 * alone.unknowns and _without_input(alone).fit.delays.size:
            return Solution(decay, flaw=f"these are no free decays: {_OWN_STEPS}")
        return Solution(decay)
    stepped = replace(record, inputs=np.ones((len(record), 1)), input_names=("step",))
    form = replace(form, start="rest", delays=(None,))
    step = best_fit(Experiment.on(stepped, form, "next"))
    if decay and not far_better(step, decay):
        either = step.exact or not far_better(decay, step)
        return Solution(decay, may_be_a_step=either)
    note = "no input was given, so this is the response to a step at an estimated time"
    return Solution(step, (note,))

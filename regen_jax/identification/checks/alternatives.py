"""Other transfer functions than the fitted one, each with the advice that would lead to it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.arguments import argument
from ...core.findings import Finding
from ...fitting.search.search import best_fit, with_delays, with_one_more_pole, with_own_poles
from ...fitting.significance import BEYOND_DOUBT
from ...fitting.transfer.form import MAX_POLES
from ...fitting.transfer.output_error import Candidate
from .misfit import AS_GOOD, cause

STEPS = 10
"""Of the descent. An alternative need not be at its best to show that it is far better."""
PLAUSIBLE_MISFIT = 0.15
"""Of the output's spread. A model that leaves more has missed a main feature of the response."""

Alternative = tuple[Candidate, Finding]
"""Another model's fit, and what to report if that is far better."""


def penalised_share(fit: Candidate, other: Candidate) -> float:
    """The share of the fit's squared misfit that the other leaves, raised if it is much richer."""
    more = max(other.experiment.unknowns - fit.experiment.unknowns, 1)
    return other.cost / fit.cost * AS_GOOD ** min(more - 1, 2)


def relative_misfit(fit: Candidate) -> float:
    """The RMS misfit over the output's own spread."""
    return float(np.sqrt(np.mean(fit.residual**2)) / (np.nanstd(fit.experiment.record.output) or 1))


def without_assumptions(fit: Candidate) -> Iterator[Alternative]:
    """The fit without each thing that the user has asserted."""
    experiment, form, settled = fit.experiment, fit.experiment.form, fit
    inputs_move = np.ptp(experiment.inputs, axis=0).any()
    if form.start == "rest" and experiment.inputs[0].any() and inputs_move:
        steady = experiment.with_form(start="steady")
        settled = fit.refit_to(steady, STEPS) if form.own_poles else best_fit(steady)
        advice = (
            "if the first input was already applied before the first row. "
            f"{argument('from_rest', True)} says that the input was zero until then, so give "
            f"{argument('from_steady', True)} instead"
        )
        yield settled, cause("wrong_start", advice, start="steady")
    if form.start != "free" and inputs_move:
        free = fit.refit_to(experiment.with_form(start="free"), STEPS)
        if AS_GOOD * free.cost < settled.cost:
            advice = "if the plant had not settled by the first row. If that may be so, leave out "
            advice += argument(f"from_{form.start}", True)
            yield free, cause("wrong_start", advice, start="free")
    if form.offset is not None:
        finding = cause("wrong_offset", "with another offset than the one that was given")
        yield fit.refit_to(experiment.with_form(offset=None), STEPS), finding
    if form.fixes:
        finding = cause("wrong_fix", f"with other values than those of {argument('fix')}")
        yield fit.refit_to(experiment.with_form(fixes=()), STEPS), finding


def with_dead_time(fit: Candidate) -> Iterator[Alternative]:
    """The fit with every input's dead time estimated, unless that was done already."""
    experiment = fit.experiment
    if not experiment.inputs.any() or set(experiment.form.delays) == {None}:
        return
    unknown = experiment.with_form(delays=(None,) * len(fit.delays))
    # Another hold imitates part of a dead time, and would hide how long that is.
    hold = "next" if experiment.hold == "linear" else experiment.hold
    delayed = with_delays(fit, replace(unknown, hold=hold))
    seconds = float(delayed.delays.max())
    # So long a dead time more likely just takes a weak input out of the way.
    if seconds > experiment.duration / 2 and delayed.cost > BEYOND_DOUBT / 2 * fit.cost:
        return
    advice = (
        f"with the input delayed by about {seconds:.2g} s. A dead time biases the values by more "
        f"than their standard errors: try {argument('delay', 'auto')}"
    )
    yield delayed, cause("dead_time", advice, seconds=seconds)


def with_more_dynamics(fit: Candidate, disturbed: bool) -> Iterator[Alternative]:
    """The fit with another zero, more poles, poles for each input, or a drift.

    `disturbed` says that a controller has answered a disturbance.
    """
    experiment, form = fit.experiment, fit.experiment.form
    driven = experiment.inputs.shape[1] > 0 and np.ptp(experiment.inputs, axis=0).any()
    # A known gain holds for any orders, but a coefficient's name would change its meaning.
    coefficients = {entry.name for entry in experiment.parameters.entries}
    gains = tuple(fix for fix in form.fixes if fix[0] not in coefficients)

    # An output that responds at once is what a controller's own equation looks like.
    most_zeros = 0 if not driven else form.poles - 1 if disturbed else form.poles
    if form.zeros < most_zeros:
        richer = fit.refit_to(experiment.with_form(zeros=form.zeros + 1, fixes=gains), STEPS)
        advice = f"with one more zero: try {argument('model', _name(richer))}"
        yield richer, cause("missing_zero", advice, model=_name(richer))
    if form.poles < MAX_POLES:
        forms = [experiment.with_form(poles=form.poles + 1, fixes=gains)]
        if driven and form.zeros <= most_zeros:
            forms.append(forms[0].with_form(zeros=form.zeros + 1))
        fits = [with_one_more_pole(fit, one) for one in forms]
        may_resonate = form.poles + 2 <= MAX_POLES and not form.own_poles
        if may_resonate and relative_misfit(fit) > PLAUSIBLE_MISFIT:
            fits.append(best_fit(experiment.with_form(poles=form.poles + 2, fixes=gains)))
        best = min(fits, key=lambda one: penalised_share(fit, one))
        advice = f"with more poles, so the model has too few: try {argument('model', _name(best))}"
        yield best, cause("missing_poles", advice, model=_name(best))
    if experiment.inputs.shape[1] > 1 and not form.own_poles:
        richer = with_own_poles(fit, experiment.with_form(own_poles=True, fixes=gains), best_fit)
        advice = f"if each input has poles of its own: try {argument('own_poles', True)}"
        yield richer, cause("own_poles", advice)
    if not form.drift:
        advice = f"if the output drifts with time: try {argument('drift', True)}"
        yield fit.refit_to(experiment.with_form(drift=True), STEPS), cause("drift", advice)


def _name(fit: Candidate) -> str:
    form = fit.experiment.form
    return f"tf:{form.poles},{form.zeros}" if form.zeros else f"tf:{form.poles}"

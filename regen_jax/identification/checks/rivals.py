"""Other accounts of a record than the fitted transfer function, each with its advice."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arguments import argument
from ...fitting.search.own_poles import with_own_poles
from ...fitting.search.search import best_fit, with_delays, with_one_more_pole
from ...fitting.transfer.form import MAX_POLES
from ...fitting.transfer.output_error import Candidate

STEPS = 10
"""Of the descent. A rival need not be at its best to show that it is far better."""
WORTH_A_TERM = 0.6
"""Of the fitted model's squared misfit."""
AS_GOOD = 1.3
"""The ratio of two squared misfits that is no ground for a choice."""
PLAUSIBLE_FIT = 0.15
"""Of the output's spread."""
_UNMISTAKABLE = 0.16  # of the squared misfit


class Rival(NamedTuple):
    fit: Candidate
    account: str
    """Completes "the record fits far better"."""


def handicapped(fit: Candidate, rival: Candidate) -> float:
    """The rival's share of the fit's squared misfit, raised for each unknown beyond one more."""
    more = max(rival.experiment.unknowns - fit.experiment.unknowns, 1)
    return rival.cost / fit.cost * AS_GOOD ** min(more - 1, 2)


def assumptions(fit: Candidate) -> Iterator[Rival]:
    """The fit without each thing that the user has asserted."""
    experiment, form, applied = fit.experiment, fit.experiment.form, fit
    if (
        form.start == "rest"
        and experiment.inputs[0].any()
        and np.ptp(experiment.inputs, axis=0).any()
    ):
        steady = experiment.reformed(start="steady")
        applied = fit.on(steady, STEPS) if form.own_poles else best_fit(steady)
        yield Rival(
            applied,
            "if the first input was already applied before the first row. "
            f"{argument('from_rest', True)} says that the input was zero until then, so give "
            f"{argument('from_steady', True)} instead",
        )
    if form.start != "free" and np.ptp(experiment.inputs, axis=0).any():
        free = fit.on(experiment.reformed(start="free"), STEPS)
        if AS_GOOD * free.cost < applied.cost:
            yield Rival(
                free,
                "if the plant had not settled by the first row. If that may be so, leave out "
                + argument(f"from_{form.start}", True),
            )
    if form.offset is not None:
        yield Rival(
            fit.on(experiment.reformed(offset=None), STEPS),
            "with another offset than the one that was given",
        )
    if form.fixes:
        yield Rival(
            fit.on(experiment.reformed(fixes=()), STEPS),
            f"with other values than those of {argument('fix')}",
        )


def dead_time(fit: Candidate) -> Iterator[Rival]:
    experiment, form = fit.experiment, fit.experiment.form
    if experiment.inputs.any() and not (form.delays and set(form.delays) == {None}):
        unknown = experiment.reformed(delays=(None,) * len(fit.delays))
        # Another hold imitates part of a dead time, and would hide how long that is.
        hold = "next" if experiment.hold == "linear" else experiment.hold
        delayed = with_delays(fit, dataclasses.replace(unknown, hold=hold))
        # So long a dead time more likely just takes a weak input out of the way.
        very_long = delayed.delays.max() > experiment.duration / 2
        if very_long and delayed.cost > _UNMISTAKABLE * fit.cost:
            return
        yield Rival(
            delayed,
            f"with the input delayed by about {delayed.delays.max():.2g} s. A dead time biases "
            f"the values by more than their standard errors: try {argument('delay', 'auto')}",
        )


def more_dynamics(fit: Candidate, disturbed: bool) -> Iterator[Rival]:
    experiment, form = fit.experiment, fit.experiment.form
    driven = experiment.inputs.shape[1] > 0 and np.ptp(experiment.inputs, axis=0).any()

    # A known gain holds for any orders, but a coefficient's name would change its meaning.
    coefficients = {entry.name for entry in experiment.parameters.entries}
    gains = tuple(fix for fix in form.fixes if fix[0] not in coefficients)

    def orders(poles: int, zeros: int) -> str:
        return argument("model", f"tf:{poles}" + f",{zeros}" * bool(zeros))

    # An output that responds at once is what a controller's own equation looks like.
    most_zeros = (form.poles - disturbed) * driven
    if form.zeros < most_zeros:
        yield Rival(
            fit.on(experiment.reformed(zeros=form.zeros + 1, fixes=gains), STEPS),
            f"with one more zero: try {orders(form.poles, form.zeros + 1)}",
        )
    if form.poles < MAX_POLES:
        larger = [
            (form.poles + 1, form.zeros + more)
            for more in range(1 + bool(driven and form.zeros <= most_zeros))
        ]
        fits = [
            with_one_more_pole(fit, experiment.reformed(poles=n, zeros=m, fixes=gains))
            for n, m in larger
        ]
        if form.poles + 2 <= MAX_POLES and not form.own_poles and misfit_of(fit) > PLAUSIBLE_FIT:
            resonant = experiment.reformed(poles=form.poles + 2, fixes=gains)
            fits.append(best_fit(resonant))
        best = min(fits, key=lambda one: handicapped(fit, one))
        advice = orders(best.experiment.form.poles, best.experiment.form.zeros)
        yield Rival(best, f"with more poles, so the model has too few: try {advice}")
    if experiment.inputs.shape[1] > 1 and not form.own_poles:
        yield Rival(
            with_own_poles(fit, experiment.reformed(own_poles=True, fixes=gains), best_fit),
            f"if each input has poles of its own: try {argument('own_poles', True)}",
        )
    if not form.drift:
        yield Rival(
            fit.on(experiment.reformed(drift=True), STEPS),
            f"if the output drifts with time: try {argument('drift', True)}",
        )


def misfit_of(fit: Candidate) -> float:
    """Over the output's own spread."""
    return float(np.sqrt(np.mean(fit.residual**2)) / (np.nanstd(fit.experiment.record.output) or 1))

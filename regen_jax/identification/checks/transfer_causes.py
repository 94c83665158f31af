"""What an off-line transfer function lacks, or hangs on, as shown by the fits of its rivals."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...fitting.search.disturbed import Predictor, best_predictor
from ...fitting.search.excerpts import dense_sample, overview
from ...fitting.transfer.experiment import Experiment
from ...fitting.transfer.output_error import Candidate, cost_of, far_better
from ...fitting.uncertainty import EVIDENCE, white_spread
from .distortions import distortions
from .rivals import (
    AS_GOOD,
    PLAUSIBLE_FIT,
    WORTH_A_TERM,
    assumptions,
    dead_time,
    handicapped,
    misfit_of,
    more_dynamics,
)

_WORTH_A_BIAS = 0.9  # of the squared misfit
_CLOSE_FIT = 0.02  # of the output's spread; below it, a fault matters only if it moves a gain
_SAME_GAIN = 0.03
_MOST_CAUSES = 2
_MOST_PREDICTORS = 3
_FRAGILE = 3.0  # the gain's error from a free start, over that from a settled one
_INTEGRATES = 0.2  # time constants a record


def causes(whole: Candidate, suspect: bool, disturbed: bool) -> Iterator[str]:
    """Of the misfit. Unless it is `suspect`, only a dead time is tried, as noise can hide that.

    If a controller has answered a disturbance, a rival may only be imitating the controller. For
    such a `disturbed` record, it must also predict better from row to row.
    """
    near, far = _on(whole, dense_sample), _on(whole, overview) if suspect else None
    if near is None or near.exact:
        return
    found = [
        (near, one.fit, one.account)
        for one in dead_time(near)
        if far_better(one.fit, near, _WORTH_A_BIAS)
    ]
    if far is not None:
        rivals = [*assumptions(far), *more_dynamics(far, disturbed), *distortions(far)]
        found += [(far, rival.fit, rival.account) for rival in rivals if _matters(rival.fit, far)]
    found.sort(key=lambda one: handicapped(*one[:2]))
    if disturbed:
        predictor = functools.cache(best_predictor)
        found = [
            one for one in found[:_MOST_PREDICTORS] if _predicts_better(*map(predictor, one[:2]))
        ]
    for fit, rival, account in found[:_MOST_CAUSES]:
        if handicapped(fit, rival) <= AS_GOOD * handicapped(*found[0][:2]):
            yield f"the record fits far better {account}"


def start_doubts(whole: Candidate, suspect: bool) -> Iterator[str]:
    """A free initial state can take over part of the response, and so change the gain."""
    experiment = whole.experiment
    if experiment.form.start != "free" or not experiment.inputs.size or whole.inflation > 1:
        return
    fit = _on(whole, overview)
    if fit is None or fit.exact:
        return
    starts = ["steady", *["rest"] * bool(experiment.record.inputs[experiment.starts].any())]
    rival = min((fit.on(fit.experiment.reformed(start=start)) for start in starts), key=cost_of)
    # The free start's better fit is poor evidence if the model is wrong in some other way, or if
    # the gain rests on the first few rows: there the start can stand in for a dead time.
    doubtful = suspect or (_gain_errors(fit) > _FRAGILE * _gain_errors(rival)).any()
    plausible = misfit_of(rival) < max(PLAUSIBLE_FIT, AS_GOOD * misfit_of(fit))
    if ((doubtful and plausible) or not fit.clearly_beats(rival)) and _gains_differ(fit, rival):
        start = rival.experiment.form.start
        state = "steady" if start == "steady" else "at rest, with zero input,"
        yield (
            f"the gain hangs on the initial state, which was estimated: it is {_gains_text(fit)}, "
            f"but {_gains_text(rival)} if the plant was {state} before the first row. If it was, "
            f"give {argument(f'from_{start}', True)}"
        )


def _on(fit: Candidate, view: Callable[[Experiment], Experiment | None]) -> Candidate | None:
    sample = view(fit.experiment)
    return fit if sample is fit.experiment else sample and fit.on(sample)


def _predicts_better(own: Predictor, other: Predictor) -> bool:
    more = max(other.experiment.unknowns - own.experiment.unknowns, 1)
    return len(own.residual) * np.log(own.cost / other.cost) > EVIDENCE + 2 * (more - 1)


def _matters(rival: Candidate, fit: Candidate) -> bool:
    if far_better(rival, fit, _WORTH_A_BIAS) and _gains_differ(fit, rival):
        return True
    return far_better(rival, fit, WORTH_A_TERM) and misfit_of(fit) > _CLOSE_FIT


def _gains(fit: Candidate, inputs: int) -> Float[np.ndarray, " inputs"]:
    return np.array([fit.dynamics.gain(input_).value for input_ in range(inputs)])


def _gain_errors(fit: Candidate) -> Float[np.ndarray, " inputs"]:
    """For white noise of size 1."""
    jacobian = fit.linearised.projected
    root = white_spread(np.column_stack([jacobian, fit.residual]), len(jacobian))[1]
    gains = [fit.dynamics.gain(input_) for input_ in range(len(fit.delays))]
    return np.array([np.linalg.norm(gain.gradient @ root) for gain in gains])


def _gains_differ(fit: Candidate, rival: Candidate) -> bool:
    """Only for inputs that move the output, and for a plant that does not integrate."""
    experiment, count = fit.experiment, len(fit.delays)
    if max(np.abs(one.poles).min() for one in (fit, rival)) * experiment.duration < _INTEGRATES:
        return False
    own, other = _gains(fit, count), _gains(rival, count)
    effect = np.abs(own - other) * np.ptp(experiment.inputs, axis=0)
    felt = effect > _CLOSE_FIT * np.nanstd(experiment.output)
    return bool((felt & (np.abs(own - other) > _SAME_GAIN * np.abs(other))).any())


def _gains_text(fit: Candidate) -> str:
    return " and ".join(f"{gain:.3g}" for gain in _gains(fit, len(fit.delays)))

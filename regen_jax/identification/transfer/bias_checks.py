"""Other accounts of a record, which show that a fitted transfer function is biased."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...core.arguments import argument
from .experiment import Experiment
from .output_error import Candidate, evaluate, refine
from .search import best_fit, dense_sample

_MUCH_BETTER = 0.8  # of the squared misfit; correlated noise alone seldom gains this much
_DELAY_RATIO = 1.4  # between the delays that are tried


def doubts(fit: Candidate, from_rest: bool) -> Iterator[str]:
    if from_rest and _began_steady(fit):
        yield (
            "the record fits far better if the first input was already applied before the first "
            f"row. {argument('from_rest', True)} says that the input was zero until then, so "
            "leave it out"
        )
    elif delay := _dead_time(fit):
        yield (
            f"the record fits far better with the input delayed by about {delay:.2g} s. A dead "
            "time, or a lag that the model lacks, biases the values by more than their standard "
            "errors: try one more pole, or shift the input"
        )


def _far_better(rival: Candidate, fit: Candidate) -> bool:
    return rival.clearly_beats(fit) and rival.cost < _MUCH_BETTER * fit.cost


def _began_steady(fit: Candidate) -> bool:
    inputs = fit.experiment.inputs
    changes = inputs - inputs[0]
    if not (inputs[0].any() and changes.any()):
        return False
    return _far_better(best_fit(dataclasses.replace(fit.experiment, inputs=changes)), fit)


def _dead_time(fit: Candidate) -> float | None:
    """Longer and longer delays are tried, for as long as each fits better than the last."""
    sample = dense_sample(fit.experiment)
    if sample is None or not sample.inputs.any():
        return None
    best = prompt = refine(evaluate(sample, fit.denominator))
    found, steps = None, 1
    while (delay := steps * sample.short_step) < sample.duration / 2:
        rival = refine(evaluate(_delayed(sample, delay), best.denominator))
        if not rival.cost < best.cost:
            break
        best, found, steps = rival, delay, max(steps + 1, round(steps * _DELAY_RATIO))
    return found if _far_better(best, prompt) else None


def _delayed(experiment: Experiment, delay: float) -> Experiment:
    times, inputs = experiment.times, experiment.inputs
    earlier = inputs[:1] * (0 in experiment.unknown_states)  # zero for a plant that was at rest
    rows = np.searchsorted(times, times - delay + experiment.short_step / 2)
    return dataclasses.replace(experiment, inputs=np.vstack([earlier, inputs])[rows])

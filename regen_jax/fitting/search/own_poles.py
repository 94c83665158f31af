"""The search where each input has poles of its own.

A weak input's poles are nearly free, and would tune themselves to any ripple in the misfit. So a
minimum whose modes all die away within the record is preferred, unless another is far better.
"""

import dataclasses
from collections.abc import Callable

from ..parameters import Role
from ..transfer.experiment import Experiment
from ..transfer.filters import low_pass
from ..transfer.output_error import Candidate, cost_of, evaluate, far_better, refine

_FIRST_STEPS = 24
_STARTS_REFINED = 2
_WORTH_DOUBT = 0.5  # of the squared misfit


def with_own_poles(
    shared: Candidate, experiment: Experiment, search: Callable[[Experiment], Candidate]
) -> Candidate:
    """From a fit with shared poles, each input's are tried in turn. `search` fits one input."""
    minima = [shared.on(experiment, _FIRST_STEPS)]
    for turn, path in enumerate([*range(experiment.paths)] * 2):
        best, starts = min(minima, key=cost_of), []
        for bandwidth in experiment.bandwidths:
            denominators = best.denominators.copy()
            denominators[path] = low_pass(bandwidth, experiment.form.poles)
            starts.append(evaluate(experiment, denominators, best.delays))
        starts = sorted(starts, key=cost_of)[:_STARTS_REFINED]
        if turn < experiment.paths:
            starts.append(_searched_alone(best, path, search))
        minima += [refine(start, _FIRST_STEPS) for start in starts]
    best = refine(min(minima, key=cost_of))
    if _settles(best):
        return best
    settling = filter(_settles, map(refine, filter(_settles, sorted(minima, key=cost_of))))
    plain = next(settling, best)
    return best if far_better(best, plain, _WORTH_DOUBT) else plain


def _settles(fit: Candidate) -> bool:
    return bool(fit.growth.max() * fit.experiment.duration < -1)


def _searched_alone(
    fit: Candidate, path: int, search: Callable[[Experiment], Candidate]
) -> Candidate:
    """A start from a full search of one input, on what the other inputs leave of the output."""
    experiment, linearised = fit.experiment, fit.linearised
    record, form, own = experiment.record, experiment.form, slice(path, path + 1)
    others = [e.role is Role.NUMERATOR and e.channel != path for e in experiment.parameters.entries]
    alone = dataclasses.replace(
        record,
        output=record.output - linearised.responses.shared @ (linearised.entries * others),
        inputs=record.inputs[:, own],
        input_names=record.input_names[own],
        written=None if record.written is None else record.written[:, own],
    )
    form = dataclasses.replace(form, own_poles=False, fixes=(), delays=form.delays[own])
    levels = experiment.levels[:, [0, 1 + path]]
    found = search(dataclasses.replace(experiment, record=alone, form=form, levels=levels))
    denominators, delays = fit.denominators.copy(), fit.delays.copy()
    denominators[path], delays[path] = found.denominators[0], found.delays[0]
    return evaluate(experiment, denominators, delays)

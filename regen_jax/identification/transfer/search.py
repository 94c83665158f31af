"""Choosing the filter from the data: starting points for the output-error fit, and the best."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ...equations.samples import HOLDS
from ..models.least_squares import solve
from ..models.parameters import Role
from .experiment import Experiment
from .output_error import Candidate, evaluate, refine

_BANDWIDTH_RATIO = 2.5  # between neighbours in the scan; each start reaches further than this
_REFILTERINGS = 4
_STARTS_REFINED = 3
_SAME_MINIMUM = 0.05  # relative difference of denominators
_SEARCH_ROWS = 4096  # a longer record is searched on excerpts of this many rows
_ZOOM = 32  # from one excerpt's step to the next one's


def low_pass(bandwidth: float, order: int) -> Float[np.ndarray, " order+1"]:
    """(s + λ)ⁿ."""
    return np.poly(np.full(order, -bandwidth))


def best_fit(experiment: Experiment) -> Candidate:
    """The least free-run error that any start leads to; unstable only if the data insist."""
    fit = _best(experiment)
    if np.real(np.roots(fit.denominator)).max() * experiment.duration < 1:
        return fit
    # A spare pole gains a little by growing, so as to fit the noise in the last rows.
    stable = _best(dataclasses.replace(experiment, stable=True))
    return fit if fit.clearly_beats(stable) else stable


def _best(experiment: Experiment) -> Candidate:
    if len(experiment.times) <= 2 * _SEARCH_ROWS:
        return _search(experiment)
    found = [_search(excerpt) for excerpt in _excerpts(experiment)] or [_search(experiment)]
    return refine(min((evaluate(experiment, fit.denominator) for fit in found), key=_cost))


def best_hold(fit: Candidate) -> Candidate:
    """The fit with another behaviour of the inputs between rows, if the data clearly ask for it."""
    whole = fit.experiment
    if not np.diff(whole.channels, axis=0).any() and whole.zeros < whole.poles:
        return fit
    # The holds differ within one step, so a dense stretch tells them apart if anything does.
    sample = dense_sample(whole)
    if sample is None:
        return fit
    fits = {
        hold: refine(evaluate(dataclasses.replace(sample, hold=hold), fit.denominator))
        for hold in HOLDS
    }
    rival = min(fits.values(), key=_cost)
    if not rival.clearly_beats(fits[whole.hold]):
        return fit
    changed = dataclasses.replace(whole, hold=rival.experiment.hold)
    if sample is whole:  # the wrong hold may have led the first search astray
        return min(rival, best_fit(changed), key=_cost)
    return refine(evaluate(changed, fit.denominator))


def dense_sample(whole: Experiment) -> Experiment | None:
    """The record or, if it is long, its busiest stretch. None if that is too little to fit."""
    sample = whole if len(whole.times) <= 8 * _SEARCH_ROWS else _busiest(whole, 8 * _SEARCH_ROWS)
    return sample if _usable(sample) else None


def _cost(candidate: Candidate) -> float:
    return candidate.cost


def _search(experiment: Experiment) -> Candidate:
    starts = [_refilter(experiment, low_pass(b, experiment.poles)) for b in _bandwidths(experiment)]
    chosen: list[Candidate] = []
    for start in sorted(starts, key=_cost):
        if not any(np.allclose(start.denominator, c.denominator, _SAME_MINIMUM, 0) for c in chosen):
            chosen.append(start)
    chosen = chosen[:_STARTS_REFINED]
    if experiment.poles > 1:
        chosen.append(_with_one_more_pole(experiment))
    return min(map(refine, chosen), key=_cost)


def _bandwidths(experiment: Experiment) -> Float[np.ndarray, " bandwidths"]:
    slowest, fastest = 1 / experiment.duration, 2 / experiment.short_step
    count = np.log(fastest / slowest) / np.log(_BANDWIDTH_RATIO)
    return np.geomspace(slowest, fastest, int(np.ceil(count)) + 1)


def _refilter(experiment: Experiment, filter_: Float[np.ndarray, " poles+1"]) -> Candidate:
    """Steiglitz and McBride's iteration: each fitted denominator is the next filter."""
    fits = [evaluate(experiment, filter_)]
    for _ in range(_REFILTERINGS):
        regressor, target, _ = experiment.filtered_regression(fits[-1].denominator)
        theta = solve(regressor[experiment.measured], target[experiment.measured])
        poles = experiment.parameters.values(theta, Role.DENOMINATOR)
        fits.append(evaluate(experiment, np.append(1.0, poles)))
    return min(fits, key=_cost)


def _with_one_more_pole(experiment: Experiment) -> Candidate:
    """A start from the best simpler model, for poles too far apart for one bandwidth."""
    poles = experiment.poles - 1
    simpler = dataclasses.replace(experiment, poles=poles, zeros=min(experiment.zeros, poles))
    known = _search(simpler).denominator
    extended = (np.convolve(known, [1.0, pole]) for pole in _bandwidths(experiment))
    return min((evaluate(experiment, denominator) for denominator in extended), key=_cost)


def _excerpts(experiment: Experiment) -> Iterator[Experiment]:
    """Short views of a long record, from a dense stretch to the whole of it in coarse steps."""
    coarsest = len(experiment.times) // _SEARCH_ROWS
    factors = [_ZOOM**k for k in range(coarsest.bit_length()) if _ZOOM**k < coarsest]
    for factor in (*factors, coarsest):
        excerpt = _busiest(_averaged(experiment, factor), _SEARCH_ROWS)
        if _usable(excerpt):
            yield excerpt


def _usable(excerpt: Experiment) -> bool:
    return excerpt.duration > 0 and excerpt.measured.sum() > len(excerpt.parameters)


def _averaged(experiment: Experiment, factor: int) -> Experiment:
    """Means over blocks of rows. The output's and the inputs' means obey the same plant."""
    if factor == 1:
        return experiment
    blocks = len(experiment.times) // factor

    def mean(column: Float[np.ndarray, "rows *rest"]) -> Float[np.ndarray, "blocks *rest"]:
        grouped = column[: blocks * factor].reshape(blocks, factor, *column.shape[1:])
        with np.errstate(invalid="ignore"):
            return np.nansum(grouped, axis=1) / np.isfinite(grouped).sum(axis=1)

    return dataclasses.replace(
        experiment,
        times=mean(experiment.times),
        output=mean(experiment.output),
        inputs=mean(experiment.inputs),
        hold="linear",
        unknown_states=tuple(
            sorted({min(row // factor, blocks - 1) for row in experiment.unknown_states})
        ),
    )


def _busiest(experiment: Experiment, rows: int) -> Experiment:
    """The stretch of so many rows in which the output varies most."""
    firsts = range(0, len(experiment.times) - rows + 1, rows // 2)
    if len(firsts) <= 1:
        return experiment
    output = np.ma.masked_invalid(experiment.output)
    first = max(firsts, key=lambda row: np.ma.filled(output[row : row + rows].var(), 0.0))
    kept = slice(first, first + rows)
    unknown = {row - first for row in experiment.unknown_states if first <= row < kept.stop}
    return dataclasses.replace(
        experiment,
        times=experiment.times[kept],
        output=experiment.output[kept],
        inputs=experiment.inputs[kept],
        offset="drive" if first else experiment.offset,
        unknown_states=tuple(sorted(unknown | {0} if first else unknown)),
    )

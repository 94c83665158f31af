"""Starting points for the output-error fit, and the best minimum that they lead to."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from ...models.samples import HOLDS
from ..least_squares import solve
from ..parameters import Role
from ..transfer.equation_error import filtered_equation
from ..transfer.experiment import Experiment
from ..transfer.filters import low_pass, mirrored
from ..transfer.output_error import Candidate, cost_of, evaluate, refine
from ..transfer.stretches import Stretches
from .delay_scan import likely_delays
from .excerpts import dense_sample, excerpts, is_short
from .own_poles import with_own_poles

_REFILTERINGS = 4
_STARTS_REFINED = 3
_SAME_MINIMUM = 0.05  # relative difference of denominators
_DELAYS_TRIED = 3
_FIRST_STEPS = 12  # from each start, before the best is taken to the end
_RUNAWAY = 0.5  # of a stable plant's squared misfit


def best_fit(experiment: Experiment) -> Candidate:
    """The least free-run error that any start leads to; unstable only if the data insist."""
    fit = _best(experiment)
    if fit.growth.max() * experiment.duration < 1:
        return fit
    # A spare pole gains a little by growing, so as to fit the noise in the last rows. One that is
    # solved backwards can also imitate a lead that the model lacks.
    stable = _best(dataclasses.replace(experiment, stable=True))
    insist = fit.clearly_beats(stable) and (fit.inflation == 1 or fit.cost < _RUNAWAY * stable.cost)
    return fit if insist else stable


def refit(known: Candidate, experiment: Experiment) -> Candidate:
    """A new search, which is no worse than the descent from a fit to a like experiment."""
    if experiment.form.own_poles:  # there the least misfit is not always the one to prefer
        return best_fit(experiment)
    return min(known.on(experiment), best_fit(experiment), key=cost_of)


def best_hold(fit: Candidate) -> Candidate:
    """The fit with another behaviour of the inputs between rows, if the data clearly ask for it."""
    whole = fit.experiment
    if not np.diff(whole.inputs, axis=0).any() and whole.form.zeros < whole.form.poles:
        return fit
    # The holds differ within one step, so a dense stretch tells them apart if anything does.
    sample = dense_sample(whole)
    if sample is None:
        return fit
    fits = {hold: fit.on(dataclasses.replace(sample, hold=hold)) for hold in HOLDS}
    rival = min(fits.values(), key=cost_of)
    if not rival.clearly_beats(fits[whole.hold]):
        return fit
    changed = dataclasses.replace(whole, hold=rival.experiment.hold)
    # The wrong hold may have led the first search astray.
    return refit(fit, changed) if sample is whole else fit.on(changed)


def with_one_more_pole(simpler: Candidate, experiment: Experiment) -> Candidate:
    """A start for poles too far apart for one bandwidth. The new lag is taken from a dead time."""
    starts = [
        evaluate(
            experiment,
            np.array([np.convolve(known, [1.0, pole]) for known in simpler.denominators]),
            simpler.delays - 1 / pole,
        )
        for pole in experiment.bandwidths
    ]
    return _best_descent(sorted(starts, key=cost_of)[:2])


def with_delays(prompt: Candidate, experiment: Experiment) -> Candidate:
    """The fit with dead times. With poles of their own, the inputs keep near to those found."""
    if not experiment.form.own_poles:
        return best_fit(experiment)
    best = prompt if prompt.experiment is experiment else prompt.on(experiment, _FIRST_STEPS)
    for input_ in experiment.unknown_delays:
        best = _with_other_delays(best, input_)
    return best


def equation_error_fits(experiment: Experiment) -> Iterator[Float[np.ndarray, " q"]]:
    """Values of all the parameters, from the equation through each filter of the scan."""
    for bandwidth in () if experiment.form.own_poles else experiment.bandwidths:
        filter_ = low_pass(bandwidth, experiment.form.poles)
        yield _equation_error_fit(experiment, filter_, _scanned(experiment, filter_))


def _best(experiment: Experiment) -> Candidate:
    if is_short(experiment):
        return _search(experiment)
    found = [_search(excerpt) for excerpt in excerpts(experiment)] or [_search(experiment)]
    starts = (evaluate(experiment, fit.denominators, fit.delays) for fit in found)
    return refine(min(starts, key=cost_of))


def _search(experiment: Experiment) -> Candidate:
    form = experiment.form
    if form.own_poles:
        shared = _search(experiment.reformed(own_poles=False, fixes=()))
        return with_delays(with_own_poles(shared, experiment, _search), experiment)
    filters = [low_pass(bandwidth, form.poles) for bandwidth in experiment.bandwidths]
    starts = [_refilter(experiment, one, _scanned(experiment, one)) for one in filters]
    best = _best_descent(_distinct(starts))
    if form.poles > 1:
        lower = {"poles": form.poles - 1, "zeros": min(form.zeros, form.poles - 1), "fixes": ()}
        extended = with_one_more_pole(_search(experiment.reformed(**lower)), experiment)
        best = min(best, extended, key=cost_of)
    for input_ in experiment.unknown_delays:
        best = _with_other_delays(best, input_)
    return best


def _best_descent(starts: Iterable[Candidate]) -> Candidate:
    return refine(min((refine(start, _FIRST_STEPS) for start in starts), key=cost_of))


def _distinct(starts: Iterable[Candidate]) -> list[Candidate]:
    """The best few that do not plainly lead to the same minimum."""
    chosen: list[Candidate] = []
    for start in sorted(starts, key=cost_of):
        if not any(
            np.allclose(start.denominators, other.denominators, _SAME_MINIMUM, 0)
            and np.allclose(start.delays, other.delays, _SAME_MINIMUM, 0)
            for other in chosen
        ):
            chosen.append(start)
    return chosen[:_STARTS_REFINED]


def _refilter(
    experiment: Experiment,
    filter_: Float[np.ndarray, " poles+1"],
    delays: Float[np.ndarray, " inputs"],
) -> Candidate:
    """Steiglitz and McBride's iteration: each fitted denominator is the next filter."""
    fits = [evaluate(experiment, filter_, delays)]
    for _ in range(_REFILTERINGS):
        theta = _equation_error_fit(experiment, mirrored(fits[-1].denominators[0]), delays)
        poles = experiment.parameters.values(theta, Role.DENOMINATOR)
        fits.append(evaluate(experiment, np.append(1.0, poles), delays))
        if np.allclose(fits[-1].denominators, fits[-2].denominators, _SAME_MINIMUM, 0):
            break
    return min(fits, key=cost_of)


def _equation_error_fit(
    experiment: Experiment,
    filter_: Float[np.ndarray, " poles+1"],
    delays: Float[np.ndarray, " inputs"],
) -> Float[np.ndarray, " q"]:
    parameters, measured = experiment.parameters, experiment.measured
    shared, local, target, _ = filtered_equation(experiment, filter_, delays)
    regressor, target = parameters.reduced(shared[measured], target[measured])
    stretches = Stretches.of(local[measured], experiment.stretch[measured])
    theta = solve(stretches.unexplained(regressor), stretches.remainder(target))
    theta[parameters.where(Role.DELAY)] = delays[experiment.unknown_delays]
    return theta


def _scanned(
    experiment: Experiment, filter_: Float[np.ndarray, " poles+1"]
) -> Float[np.ndarray, " inputs"]:
    """The likeliest dead times. Of several, each is tried again once the others are near."""
    delays, unknown = experiment.known_delays.copy(), experiment.unknown_delays
    for input_ in unknown + unknown[:-1]:
        (delays[input_],) = likely_delays(experiment, filter_, delays, input_, 1)
    return delays


def _with_other_delays(fit: Candidate, input_: int) -> Candidate:
    """Other minima for these poles, and those next door: the error has a kink at each whole row."""
    experiment, filter_ = fit.experiment, mirrored(fit.denominators[input_ % fit.experiment.paths])

    def at(delay: float) -> Float[np.ndarray, " inputs"]:
        return np.where(np.arange(len(fit.delays)) == input_, delay, fit.delays)

    def starts() -> Iterator[Candidate]:
        for delay in likely_delays(experiment, filter_, fit.delays, input_, _DELAYS_TRIED):
            if abs(delay - fit.delays[input_]) > experiment.short_step:
                shared = not experiment.form.own_poles
                yield (
                    _refilter(experiment, filter_, at(delay))
                    if shared
                    else evaluate(experiment, fit.denominators, at(delay))
                )
        for rows in (-0.7, 0.7):
            yield evaluate(
                experiment, fit.denominators, at(fit.delays[input_] + rows * experiment.short_step)
            )

    return min(fit, _best_descent(starts()), key=cost_of)

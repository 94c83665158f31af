"""Starting points for the output-error fit, and the best minimum that they lead to."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from ...equations.samples import HOLDS
from ..models.least_squares import solve
from ..models.parameters import Role
from .delay_scan import likely_delays
from .equation_error import filtered_equation
from .excerpts import dense_sample, excerpts, is_short
from .experiment import Experiment
from .filters import low_pass
from .output_error import Candidate, cost_of, evaluate, refine
from .stretches import Stretches

_BANDWIDTH_RATIO = 2.5  # between neighbours in the scan; each start reaches further than this
_REFILTERINGS = 4
_STARTS_REFINED = 3
_SAME_MINIMUM = 0.05  # relative difference of denominators
_DELAYS_TRIED = 3
_FIRST_STEPS = 12  # from each start, before the best is taken to the end
_RUNAWAY = 0.5  # of a stable plant's squared misfit


def best_fit(experiment: Experiment) -> Candidate:
    """The least free-run error that any start leads to; unstable only if the data insist."""
    fit = _best(experiment)
    if fit.poles.real.max() * experiment.duration < 1:
        return fit
    # A spare pole gains a little by growing, so as to fit the noise in the last rows. One that is
    # solved backwards can also imitate a lead that the model lacks.
    stable = _best(dataclasses.replace(experiment, stable=True))
    insist = fit.clearly_beats(stable) and (fit.inflation == 1 or fit.cost < _RUNAWAY * stable.cost)
    return fit if insist else stable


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
    if sample is whole:  # the wrong hold may have led the first search astray
        return min(rival, best_fit(changed), key=cost_of)
    return fit.on(changed)


def with_one_more_pole(simpler: Candidate, experiment: Experiment) -> Candidate:
    """A start for poles too far apart for one bandwidth. The new lag is taken from a dead time."""
    starts = [
        evaluate(
            experiment,
            np.array([np.convolve(known, [1.0, pole]) for known in simpler.denominators]),
            simpler.delays - 1 / pole,
        )
        for pole in _bandwidths(experiment)
    ]
    return _best_descent(sorted(starts, key=cost_of)[:2])


def with_own_poles(shared: Candidate, experiment: Experiment) -> Candidate:
    """From a fit with shared poles, each input's are searched in turn."""
    best = shared.on(experiment)
    for path in [*range(experiment.paths)] * 2:
        starts = []
        for bandwidth in _bandwidths(experiment):
            denominators = best.denominators.copy()
            denominators[path] = low_pass(bandwidth, experiment.form.poles)
            starts.append(evaluate(experiment, denominators, best.delays))
        starts = [*sorted(starts, key=cost_of)[:2], _searched_alone(best, path)]
        best = min(best, _best_descent(starts), key=cost_of)
    return best


def equation_error_fits(experiment: Experiment) -> Iterator[Float[np.ndarray, " q"]]:
    """Values of all the parameters, from the equation through each filter of the scan."""
    for bandwidth in () if experiment.form.own_poles else _bandwidths(experiment):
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
        return with_own_poles(_search(experiment.reformed(own_poles=False, fixes=())), experiment)
    filters = [low_pass(bandwidth, form.poles) for bandwidth in _bandwidths(experiment)]
    starts = [_refilter(experiment, one, _scanned(experiment, one)) for one in filters]
    best = _best_descent(_distinct(starts))
    if form.poles > 1:
        lower = {"poles": form.poles - 1, "zeros": min(form.zeros, form.poles - 1), "fixes": ()}
        extended = with_one_more_pole(_search(experiment.reformed(**lower)), experiment)
        best = min(best, extended, key=cost_of)
    for input_ in _unknown_delays(experiment):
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


def _bandwidths(experiment: Experiment) -> Float[np.ndarray, " bandwidths"]:
    slowest, fastest = 1 / experiment.duration, 2 / experiment.short_step
    count = np.log(fastest / slowest) / np.log(_BANDWIDTH_RATIO)
    return np.geomspace(slowest, fastest, max(int(np.ceil(count)), 1) + 1)


def _refilter(
    experiment: Experiment,
    filter_: Float[np.ndarray, " poles+1"],
    delays: Float[np.ndarray, " inputs"],
) -> Candidate:
    """Steiglitz and McBride's iteration: each fitted denominator is the next filter."""
    fits = [evaluate(experiment, filter_, delays)]
    for _ in range(_REFILTERINGS):
        theta = _equation_error_fit(experiment, _mirrored(fits[-1].denominators[0]), delays)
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
    theta[parameters.where(Role.DELAY)] = delays[_unknown_delays(experiment)]
    return theta


def _mirrored(denominator: Float[np.ndarray, " poles+1"]) -> Float[np.ndarray, " poles+1"]:
    """A stable filter with the same size of frequency response."""
    poles = np.roots(denominator)
    if poles.real.max() <= 0:
        return denominator
    return np.poly(-np.abs(poles.real) + 1j * poles.imag).real


def _unknown_delays(experiment: Experiment) -> list[int]:
    return [input_ for input_, delay in enumerate(experiment.form.delays) if delay is None]


def _scanned(
    experiment: Experiment, filter_: Float[np.ndarray, " poles+1"]
) -> Float[np.ndarray, " inputs"]:
    """The likeliest dead times. Of several, each is tried again once the others are near."""
    delays, unknown = experiment.known_delays.copy(), _unknown_delays(experiment)
    for input_ in unknown + unknown[:-1]:
        (delays[input_],) = likely_delays(experiment, filter_, delays, input_, 1)
    return delays


def _with_other_delays(fit: Candidate, input_: int) -> Candidate:
    """Other minima for these poles, and those next door: the error has a kink at each whole row."""
    experiment, filter_ = fit.experiment, _mirrored(fit.denominators[0])

    def at(delay: float) -> Float[np.ndarray, " inputs"]:
        return np.where(np.arange(len(fit.delays)) == input_, delay, fit.delays)

    def starts() -> Iterator[Candidate]:
        for delay in likely_delays(experiment, filter_, fit.delays, input_, _DELAYS_TRIED):
            if abs(delay - fit.delays[input_]) > experiment.short_step:
                yield _refilter(experiment, filter_, at(delay))
        for rows in (-0.7, 0.7):
            yield evaluate(
                experiment, fit.denominators, at(fit.delays[input_] + rows * experiment.short_step)
            )

    return min(fit, _best_descent(starts()), key=cost_of)


def _searched_alone(fit: Candidate, path: int) -> Candidate:
    """A start from a full search of one input, on what the other inputs leave of the output."""
    experiment, linearised = fit.experiment, fit.linearised
    record, form = experiment.record, experiment.form
    others = [e.role is Role.NUMERATOR and e.channel != path for e in experiment.parameters.entries]
    alone = dataclasses.replace(
        record,
        output=record.output - linearised.responses.shared @ (linearised.entries * others),
        inputs=record.inputs[:, [path]],
        input_names=record.input_names[path : path + 1],
        written=None if record.written is None else record.written[:, [path]],
    )
    form = dataclasses.replace(form, own_poles=False, fixes=(), delays=form.delays[path : path + 1])
    found = _search(
        dataclasses.replace(
            experiment, record=alone, form=form, levels=experiment.levels[:, [0, 1 + path]]
        )
    )
    denominators, delays = fit.denominators.copy(), fit.delays.copy()
    denominators[path], delays[path] = found.denominators[0], found.delays[0]
    return evaluate(experiment, denominators, delays)

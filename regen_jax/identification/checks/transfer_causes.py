"""Other accounts of a record. One that fits far better names what the fitted model lacks."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ..models.least_squares import unexplained
from ..models.uncertainty import EVIDENCE, white_spread
from ..offline.disturbed import best_predictor
from ..offline.excerpts import dense_sample, overview
from ..offline.own_poles import with_own_poles
from ..offline.search import best_fit, with_delays, with_one_more_pole
from ..transfer.experiment import Experiment
from ..transfer.form import MAX_POLES
from ..transfer.output_error import Candidate, cost_of, evaluate, far_better, refine

# Shares of the fitted model's squared misfit.
_A_DEAD_TIME = 0.9
_WORTH_A_TERM = 0.6
_A_SHAPE = 0.4  # an input with few levels can be bent to gain less, whatever the fault
_AS_GOOD = 1.3  # of the best rival's
_CLOSE_FIT = 0.02  # of the output's spread; below it, a fault matters only if it moves a gain
_SAME_GAIN = 0.03
_PLAUSIBLE_FIT = 0.15  # of the output's spread
_MOST_CAUSES = 2
_FRAGILE = 3.0  # the gain's error from a free start, over that from a settled one
_STEPS = 10  # a rival need not be at its best to show that it is far better
_CLIPPED = "(abs({u} + {w}) - abs({u} - {w}))/2"
# Each has its function, the sizes to try as shares of the largest input, and its words.
_SHAPES = (
    (
        lambda u, width: u - np.clip(u, -width, width),
        np.geomspace(0.005, 0.4, 12),
        "with a dead band of about ±{w} in {u}, as friction gives",
        f"({{u}} - {_CLIPPED})",
    ),
    (
        lambda u, most: np.clip(u, -most, most),
        np.geomspace(0.1, 0.9, 10),
        "if {u} saturates at about ±{w}, which is nonlinear",
        _CLIPPED,
    ),
)


class _Rival(NamedTuple):
    fit: Candidate
    account: str
    """Completes "the record fits far better"."""


def causes(whole: Candidate, suspect: bool, disturbed: bool) -> Iterator[str]:
    """Of the misfit. Unless it is `suspect`, only a dead time is tried, as noise can hide that.

    If a controller has answered a disturbance, a rival may only be imitating the controller. For
    such a `disturbed` record, it must also predict better from row to row.
    """
    near, far = _on(whole, dense_sample), _on(whole, overview) if suspect else None
    if near is None or near.exact:
        return
    found = [(near, one) for one in _dead_time(near) if far_better(one.fit, near, _A_DEAD_TIME)]
    if far is not None:
        rivals = [*_assumptions(far), *_dynamics(far, disturbed), *_distortions(far)]
        rivals = [rival for rival in rivals if far_better(rival.fit, far, _WORTH_A_TERM)]
        found += [(far, rival) for rival in rivals if _matters(rival.fit, far)]
    found.sort(key=lambda pair: _handicapped(*pair))
    kept = (pair for pair in found if not disturbed or _predicts_better(*pair))
    best = list(itertools.islice(kept, _MOST_CAUSES))
    for fit, rival in best:
        if _handicapped(fit, rival) <= _AS_GOOD * _handicapped(*best[0]):
            yield f"the record fits far better {rival.account}"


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
    # The free start's better fit is poor evidence if the model is wrong in some other way, or if the
    # gain rests on the first few rows: there the start can stand in for a dead time.
    doubtful = suspect or (_gain_errors(fit) > _FRAGILE * _gain_errors(rival)).any()
    refuted = fit.clearly_beats(rival) and not (
        doubtful and _misfit(rival) < max(_PLAUSIBLE_FIT, _AS_GOOD * _misfit(fit))
    )
    if not refuted and _gains_differ(fit, rival):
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


def _handicapped(fit: Candidate, rival: _Rival) -> float:
    """Of two accounts that fit alike, that with fewer unknowns is the likelier."""
    more = max(rival.fit.experiment.unknowns - fit.experiment.unknowns, 1)
    return rival.fit.cost / fit.cost * _AS_GOOD ** min(more - 1, 2)


def _predicts_better(fit: Candidate, rival: _Rival) -> bool:
    own, other = best_predictor(fit), best_predictor(rival.fit)
    more = max(rival.fit.experiment.unknowns - fit.experiment.unknowns, 1)
    return len(own.residual) * np.log(own.cost / other.cost) > EVIDENCE + 2 * (more - 1)


def _assumptions(fit: Candidate) -> Iterator[_Rival]:
    """The fit without each thing that the user has asserted."""
    experiment, form = fit.experiment, fit.experiment.form
    if (
        form.start == "rest"
        and experiment.inputs[0].any()
        and np.ptp(experiment.inputs, axis=0).any()
    ):
        steady = experiment.reformed(start="steady")
        yield _Rival(
            fit.on(steady, _STEPS) if form.own_poles else best_fit(steady),
            "if the first input was already applied before the first row. "
            f"{argument('from_rest', True)} says that the input was zero until then, so give "
            f"{argument('from_steady', True)} instead",
        )
    if form.start != "free" and np.ptp(experiment.inputs, axis=0).any():
        yield _Rival(
            fit.on(experiment.reformed(start="free"), _STEPS),
            "if the plant had not settled by the first row. If that may be so, leave out "
            + argument(f"from_{form.start}", True),
        )
    if form.offset is not None:
        yield _Rival(
            fit.on(experiment.reformed(offset=None), _STEPS),
            "with another offset than the one that was given",
        )
    if form.fixes:
        yield _Rival(
            fit.on(experiment.reformed(fixes=()), _STEPS),
            f"with other values than those of {argument('fix')}",
        )


def _dead_time(fit: Candidate) -> Iterator[_Rival]:
    experiment, form = fit.experiment, fit.experiment.form
    if experiment.inputs.any() and not (form.delays and set(form.delays) == {None}):
        unknown = experiment.reformed(delays=(None,) * len(fit.delays))
        # Another hold imitates part of a dead time, and would hide how long that is.
        delayed = with_delays(
            fit,
            dataclasses.replace(
                unknown, hold="next" if experiment.hold == "linear" else experiment.hold
            ),
        )
        # So long a dead time more likely just takes a weak input out of the way.
        if delayed.delays.max() > experiment.duration / 2 and delayed.cost > _A_SHAPE**2 * fit.cost:
            return
        yield _Rival(
            delayed,
            f"with the input delayed by about {delayed.delays.max():.2g} s. A dead time biases "
            f"the values by more than their standard errors: try {argument('delay', 'auto')}",
        )


def _dynamics(fit: Candidate, disturbed: bool) -> Iterator[_Rival]:
    experiment, form = fit.experiment, fit.experiment.form
    driven = experiment.inputs.shape[1] > 0 and np.ptp(experiment.inputs, axis=0).any()

    def orders(poles: int, zeros: int) -> str:
        return argument("model", f"tf:{poles}" + f",{zeros}" * bool(zeros))

    # An output that responds at once is what a controller's own equation looks like.
    most_zeros = (form.poles - disturbed) * driven
    if form.zeros < most_zeros:
        yield _Rival(
            fit.on(experiment.reformed(zeros=form.zeros + 1, fixes=()), _STEPS),
            f"with one more zero: try {orders(form.poles, form.zeros + 1)}",
        )
    if form.poles < MAX_POLES:
        larger = [
            (form.poles + 1, form.zeros + more)
            for more in range(1 + bool(driven and form.zeros <= most_zeros))
        ]
        fits = [
            with_one_more_pole(fit, experiment.reformed(poles=n, zeros=m, fixes=()))
            for n, m in larger
        ]
        if form.poles + 2 <= MAX_POLES and not form.own_poles and _misfit(fit) > _PLAUSIBLE_FIT:
            fits.append(
                best_fit(experiment.reformed(poles=form.poles + 2, fixes=()))
            )  # a resonance
        best = min(fits, key=lambda one: _handicapped(fit, _Rival(one, "")))
        advice = orders(best.experiment.form.poles, best.experiment.form.zeros)
        yield _Rival(best, f"with more poles, so the model has too few: try {advice}")
    if experiment.inputs.shape[1] > 1 and not form.own_poles:
        yield _Rival(
            with_own_poles(fit, experiment.reformed(own_poles=True, fixes=()), best_fit),
            f"if each input has poles of its own: try {argument('own_poles', True)}",
        )
    if not form.drift:
        yield _Rival(
            fit.on(experiment.reformed(drift=True), _STEPS),
            f"if the output drifts with time: try {argument('drift', True)}",
        )


def _distortions(fit: Candidate) -> Iterator[_Rival]:
    """What no transfer function can do, and an equation can."""
    experiment, record = fit.experiment, fit.experiment.record
    equation, best = argument("equation"), np.inf
    for input_, name in enumerate(record.input_names):
        if len(np.unique(record.inputs[:, input_])) <= 2:
            continue
        for shape, sizes, account, term in _SHAPES:
            size, shaped = _best_shape(
                fit, input_, shape, sizes * np.abs(record.inputs[:, input_]).max()
            )
            if shaped.cost < _A_SHAPE * fit.cost:
                best, words = (
                    min(best, shaped.cost),
                    {"u": name if name.isidentifier() else f"`{name}`", "w": f"{size:.3g}"},
                )
                advice = f"Fit the plant's equation ({equation}), with {term} in place of {{u}}"
                yield _Rival(shaped, f"{account}. {advice}".format(**words))
    # Powers can imitate any of those, so they are named only where they do much better.
    if not experiment.form.own_poles and (curved := _with_powers(fit)).cost < _WORTH_A_TERM * best:
        yield _Rival(
            curved,
            "with squares and cubes of the signals, so the plant is nonlinear, and the values hold "
            f"only for swings of this size. Fit smaller ones, or the plant's equation ({equation})",
        )


def _best_shape(
    fit: Candidate,
    input_: int,
    shape: Callable[[np.ndarray, float], np.ndarray],
    sizes: Float[np.ndarray, " sizes"],
) -> tuple[float, Candidate]:
    """The input through a static nonlinearity, of the size that fits best."""
    experiment = fit.experiment

    def shaped(size: float) -> Experiment:
        inputs = experiment.record.inputs.copy()
        inputs[:, input_] = shape(inputs[:, input_], size)
        return _driven_by(experiment, inputs)

    def promise(size: float) -> float:
        """The misfit that one step of the descent should leave."""
        start = evaluate(shaped(size), fit.denominators, fit.delays)
        left = unexplained(start.linearised.projected, start.residual)
        return float(left @ left)

    size = float(min(sizes, key=promise))
    fit = fit.on(shaped(size), _STEPS)
    ratio = sizes[1] / sizes[0]
    size = float(min(size * ratio ** np.linspace(-1, 1, 9), key=promise))
    return size, fit.on(shaped(size), _STEPS)


def _with_powers(fit: Candidate) -> Candidate:
    experiment, record = fit.experiment, fit.experiment.record
    known = experiment.measured
    output = np.interp(record.times, record.times[known], record.output[known])
    powers = [_curved_part(signal) for signal in (output, *record.inputs.T)]
    richer = _driven_by(experiment, np.hstack([record.inputs, *powers]))
    delays = np.concatenate([fit.delays, np.repeat([0.0, *fit.delays], 2)])
    richer = richer.reformed(delays=tuple(delays.tolist()), fixes=())
    return refine(evaluate(richer, fit.denominators, delays), _STEPS)


def _curved_part(signal: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 2"]:
    """The square and the cube, less what a straight line gives, which would only move the poles."""
    powers = np.vander((signal - signal.mean()) / (signal.std() or 1.0), 4, increasing=True)
    curved = unexplained(powers[:, :2], powers[:, 2:])
    return (curved - curved[0]) * (curved.std(axis=0) > np.sqrt(np.finfo(float).eps))


def _driven_by(experiment: Experiment, inputs: Float[np.ndarray, "rows more"]) -> Experiment:
    names = experiment.record.input_names
    names += tuple(f"term {number}" for number in range(len(names), inputs.shape[1]))
    record = dataclasses.replace(experiment.record, inputs=inputs, input_names=names, written=None)
    levels = Experiment.on(record, experiment.form, experiment.hold).levels
    levels[:, 0] = experiment.levels[:, 0]
    return dataclasses.replace(experiment, record=record, levels=levels)


def _matters(rival: Candidate, fit: Candidate) -> bool:
    return _misfit(fit) > _CLOSE_FIT or _gains_differ(fit, rival)


def _misfit(fit: Candidate) -> float:
    """Over the output's own spread."""
    return float(np.sqrt(np.mean(fit.residual**2)) / (np.nanstd(fit.experiment.record.output) or 1))


def _gains(fit: Candidate, inputs: int) -> Float[np.ndarray, " inputs"]:
    """Or, for a plant that integrates, its final slopes."""
    return np.array([fit.dynamics.gain(input_).value for input_ in range(inputs)])


def _gain_errors(fit: Candidate) -> Float[np.ndarray, " inputs"]:
    """For white noise of size 1."""
    jacobian = fit.linearised.projected
    root = white_spread(np.column_stack([jacobian, fit.residual]), len(jacobian))[1]
    gains = [fit.dynamics.gain(input_) for input_ in range(len(fit.delays))]
    return np.array([np.linalg.norm(gain.gradient @ root) for gain in gains])


def _gains_differ(fit: Candidate, rival: Candidate) -> bool:
    """Only for inputs that move the output, and for plants that settle within some records' time."""
    experiment, count = fit.experiment, len(fit.delays)
    if max(np.abs(one.poles).min() for one in (fit, rival)) * experiment.duration < _CLOSE_FIT * 10:
        return False
    own, other = _gains(fit, count), _gains(rival, count)
    effect = np.abs(own - other) * np.ptp(experiment.inputs, axis=0)
    felt = effect > _CLOSE_FIT * np.nanstd(experiment.output)
    return bool((felt & (np.abs(own - other) > _SAME_GAIN * np.abs(other))).any())


def _gains_text(fit: Candidate) -> str:
    return " and ".join(f"{gain:.3g}" for gain in _gains(fit, len(fit.delays)))

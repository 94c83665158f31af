"""Rivals that no transfer function can be: a dead band, a saturation, and other curves."""

import dataclasses
import re
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...fitting.least_squares import unexplained
from ...fitting.transfer.experiment import Experiment
from ...fitting.transfer.output_error import Candidate, evaluate, refine
from .rivals import STEPS, WORTH_A_TERM, Rival

_A_SHAPE = 0.4  # of the squared misfit; an input with few levels can be bent to gain less than that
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


def distortions(fit: Candidate) -> Iterator[Rival]:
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
                yield Rival(shaped, f"{account}. {advice}".format(**words))
    # Powers can imitate any of those, so they are named only where they do much better.
    if not experiment.form.own_poles and (curved := _with_powers(fit)).cost < WORTH_A_TERM * best:
        yield Rival(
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
    fit = fit.on(shaped(size), STEPS)
    ratio = sizes[1] / sizes[0]
    size = float(min(size * ratio ** np.linspace(-1, 1, 9), key=promise))
    return size, fit.on(shaped(size), STEPS)


def _with_powers(fit: Candidate) -> Candidate:
    experiment, record = fit.experiment, fit.experiment.record
    known = experiment.measured
    output = np.interp(record.times, record.times[known], record.output[known])
    powers = [_curved_part(signal) for signal in (output, *record.inputs.T)]
    richer = _driven_by(experiment, np.hstack([record.inputs, *powers]))
    delays = np.concatenate([fit.delays, np.repeat([0.0, *fit.delays], 2)])
    fixes = experiment.form.fixes
    if len(record.input_names) == 1:  # among several inputs, its gain and its b's carry its name
        (own,) = record.input_names
        fixes = tuple(
            (f"{name}[{own}]" if re.fullmatch(r"gain|b\d+", name) else name, x) for name, x in fixes
        )
    richer = richer.reformed(delays=tuple(delays.tolist()), fixes=fixes)
    return refine(evaluate(richer, fit.denominators, delays), STEPS)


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

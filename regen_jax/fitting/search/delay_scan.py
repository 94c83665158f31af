"""Likely dead times, from the fit of the filtered equation at every shift of an input.

The free-run error has many local minima in the dead time, so it needs good starting points. Each
sum of the least-squares fit is a correlation in the shift, and one FFT gives them all.
"""

import numpy as np
import scipy
from jaxtyping import Float

from ..least_squares import column_sizes
from ..parameters import Role
from ..transfer.equation_error import filtered_equation
from ..transfer.experiment import Experiment
from ..transfer.stretches import spread_out

_LONGEST = 0.95  # of the trial
_POINTS_A_ROW = 4  # the most that an uneven clock may be spread over
_RIDGE = 1e-9
_PREFER_SHORTER = 1e-3  # over the whole range; an input that repeats gives equal fits


def likely_delays(
    experiment: Experiment,
    filter_: Float[np.ndarray, " poles+1"],
    delays: Float[np.ndarray, " inputs"],
    input_: int,
    count: int,
) -> Float[np.ndarray, " found"]:
    """The best local minima for one input, best first, while the others keep their `delays`."""
    measured, entries = experiment.measured, experiment.parameters.entries
    prompt = np.where(np.arange(len(delays)) == input_, 0.0, delays)
    shared, local, target, _ = filtered_equation(experiment, filter_, prompt)
    own = np.array([e.role is Role.NUMERATOR and e.channel == input_ for e in entries])
    unused = np.array([e.role is Role.OFFSET and e.fixed is not None for e in entries])
    others = np.hstack([shared[:, ~own & ~unused], spread_out(local, experiment.stretch)])[measured]
    basis = scipy.linalg.orth(others / column_sizes(others), rcond=_RIDGE)
    left = target[measured] - basis @ (basis.T @ target[measured])

    # The trials are laid on an even clock, with room between them for any shift.
    step = max(experiment.short_step, experiment.duration / (_POINTS_A_ROW * len(measured)))
    span = int(experiment.duration / step) + 2
    place = experiment.elapsed / step + 2 * span * experiment.trial
    bins, length = np.round(place[measured]).astype(int), 2 * span * len(experiment.starts)
    shifts = max(int(_LONGEST * span) - 1, 1)
    response = _response(experiment, filter_, prompt, own)
    points = np.arange(length)
    even = np.column_stack([np.interp(points, place, column) for column in response.T])
    even[points % (2 * span) >= span] = 0.0

    def correlated(weights: np.ndarray, signals: np.ndarray) -> Float[np.ndarray, "shifts w s"]:
        laid = np.column_stack([np.bincount(bins, column, length) for column in weights.T])
        size = scipy.fft.next_fast_len(length, real=True)
        first, second = (np.asarray(scipy.fft.rfft(x, size, axis=0)) for x in (laid, signals))
        products = first[:, :, None] * second.conj()[:, None]
        return np.asarray(scipy.fft.irfft(products, size, axis=0))[:shifts]

    even /= column_sizes(even)
    terms = even.shape[1]
    products = (even[:, :, None] * even[:, None]).reshape(length, -1)
    gram = correlated(np.ones((len(bins), 1)), products).reshape(shifts, terms, terms)
    overlaps = correlated(np.column_stack([left, basis]), even)
    gram -= overlaps[:, 1:].mT @ overlaps[:, 1:] - _RIDGE * np.eye(terms)
    explained = (overlaps[:, :1] @ np.linalg.solve(gram, overlaps[:, :1].mT))[:, 0, 0]
    misfit = np.abs(left @ left - explained) * (1 + _PREFER_SHORTER * np.arange(shifts) / shifts)
    walled = np.concatenate([[np.inf], misfit, [np.inf]])
    minima = np.flatnonzero((misfit < walled[:-2]) & (misfit <= walled[2:]))
    return step * minima[np.argsort(misfit[minima])[:count]] if minima.size else np.zeros(1)


def _response(
    experiment: Experiment,
    filter_: Float[np.ndarray, " poles+1"],
    delays: Float[np.ndarray, " inputs"],
    own: np.ndarray,
) -> Float[np.ndarray, "rows terms"]:
    """The filtered input, counted from where it stood before each trial and unbroken by gaps."""
    start = "rest" if experiment.form.start == "rest" else "steady"
    if start != experiment.form.start or experiment.gaps:
        form = experiment.reformed(start=start).form
        experiment = Experiment.on(experiment.record, form, experiment.hold)
    return filtered_equation(experiment, filter_, delays).shared[:, own]

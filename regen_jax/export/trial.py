"""Running `fit` in the exported code's place, since exporting must not need a compiler."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..core.errors import EstimationWarning
from ..drivers.sampled.fit import fit
from ..drivers.sampled.loop import FitState
from .samples import Samples, checked_samples, made_up, self_test_hold, self_test_length
from .step import first_state
from .target import Target

# A self-test checks after each of this many stretches of its samples.
_CHECKS = 16
# A check is close if its tolerance is under this share of the estimate.
_CLOSE = 0.01
# Its tolerance is this many times the most that rounding the samples otherwise changed a result in
# so many tries, and at least this power of the precision, as a share of the result.
_MARGIN, _TRIES, _LEAST_TOLERANCE = 30.0, 6, 0.55


class Results(NamedTuple):
    theta: Float[np.ndarray, "rows q"]
    stderr: Float[np.ndarray, "rows q"]
    identified: Bool[np.ndarray, "rows q"]

    def at(self, rows: Any) -> "Results":
        return Results(*(x[rows] for x in self))


class Checks(NamedTuple):
    """What a self-test expects after some of its samples.

    Attributes:
        hold: how many times each sample is given.
        tolerances: for θ̂ and its standard error, infinite where rounding decides them. In the place
            of `identified`, whether rounding leaves that as it is.
    """

    samples: Samples
    hold: int
    rows: np.ndarray
    expected: Results
    tolerances: Results

    @property
    def strength(self) -> int:
        """How many of its estimates rest on data, and are checked closely."""
        close = self.tolerances.theta < _CLOSE * np.abs(self.expected.theta)
        return int((close & np.isfinite(self.expected.stderr)).sum())


class Fitter:
    """`fit` in one precision. It is compiled once, for stretches of `length` rows."""

    def __init__(self, target: Target, dtype: Any, length: int) -> None:
        self._length, self.dtype = length, np.dtype(dtype)
        self._target = target = target.in_precision(dtype)
        estimator, model = target.estimator, target.estimator.model

        def stretch(state: FitState, samples: Any) -> tuple[FitState, Any]:
            regressor, output = target.split(samples)
            if model is not None:
                regressor = dict(zip(model.signals, samples.T, strict=True))
            kind = "HAC" if target.hac else "nonrobust"
            result = fit(estimator, regressor, output, dt=target.dt, state=state, cov_type=kind)
            return result.state, (result.theta, result.stderr, result.identified)

        self._stretch = jax.jit(stretch)

    def __call__(self, samples: Samples, passed: int = 0) -> Results:
        """The results, if the samples begin when so many have been passed over."""
        count, found = len(samples), []
        filled = np.pad(samples, ((0, -count % self._length), (0, 0)), constant_values=np.nan)
        with self._target.tracing():
            warnings.simplefilter("ignore", EstimationWarning)
            state = first_state(self._target)
            clock = state.clock._replace(latest=state.clock.latest + passed * self._target.dt)
            state = jax.tree.map(np.asarray, dataclasses.replace(state, clock=clock))
            with np.errstate(over="ignore"):
                filled = filled.astype(self.dtype)
            for stretch in np.split(filled, len(filled) // self._length):
                state, results = jax.tree.map(np.asarray, self._stretch(state, stretch))
                found.append(results)
        return Results(*(np.concatenate(x)[:count] for x in zip(*found, strict=True)))


class Trial:
    """The samples, with `fit` in the export's own precision as `run`, and in `double`."""

    def __init__(self, target: Target, samples: Any) -> None:
        length, self.target, self.given = self_test_length(target), target, samples is not None
        with jax.enable_x64(True):
            self.made_up = made_up(target, length)
        self.samples = checked_samples(target, samples) if self.given else self.made_up
        self.whose = "the samples given" if self.given else "made-up samples"
        self.double = Fitter(target, np.float64, length)
        self.run = self.double if target.dtype == np.float64 else Fitter(target, np.float32, length)


def checks_for(trial: Trial) -> Checks:
    """On the start of the user's samples, unless that tests less: a log may begin at rest."""
    hold, length = self_test_hold(trial.target), len(trial.made_up)
    best = _checks(trial, trial.made_up, hold)
    if trial.given:
        own = _checks(trial, trial.samples[::hold][:length], hold)
        best = own if own.strength >= best.strength / 2 else best
    return best


def _checks(trial: Trial, table: Samples, hold: int) -> Checks:
    """Another compiler rounds otherwise, so the tolerances come from how much rounding matters."""
    rows = np.unique(np.linspace(0, len(table) - 1, _CHECKS + 1).round().astype(int)[1:])

    def results(run: Fitter, samples: Samples) -> Results:
        return run(samples.repeat(hold, axis=0)).at((rows + 1) * hold - 1)

    expected, eps = results(trial.run, table), np.finfo(trial.run.dtype).eps
    nudged = [results(trial.run, _nudged(table, seed, eps)) for seed in range(_TRIES)]
    nudged.append(results(trial.double, table))
    theta, stderr, identified = (np.stack(x) for x in zip(*nudged, strict=True))

    def tolerance(value: np.ndarray, others: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            spread = np.where(others == value, 0, np.abs(others - value)).max(axis=0)
        least = eps**_LEAST_TOLERANCE * np.where(np.isinf(value), 0, np.abs(value))
        return np.nan_to_num(_MARGIN * spread + least, nan=np.inf, posinf=np.inf)

    steady = (identified == expected.identified).all(axis=0)
    tolerances = tolerance(expected.theta, theta), tolerance(expected.stderr, stderr), steady
    return Checks(table, hold, rows, expected, Results(*tolerances))


def _nudged(samples: Samples, seed: int, eps: Any) -> Samples:
    """By a few roundings. Values that repeat still do, as estimators look for that."""
    _, kinds = np.unique(samples, return_inverse=True)
    shifts = np.random.RandomState(seed).randint(-4, 5, samples.size)
    return samples * (1 + float(eps) * shifts[kinds].reshape(samples.shape))

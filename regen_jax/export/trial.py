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
from .samples import Samples, checked_samples, made_up, self_test_length
from .step import first_state
from .target import Target

# A self-test checks after each of this many stretches of its samples.
_CHECKS = 16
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
        tolerances: for θ̂ and its standard error, infinite where rounding decides them. In the place
            of `identified`, whether rounding leaves that as it is.
    """

    rows: np.ndarray
    expected: Results
    tolerances: Results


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
        with jax.enable_x64(self.dtype == np.float64), warnings.catch_warnings():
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
            self.samples = (
                checked_samples(target, samples) if self.given else made_up(target, length)
            )
        self.start = self.samples[:length]
        self.whose = "the samples given" if self.given else "made-up samples"
        self.double = Fitter(target, np.float64, length)
        self.run = self.double if target.dtype == np.float64 else Fitter(target, np.float32, length)


def checks_for(trial: Trial) -> Checks:
    """Another compiler rounds otherwise, so the tolerances come from how much rounding matters."""
    samples, run = trial.start, trial.run
    rows = np.unique(np.linspace(0, len(samples) - 1, _CHECKS + 1).round().astype(int)[1:])
    expected, eps = run(samples).at(rows), np.finfo(run.dtype).eps
    nudged = [run(_nudged(samples, seed, eps)).at(rows) for seed in range(_TRIES)]
    nudged.append(trial.double(samples).at(rows))
    theta, stderr, identified = (np.stack(x) for x in zip(*nudged, strict=True))

    def tolerance(value: np.ndarray, others: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            spread = np.where(others == value, 0, np.abs(others - value)).max(axis=0)
        least = eps**_LEAST_TOLERANCE * np.where(np.isinf(value), 0, np.abs(value))
        return np.nan_to_num(_MARGIN * spread + least, nan=np.inf, posinf=np.inf)

    steady = (identified == expected.identified).all(axis=0)
    tolerances = tolerance(expected.theta, theta), tolerance(expected.stderr, stderr), steady
    return Checks(rows, expected, Results(*tolerances))


def _nudged(samples: Samples, seed: int, eps: Any) -> Samples:
    """By a few roundings. Values that repeat still do, as estimators look for that."""
    _, kinds = np.unique(samples, return_inverse=True)
    shifts = np.random.RandomState(seed).randint(-4, 5, samples.size)
    return samples * (1 + float(eps) * shifts[kinds].reshape(samples.shape))

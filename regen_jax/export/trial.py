"""Running `fit`'s loop in the exported code's place, since exporting must not need a compiler."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..drivers.sampled.clock import Timing
from ..drivers.sampled.loop import run_rows
from ..drivers.sampled.stepper import Stepper
from .samples import Samples, checked_samples, made_up, self_test_hold, self_test_length
from .target import Target

# A self-test checks after each of this many stretches of its samples.
_CHECKS = 16
# A check is close if its tolerance is under this share of the estimate.
_CLOSE = 0.01
# A tolerance is this many times the most that other rounding changed a result, in so many tries.
_MARGIN, _TRIES = 30.0, 6
# As a share of the result, a tolerance is at least eps to this power.
_LEAST_TOLERANCE = 0.55


class Results(NamedTuple):
    """The estimate after each row, as the exported code gives it."""

    theta: Float[np.ndarray, "rows q"]
    stderr: Float[np.ndarray, "rows q"]
    identified: Bool[np.ndarray, "rows q"]

    def at(self, rows: Any) -> "Results":
        return Results(*(x[rows] for x in self))


class Checks(NamedTuple):
    """What a self-test expects after some of its samples.

    Attributes:
        hold: How many times each sample is given.
        rows: The samples after which it checks.
        tolerances: Those of θ̂ and its standard error, infinite where rounding decides the result.
            In the place of `identified` is whether that survives other rounding.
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


class Trial:
    """The samples on which an export is tried, and a way to run the estimator on any."""

    def __init__(self, target: Target, samples: Any) -> None:
        self.target, self.given = target, samples is not None
        with jax.enable_x64(True):
            self.made_up = made_up(target, self_test_length(target))
        self.samples = checked_samples(target, samples) if self.given else self.made_up
        self.whose = "the samples given" if self.given else "made-up samples"

    def run(self, samples: Samples, dtype: Any, passed: int = 0) -> Results:
        """What `fit` gives in this dtype, if `passed` samples have gone by before the first."""
        target = self.target.in_precision(dtype)
        with target.tracing(), np.errstate(over="ignore"):
            # By JAX, so that the self-test would also catch a fault in the translation to C.
            form = target.estimator, target.shape, target.dtype, target.hac
            stepper = Stepper.required(*form, in_c=False)
            clock = stepper.fresh.clock._replace(latest=target.dtype.type(passed * target.dt))
            regressor, output = target.split(samples.astype(dtype))
            state = dataclasses.replace(stepper.fresh, clock=clock)
            report = run_rows(stepper, state, regressor, output, Timing(target.dt)).report
        return Results(*map(np.asarray, (report.theta, report.stderr, report.identified)))


def checks_for(trial: Trial) -> Checks:
    """Choose the self-test: on the start of the user's samples, unless made-up ones test more."""
    hold, length = self_test_hold(trial.target), len(trial.made_up)
    best = _checks(trial, trial.made_up, hold)
    if trial.given:
        own = _checks(trial, trial.samples[::hold][:length], hold)
        best = own if own.strength >= best.strength / 2 else best
    return best


def _checks(trial: Trial, table: Samples, hold: int) -> Checks:
    """Make checks on these samples, with tolerances for a compiler that rounds otherwise."""
    rows = np.unique(np.linspace(0, len(table) - 1, _CHECKS + 1).round().astype(int)[1:])

    def results(samples: Samples, dtype: Any = trial.target.dtype) -> Results:
        return trial.run(samples.repeat(hold, axis=0), dtype).at((rows + 1) * hold - 1)

    expected, eps = results(table), np.finfo(trial.target.dtype).eps
    nudged = [results(_nudged(table, seed, eps)) for seed in range(_TRIES)]
    nudged.append(results(table, np.float64))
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
    """Move each value by a few roundings. Equal values stay equal, as estimators look for that."""
    _, kinds = np.unique(samples, return_inverse=True)
    shifts = np.random.RandomState(seed).randint(-4, 5, samples.size)
    return samples * (1 + float(eps) * shifts[kinds].reshape(samples.shape))

"""Trying an export by running `fit`'s loop in its place, since exporting must not need a compiler.

The samples are the user's, or else are made up to suit the estimator.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.model import AbstractModel
from ..drivers.sampled.clock import Timing
from ..drivers.sampled.loop import run_rows
from ..drivers.sampled.measured import signal_columns
from ..drivers.sampled.step import takes_missing_cells
from ..drivers.sampled.stepper import required_stepper
from ..records.columns import as_numbers
from .target import Target

Samples = Float[np.ndarray, "rows size"]

# Made-up samples are enough to identify θ, and few enough for a self-test on a small board.
_FEWEST_ROWS, _ROWS_A_PARAMETER = 160, 8
_NOISE = 0.02
_DECIMALS = 4  # short to print
# The centre and the reach of made-up signals. The first for which an equation is defined is taken.
_RANGES = ((0.0, 1.0), (0.5, 0.4), (2.0, 0.9), (-0.5, 0.4), (100.0, 50.0))


class Results(NamedTuple):
    """The estimates after each sample: a column for each parameter, then for each observed name."""

    values: Float[np.ndarray, "rows n"]
    stderr: Float[np.ndarray, "rows n"]
    identified: Bool[np.ndarray, "rows n"]


def tried(target: Target, samples: Samples, dtype: Any, passed: int = 0) -> Results:
    """What `fit` gives in this dtype, if `passed` samples have gone by before the first."""
    with target.in_precision(dtype) as own, np.errstate(over="ignore"):
        # By JAX, so that the self-test would also catch a fault in the translation to C.
        stepper = required_stepper(own.estimator, own.shape, own.dtype, own.hac, in_c=False)
        clock = stepper.fresh.clock._replace(latest=own.dtype.type(passed * own.dt))
        regressor, output = own.split(samples.astype(dtype))
        state = dataclasses.replace(stepper.fresh, clock=clock)
        report = run_rows(stepper, state, regressor, output, Timing(own.dt)).report
    pairs = zip(report[:3], report[6:], strict=True)
    return Results(*(np.hstack([x for x in pair if x is not None]) for pair in pairs))


def checked_samples(target: Target, given: Any) -> Samples:
    """Convert the user's samples to one array, in the order that the C code takes."""
    model, name = target.estimator.model, argument("samples")
    if model is not None and hasattr(given, "keys"):
        given = signal_columns(model, given)
    samples = np.asarray(as_numbers(name, given), float)
    if samples.ndim != 2 or samples.shape[1] != target.sample_size:
        order = "the regressor and then the output" if model is None else ", ".join(model.signals)
        raise InputError(
            f"{name} must have {target.sample_size} columns ({order}), not shape {samples.shape}"
        )
    if takes_missing_cells(target.estimator):
        if not np.isfinite(samples).any():
            raise InputError(f"{name} has only missing values")
    elif not np.isfinite(samples).all(axis=1).any():
        raise InputError(f"{name} has no row without a missing value")
    return samples


def made_up(target: Target, observed: tuple[str, ...]) -> Samples:
    """Make samples with a silence, a jump and missing values, the same under any NumPy."""
    random, model = np.random.RandomState(0), target.estimator.model
    parameters = target.shape[1] if model is None else len(model.parameters)
    count = max(_FEWEST_ROWS, _ROWS_A_PARAMETER * parameters)
    silent = slice(count * 3 // 8, count * 7 // 16)
    if model is None:
        regressor = random.uniform(-1, 1, (count, *target.shape))
        theta = random.uniform(0.5, 2, target.shape[1]) * np.ones((count, 1, 1))
        theta[count * 5 // 8 :, :, 0] += 1
        output = (regressor * theta).sum(axis=2) + _NOISE * random.normal(size=regressor.shape[:2])
        samples = np.concatenate([regressor.reshape(count, -1), output], axis=1)
        samples[silent] = 0
        samples = samples.round(_DECIMALS)
    else:
        options = _signals(model, target.dt, count, random)
        for samples in options:
            samples[silent] = samples[silent.start]
        samples = options[0]
        if model.takes_missing_cells:
            predicted = (_with_predicted_outputs(target, x, observed, random) for x in options)
            samples = next((x for x in predicted if np.isfinite(x).all()), samples)
    samples[count // 4, 0] = samples[count * 3 // 4, -1] = np.nan
    return samples


def _with_predicted_outputs(
    target: Target, signals: Samples, observed: tuple[str, ...], random: np.random.RandomState
) -> Samples:
    """Make the outputs obey the system: an observer that is given only inputs simulates it."""
    assert target.estimator.model is not None
    names, samples = target.estimator.model.signals, signals.copy()
    outputs = [index for index, name in enumerate(names) if name in observed]
    samples[:, outputs] = np.nan
    if len(outputs) == len(names):  # with no input, one reading starts the stream
        samples[0, 0] = signals[0, 0]
    predicted = tried(target, samples, np.float64).values[:, -len(observed) :]
    for index in outputs:
        column = predicted[:, observed.index(names[index])]
        with np.errstate(all="ignore"):
            size = max(column.std(), _NOISE * np.abs(column).max()) or 1.0
            unit = 10.0 ** (np.floor(np.log10(size)) - _DECIMALS)
            noisy = column + _NOISE * size * random.normal(size=len(column))
            samples[:, index] = np.char.mod("%.8g", (noisy / unit).round() * unit).astype(float)
    return samples


def _signals(
    model: AbstractModel, dt: float, count: int, random: np.random.RandomState
) -> list[Samples]:
    """Make sums of sinusoids in each range, first those for which the equation is defined.

    They need not obey the equation to exercise its code.
    """
    size = 4, 1, len(model.signals)
    turns, phases = random.uniform(2, 20, size), random.uniform(0, 1, size)
    waves = np.sin(2 * np.pi * (turns * np.arange(count)[:, None] / count + phases)).mean(axis=0)
    waves = np.clip(waves + _NOISE * random.normal(size=waves.shape), -1, 1)
    options = [(centre + reach * waves).round(_DECIMALS) for centre, reach in _RANGES]
    with jax.enable_x64(True):
        times, defined = jnp.arange(count) * dt, jax.vmap(model.is_defined)
        return sorted(options, key=lambda x: -int(defined(times, jnp.asarray(x)).sum()))

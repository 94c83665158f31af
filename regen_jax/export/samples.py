"""The samples on which an export is tried: the user's, or ones made up to suit the estimator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.model import AbstractModel
from ..drivers.sampled.measured import signal_columns
from ..records.columns import as_numbers
from .target import Target

Samples = Float[np.ndarray, "rows size"]

_FEWEST_ROWS, _ROWS_A_PARAMETER = 160, 8
_TIME_CONSTANTS, _LONGEST_HOLD = 20, 100
_NOISE = 0.02
# The centre and the reach of made-up signals. The first for which an equation is defined is taken.
_RANGES = ((0.0, 1.0), (0.5, 0.4), (2.0, 0.9), (-0.5, 0.4), (100.0, 50.0))


def self_test_length(target: Target) -> int:
    """The number of samples in a self-test: enough to identify θ, and few for a small board."""
    model = target.estimator.model
    count = target.shape[1] if model is None else len(model.parameters)
    return max(_FEWEST_ROWS, _ROWS_A_PARAMETER * count)


def self_test_hold(target: Target) -> int:
    """How often to give each sample, so that the test outlasts the transients of a slow filter."""
    model = target.estimator.model
    if model is None or model.bandwidth is None or not model.order:
        return 1
    span = float(model.bandwidth) * target.dt * self_test_length(target)
    return math.ceil(min(_TIME_CONSTANTS / span, _LONGEST_HOLD))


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
    if not np.isfinite(samples).all(axis=1).any():
        raise InputError(f"{name} has no row without a missing value")
    return samples


def made_up(target: Target, count: int) -> Samples:
    """Make samples with a silence, a jump and missing values, the same under any NumPy."""
    random, model = np.random.RandomState(0), target.estimator.model
    silent = slice(count * 3 // 8, count * 7 // 16)
    if model is None:
        regressor = random.uniform(-1, 1, (count, *target.shape))
        theta = random.uniform(0.5, 2, target.shape[1]) * np.ones((count, 1, 1))
        theta[count * 5 // 8 :, :, 0] += 1
        output = (regressor * theta).sum(axis=2) + _NOISE * random.normal(size=regressor.shape[:2])
        samples = np.concatenate([regressor.reshape(count, -1), output], axis=1)
        samples[silent] = 0
    else:
        samples = _signals(model, target.dt, count, random)
        samples[silent] = samples[silent.start]
    samples[count // 4, 0] = samples[count * 3 // 4, -1] = np.nan
    return samples.round(4)  # short to print


def _signals(model: AbstractModel, dt: float, count: int, random: np.random.RandomState) -> Samples:
    """Make sums of sinusoids. They need not obey the equation to exercise its code."""
    size = 4, 1, len(model.signals)
    turns, phases = random.uniform(2, 20, size), random.uniform(0, 1, size)
    waves = np.sin(2 * np.pi * (turns * np.arange(count)[:, None] / count + phases)).mean(axis=0)
    waves = np.clip(waves + _NOISE * random.normal(size=waves.shape), -1, 1)
    options = [centre + reach * waves for centre, reach in _RANGES]
    times = jnp.arange(count) * dt
    return max(options, key=lambda x: int(jax.vmap(model.is_defined)(times, jnp.asarray(x)).sum()))

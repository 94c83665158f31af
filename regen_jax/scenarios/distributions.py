"""The distributions that may stand for a number in a scenario's problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.errors import InputError
from ..core.numerics import Scalar

DISTRIBUTIONS = ("uniform", "log_uniform", "normal", "choice")


def checked_values(name: str, values: Any) -> list[float]:
    if not isinstance(values, list) or not all(
        type(value) in (int, float) and abs(value) < 1e300 for value in values
    ):
        raise InputError(f"{name} must be a list of finite numbers, not {values!r}")
    pair = len(values) == 2
    fits, form = {
        "uniform": (pair and values[0] <= values[1], "[low, high]"),
        "log_uniform": (pair and 0 < values[0] <= values[1], "[low, high], both above 0"),
        "normal": (pair and values[1] >= 0, "[mean, standard deviation]"),
        "choice": (bool(values), "a list of at least one number"),
    }[name]
    if not fits:
        raise InputError(f"{name} must be {form}, not {values!r}")
    return [float(value) for value in values]


def extremes(name: str, values: list[float]) -> tuple[float, float]:
    """The values at which a range is checked. A normal has no ends, so its mean stands in."""
    return (values[0], values[0]) if name == "normal" else (min(values), max(values))


def sample(name: str, values: list[float], key: PRNGKeyArray) -> Scalar:
    if name == "choice":
        return jax.random.choice(key, jnp.array(values))
    first, second = values
    if name == "normal":
        return first + second * jax.random.normal(key)
    if name == "uniform":
        return jax.random.uniform(key, minval=first, maxval=second)
    return jnp.exp(jax.random.uniform(key, minval=math.log(first), maxval=math.log(second)))

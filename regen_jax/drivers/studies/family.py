"""Families of problems: drawing each run's problem, and checking that the draws differ."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree, UInt32

from ...core.errors import InputError, warn
from ...core.estimator import AbstractEstimator
from ...core.limits import checked_count
from ...core.numerics import as_key, is_traced, traceable
from ...problem import Problem
from ...signals import BinaryNoise, GaussianNoise, UniformNoise
from ...signals.base import as_signal
from ...systems.plant import Plant
from ..dependence import dependence
from ..simulation.integration.plant_source import PlantSource
from ..simulation.integration.settings import Settings
from ..simulation.integration.source import Source
from ..simulation.integration.stepping import checked_problem, system_of
from ..simulation.integration.system import System
from .design import Designed, with_design

Family = Callable[..., Problem | Plant]
# A random key as plain numbers, which can be saved and sent between hosts.
KeyData = UInt32[Array | np.ndarray, " 2"]

_NOISE = GaussianNoise | UniformNoise
_RANDOM = _NOISE | BinaryNoise
_KEY_MISUSES: dict[str, str | None] = {}  # by the family's digest, since finding one takes a trace


def checked_family(family: Family, design: PyTree = None) -> Family:
    """Return the family as a function of the key alone, with its design filled in."""
    if not callable(family):
        hint = "; for one problem, use simulate" if isinstance(family, Problem | Plant) else ""
        raise InputError(
            f"family must be a function from a key to a Problem or a Plant, not "
            f"{type(family).__name__}{hint}"
        )
    # jit hashes the family, and an instance of an ordinary dataclass has no hash.
    return with_design(family if isinstance(family, Hashable) else family.__call__, design)


def key_data(key: Any) -> KeyData:
    """The two numbers of a random key, or of the key that a whole number seeds."""
    if type(key) is int:
        checked_count("key", key, 2**32 - 1, least=0)
        usual = jax.config.values["jax_default_prng_impl"] == "threefry2x32"
        if usual and not jax.config.values["jax_random_seed_offset"]:
            return np.array([0, key], np.uint32)  # JAX would compile a program to say so
    data = jax.random.key_data(as_key(key))
    if data.shape != (2,):
        raise InputError("key must come from JAX's default generator, threefry")
    return data if is_traced(data) else np.asarray(data)


def draw(family: Family, key: KeyData, index: Int[ArrayLike, ""]) -> Problem | Plant:
    """The problem of one run. It depends on the key and the index alone."""
    with traceable("a family"):
        problem = family(jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key)), index))
    return checked_problem(problem, "a family must return")


def drawn_system(
    estimator: AbstractEstimator,
    family: Family,
    key: KeyData,
    index: Int[Array, ""],
    settings: Settings,
) -> System:
    """The estimator joined to the problem of one run, ready to integrate."""
    return system_of(estimator, draw(family, key, index), settings)


def has_controller(family: Family, key: KeyData) -> bool:
    """Whether the family's problems are plants in closed loop."""
    return eqx.filter_eval_shape(
        lambda key: getattr(draw(family, key, 0), "controller", None) is not None, key
    )


def warn_of_unused_key(family: Family, cache_key: str) -> None:
    """Warn if the family's runs share their draws, as their agreement would pass for precision."""
    if cache_key not in _KEY_MISUSES:
        _KEY_MISUSES[cache_key] = _ignored_key(family) or _shared_key(family)
    if message := _KEY_MISUSES[cache_key]:
        warn(message)


def _shared_key(family: Family) -> str | None:
    """A warning if two random signals have one key. One signal that is used twice is fine."""

    def words(key: KeyData) -> list[UInt32[Array, "channels 2"]]:
        parts = jax.tree.leaves(draw(family, key, 0), is_leaf=lambda x: isinstance(x, _RANDOM))
        distinct = {id(part.words[0]): part.words for part in parts if isinstance(part, _RANDOM)}
        return [jnp.stack(pair, axis=-1).reshape(-1, 2) for pair in distinct.values()]

    key = np.zeros(2, np.uint32)
    if len(jax.eval_shape(words, key)) < 2:
        return None
    pairs = np.concatenate(jax.jit(words)(key))
    if len(np.unique(pairs, axis=0)) == len(pairs):
        return None
    return (
        "two of the family's random signals have the same key, so they move together: give each "
        "its own, from jax.random.split"
    )


def _ignored_key(family: Family) -> str | None:
    """A warning if the whole problem, or one of its noises, does not depend on the key."""

    def parts(key: KeyData) -> tuple[list[Array], list[Array]]:
        problem, t = draw(family, key, 0), jnp.zeros(())
        plant = isinstance(problem, Plant)
        noises = problem.noise, None if plant else problem.regressor_noise
        inside = jax.tree.leaves(noises, is_leaf=lambda node: isinstance(node, _NOISE))
        noise_keys = [part.words[0] for part in inside if isinstance(part, _NOISE)]
        # Whole arrays too, for a draw that enters in a way that the first instant does not show.
        first = PlantSource(problem).first_instant(t) if plant else Source(problem).at(t)
        everything = first, as_signal(problem.theta).at(t), eqx.filter(problem, eqx.is_array)
        return jax.tree.leaves(everything), noise_keys

    everything, noise_keys = dependence(parts, np.zeros(2, np.uint32))
    remedy = "draw from the key that it is given"
    if isinstance(family, Designed) and not noise_keys:
        return None  # a controller or an input is rightly designed on one plant with no noise
    if not any(everything):
        return f"the family ignores its key, so every run is the same problem: {remedy}"
    if not all(noise_keys):
        return f"the family's noise ignores its key, so every run has the same noise: {remedy}"
    return None

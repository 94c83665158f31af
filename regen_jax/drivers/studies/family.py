"""Families of problems: drawing each run's problem, and checking that the draws differ."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree, UInt32

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.knobs import takes
from ...core.limits import checked_count
from ...core.numerics import as_key, is_traced, traceable
from ...problem import Problem
from ...signals import BinaryNoise, GaussianNoise, UniformNoise
from ...systems.plant import Plant
from ..dependence import dependence
from ..simulation.integration.plant_source import PlantSource
from ..simulation.integration.source import Source
from ..simulation.integration.stepping import checked_problem
from .design import checked_design

Family = Callable[..., Problem | Plant]
# A random key as plain numbers, which can be saved and sent between hosts.
KeyData = UInt32[Array | np.ndarray, " 2"]

_NOISE = GaussianNoise | UniformNoise
_RANDOM = _NOISE | BinaryNoise


def checked_draws(family: Family, design: PyTree, key: Any) -> tuple[Family, PyTree, KeyData]:
    """Check a family, its design and its key, and return them as `draw` takes them."""
    if not callable(family):
        hint = "; for one problem, use simulate" if isinstance(family, Problem | Plant) else ""
        raise InputError(
            f"family must be a function from a key to a Problem or a Plant, not "
            f"{type(family).__name__}{hint}"
        )
    if not isinstance(family, Hashable):  # as an ordinary dataclass is not, though jit needs it
        family = family.__call__
    if design is None and not takes(family, 1) and takes(family, 2):
        raise InputError("this family takes a design beside its key: give design=")
    if design is not None and not takes(family, 2):
        raise InputError("with design=, the family must take two arguments: family(key, design)")
    return family, checked_design(design), key_data(key)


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


def draw(
    family: Family, design: PyTree, key: KeyData, index: Int[ArrayLike, ""]
) -> Problem | Plant:
    """Draw the problem of one run. Its randomness comes from the key and the index alone."""
    own_key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key)), index)
    return called(family, own_key, design)


def first_draw(family: Family, design: PyTree, key: Any) -> Problem | Plant:
    """Draw run 0's problem from a caller's arguments, for a look at its structure."""
    return draw(*checked_draws(family, design, key), 0)


def called(family: Family, key: PRNGKeyArray, design: PyTree = None) -> Problem | Plant:
    with traceable("a family"):
        problem = family(key) if design is None else family(key, design)
    return checked_problem(problem, "a family must return")


def key_misuse(estimator: AbstractEstimator, family: Family, design: PyTree) -> str | None:
    """A warning if the problem or one of its noises ignores the key, or two signals share one."""

    def parts(key: KeyData) -> tuple[list[Array], list[Array]]:
        problem, t = draw(family, design, key, 0), jnp.zeros(())
        plant = isinstance(problem, Plant)
        noises = problem.noise, None if plant else problem.regressor_noise
        inside = jax.tree.leaves(noises, is_leaf=lambda node: isinstance(node, _NOISE))
        noise_keys = [part.words[0] for part in inside if isinstance(part, _NOISE)]
        # Whole arrays too, for a draw that enters in a way that the first instant does not show.
        source = PlantSource.of(problem, estimator) if plant else Source(problem)
        first = source.first_instant(t) if isinstance(source, PlantSource) else source.at(t)
        everything = first, source.truth(t), eqx.filter(problem, eqx.is_array)
        return jax.tree.leaves(everything), noise_keys

    def words(key: KeyData) -> list[UInt32[Array, "channels 2"]]:
        """The keys of the random signals. One signal that is used twice counts once."""
        problem = draw(family, design, key, 0)
        inside = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, _RANDOM))
        distinct = {id(part.words[0]): part.words for part in inside if isinstance(part, _RANDOM)}
        return [jnp.stack(pair, axis=-1).reshape(-1, 2) for pair in distinct.values()]

    key, remedy = np.zeros(2, np.uint32), "draw from the key that it is given"
    everything, noise_keys = dependence(parts, key)
    # A controller or an input is rightly designed on one plant with no noise.
    if not any(everything) and (design is None or noise_keys):
        return f"the family ignores its key, so every run is the same problem: {remedy}"
    if not all(noise_keys):
        return f"the family's noise ignores its key, so every run has the same noise: {remedy}"
    if len(jax.eval_shape(words, key)) > 1:
        pairs = np.concatenate(jax.jit(words)(key))
        if len(np.unique(pairs, axis=0)) < len(pairs):
            return (
                "two of the family's random signals have the same key, so they move together: "
                "give each its own, from jax.random.split"
            )
    return None

"""A family of problems, and the draw that belongs to each run."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree, UInt32

from ...core.errors import InputError, warn
from ...core.numerics import traceable
from ...estimator import Estimator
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
from .keys import KeyData

Family = Callable[..., Problem | Plant]

_GENERATED = GaussianNoise | UniformNoise
_RANDOM = _GENERATED | BinaryNoise
_UNUSED_KEYS: dict[str, str | None] = {}


def checked_family(family: Family, design: PyTree = None) -> Family:
    """As a function of the key alone."""
    if not callable(family):
        hint = "; for one problem, use simulate" if isinstance(family, Problem | Plant) else ""
        raise InputError(
            f"family must be a function from a key to a Problem or a Plant, not "
            f"{type(family).__name__}{hint}"
        )
    # jit hashes the family, and an instance of an ordinary dataclass has no hash.
    return with_design(family if isinstance(family, Hashable) else family.__call__, design)


def draw(family: Family, key: KeyData, index: Int[ArrayLike, ""]) -> Problem | Plant:
    """The problem of one run. It depends on the key and the index alone."""
    with traceable("a family"):
        problem = family(jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key)), index))
    return checked_problem(problem, "a family must return")


def drawn_system(
    estimator: Estimator, family: Family, key: KeyData, index: Int[Array, ""], settings: Settings
) -> System:
    return system_of(estimator, draw(family, key, index), settings)


def has_controller(family: Family, key: KeyData) -> bool:
    def controller(key: KeyData) -> Any:
        return getattr(draw(family, key, 0), "controller", None) is not None

    return eqx.filter_eval_shape(controller, key)


def warn_of_unused_key(family: Family, cache_key: str) -> None:
    """Runs that share their draws agree closely, which would pass for a precise average.

    `cache_key` is the family's digest, under which the finding is kept.
    """
    if cache_key not in _UNUSED_KEYS:
        _UNUSED_KEYS[cache_key] = _key_finding(family)
    if finding := _UNUSED_KEYS[cache_key]:
        warn(finding)


def _key_finding(family: Family) -> str | None:
    if finding := _unused_key(family):
        return f"{finding}: draw from the key that it is given"
    if _shares_a_key(family):
        return (
            "two of the family's random signals have the same key, so they move together: give "
            "each its own, from jax.random.split"
        )
    return None


def _shares_a_key(family: Family) -> bool:
    """One signal that is used in two places is taken to be meant so."""

    def words(key: KeyData) -> list[UInt32[Array, "channels 2"]]:
        parts = jax.tree.leaves(draw(family, key, 0), is_leaf=lambda x: isinstance(x, _RANDOM))
        distinct = {id(part.words[0]): part.words for part in parts if isinstance(part, _RANDOM)}
        return [jnp.stack(pair, axis=-1).reshape(-1, 2) for pair in distinct.values()]

    key = np.zeros(2, np.uint32)
    if len(jax.eval_shape(words, key)) < 2:
        return False
    pairs = np.concatenate(jax.jit(words)(key))
    return len(np.unique(pairs, axis=0)) < len(pairs)


def _unused_key(family: Family) -> str | None:
    def parts(key: KeyData) -> tuple[list[Array], list[Array]]:
        problem, t = draw(family, key, 0), jnp.zeros(())
        plant = isinstance(problem, Plant)
        noises = problem.noise, None if plant else problem.regressor_noise
        inside = jax.tree.leaves(noises, is_leaf=lambda node: isinstance(node, _GENERATED))
        generated = [part.words[0] for part in inside if isinstance(part, _GENERATED)]
        # Whole arrays too, for a draw that enters in a way that the first instant does not show.
        first = PlantSource(problem).first_instant(t) if plant else Source(problem).at(t)
        everything = first, as_signal(problem.theta).at(t), eqx.filter(problem, eqx.is_array)
        return jax.tree.leaves(everything), generated

    everything, generated = dependence(parts, np.zeros(2, np.uint32))
    if not any(everything):
        same = "the family ignores its key, so every run is the same problem"
        # A controller or an input is rightly designed on one plant with no noise.
        return None if isinstance(family, Designed) and not generated else same
    if not all(generated):
        return "the family's noise ignores its key, so every run has the same noise"
    return None

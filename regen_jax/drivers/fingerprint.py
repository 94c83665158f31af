"""A digest of what a user's functions compute now.

JAX keeps a compiled program for as long as the function object lives, even if a global that it
reads has changed since. Passing the digest along makes that a new program, and not a stale result.
"""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..estimator import Estimator
from ..numerics import is_traced
from ..problem import Problem
from ..regression import Rows
from .family import Family, KeyData, draw
from .settings import Settings
from .system import System

# Families that have been traced twice with one result.
_REPEATABLE: set[str] = set()


def digest(*parts: PyTree) -> str:
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        if not eqx.is_array(leaf):
            total.update(re.sub(r" at 0x\w+", "", repr(leaf)).encode())
        elif not is_traced(leaf):
            keyed = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            total.update(np.asarray(jax.random.key_data(leaf) if keyed else leaf).tobytes())
    return total.hexdigest()


def traced_digest(function: Callable[..., Any], *args: PyTree) -> str:
    """Of the computation and of what it closes over, but not of its arguments' values."""
    closed = eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)[0]
    return digest(str(closed.jaxpr), closed.consts)


def _has_function(estimator: Estimator) -> bool:
    return estimator.timing().undeclared or estimator.law.nonlinearity is not None


def step_digest(estimator: Estimator, row: Rows) -> str:
    """Of a sampled step, if the estimator holds a plain function."""

    def probe(estimator: Estimator, row: Rows) -> PyTree:
        t, state = row.output[0], estimator.init(row.regressor, sampled=True)
        return estimator.step(t, t, state, row.regressor, row.output)

    return traced_digest(probe, estimator, row) if _has_function(estimator) else ""


def system_digest(
    estimator: Estimator,
    make_problem: Callable[[Any], Problem],
    argument: PyTree,
    settings: Settings,
    thorough: bool = False,
) -> str:
    """Tracing the estimator takes time, so unless `thorough` only one with a plain function is."""

    def probe(estimator: Estimator, argument: PyTree, t: jax.Array) -> PyTree:
        system = System.of(estimator, make_problem(argument), settings.dtype, settings.sampled)
        rows = system.source.at(t)
        found = rows, system.source.truth(t), system.timing().next_jump(t)
        if not (thorough or _has_function(estimator)):
            return found
        own = system.init(t).estimator
        if system.sampled:
            return found, system.estimator.step(t, t, own, rows.regressor, rows.output)
        return found, system.rate(t, own, rows)

    return traced_digest(probe, estimator, argument, jnp.zeros((), settings.dtype))


def family_digest(
    estimator: Estimator, family: Family, key: KeyData, settings: Settings, thorough: bool
) -> str:
    """With `thorough` it also covers the values of the knobs, the key and the settings."""
    index = jnp.zeros((), jnp.int32)
    if not thorough:  # as an argument, a family that is a module may change its arrays freely
        given = estimator, lambda x: draw(*x), (family, key, index), settings
        code = system_digest(*given)
        if code not in _REPEATABLE and code != system_digest(*given):
            raise InputError(
                "the family gives another problem each time that it is called with the same key, "
                "and every run would share one draw: use jax.random and the key, not numpy.random"
            )
        _REPEATABLE.add(code)
        return code
    code = system_digest(estimator, lambda x: draw(family, *x), (key, index), settings, thorough)
    described = str(jax.tree.structure((estimator, settings.solver)))
    return digest(code, described, estimator, key, settings)

"""Naming a program by what its user's code computes now.

JAX keeps a compiled program for as long as the function object lives, even if a global that it
reads has changed since. So each call traces everything that a driver would ask of the user's code,
and passes the digest along: a change then makes a new program, and not a stale result.
"""

import contextlib
import secrets
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..core.numerics import Scalar
from ..estimator import Estimator, Given, arguments
from .digest import Digest

_CALLBACKS: dict[Any, int] = {}


def digest(*parts: PyTree) -> str:
    """Of the values in some pytrees."""
    return str(Digest(jax.tree.leaves(parts)))


def traced_digest(function: Callable[..., Any], *args: PyTree, slopes: bool = False) -> Digest:
    """Of the computation and of what it closes over, but not of its arguments' values.

    With `slopes`, it covers the rules of functions that have their own derivatives.
    """
    closed, shapes, static = eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)
    found = Digest(closed, str(jax.tree.structure(shapes)), jax.tree.leaves(static))
    if slopes and found.custom_derivatives:

        def backwards(*given: PyTree) -> PyTree:
            values, pull = eqx.filter_vjp(
                lambda *x: eqx.filter(function(*x), eqx.is_inexact_array), *given
            )
            return pull(values)

        # What has no derivative has no rule to go stale, and is reported if one is really asked.
        with contextlib.suppress(Exception):
            found.add(eqx.filter_make_jaxpr(backwards)(*args)[0])
    return found


def cache_key_of(found: Digest) -> str:
    """A callback is known by its object, and what cannot be known is compiled afresh."""
    callbacks = [_CALLBACKS.setdefault(callback, len(_CALLBACKS)) for callback in found.callbacks]
    return f"{found} {callbacks}" if found.complete else secrets.token_hex()


def has_users_code(tree: PyTree) -> bool:
    """Tracing takes time, and what is made of the library's own classes alone cannot change."""

    def foreign(node: Any) -> bool:
        plain = node is None or type(node) in (tuple, list, int, float) or eqx.is_array(node)
        return not plain and package_of(node) != "regen_jax"

    return any(map(foreign, jax.tree.leaves(tree, is_leaf=foreign)))


def package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def estimator_probe(estimator: Estimator, t: Scalar, row: Given, sampled: bool) -> PyTree:
    given = arguments(row)
    state = estimator.init(given[0], sampled=sampled)
    if sampled:
        moved = estimator.step(t, t + 1, state, *given)
    else:
        moved = estimator.vector_field(t, state, *given), estimator.between_steps(t, state, *given)
    estimate, nonlinearity = estimator.output(t, state, *given), estimator.law.nonlinearity
    return state, moved, estimate, nonlinearity and nonlinearity(estimate.theta)


def step_digest(estimator: Estimator, row: Given, slopes: bool) -> str:
    """The key of a program that runs the estimator on samples."""

    def probe(estimator: Estimator, row: Given) -> PyTree:
        return estimator_probe(estimator, arguments(row)[0].ravel()[0], row, sampled=True)

    return cache_key_of(traced_digest(probe, estimator, row, slopes=slopes))

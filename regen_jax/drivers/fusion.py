"""Keeping XLA's CPU compiler from computing a Runge–Kutta stage once for every state.

It gives each result of a loop body its own kernel, and copies into that kernel all the cheap
arithmetic that leads to it. A conditional is the one barrier that every supported version honours.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Bool, PyTree

from ..numerics import Tree
from ..runge_kutta import Barrier


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def conditional_barrier(always: Bool[Array, ""]) -> Barrier:
    """`always` must be True, in a way that the compiler cannot see, and the same for all runs."""

    def barrier(compute: Callable[[], Tree]) -> Tree:
        closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
        results = jax.lax.cond(
            always,
            core.jaxpr_as_fun(closed),
            lambda: [jnp.zeros(aval.shape, aval.dtype) for aval in jax.tree.leaves(shapes)],
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return barrier


def depends_on(function: Callable[[Any], PyTree], argument: PyTree) -> bool:
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.isdisjoint(map(id, jaxpr.outvars))

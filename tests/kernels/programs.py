"""Running a step in a batched loop, and looking at the program that it becomes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from regen_jax.kernels import batched
from regen_jax.kernels.runs import NativeRuns

STARTS = np.random.default_rng(0).normal(size=(5, 3))


def looped(step):
    return lambda start: jax.lax.scan(lambda state, _: (step(state), None), start, length=3)[0]


def shared(x):
    y = jnp.sin(x)
    return y * y[::-1] + y.sum()


def equations(jaxpr, *names):
    """Those with any of these names, or else all, at any depth."""
    for equation in jaxpr.eqns:
        if not names or equation.primitive.name in names:
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, *names)


def in_c(run, real="float64"):
    """As `jax.vmap(run)`, by the C loop."""

    def all_runs(starts):
        traced, shapes = jax.make_jaxpr(run, return_shape=True)(
            jax.tree.map(lambda x: x[0], starts)
        )
        own = jax.tree.leaves(starts)
        found = NativeRuns(traced, real, len(own))([], own, len(own[0]), threads=2)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return all_runs


def program(run, starts=STARTS):
    return jax.make_jaxpr(batched(run))(starts)


def assert_close(found, expected, roundings=0):
    """With no roundings allowed, zeros must have the same sign too."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        a, b = np.asarray(a), np.asarray(b)
        if roundings and jnp.issubdtype(b.dtype, jnp.inexact):
            scale = np.abs(b[np.isfinite(b)]).max(initial=1)
            np.testing.assert_allclose(a, b, 0, roundings * float(jnp.finfo(b.dtype).eps) * scale)
            continue
        np.testing.assert_array_equal(a, b)
        if b.dtype.kind == "f":
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]))


def assert_like_vmap(run, starts=STARTS, roundings=0):
    assert_close(jax.jit(batched(run))(starts), jax.jit(jax.vmap(run))(starts), roundings)


def assert_c_is_like_vmap(run, starts=STARTS, roundings=0, real="float64"):
    assert_close(in_c(run, real)(starts), jax.jit(jax.vmap(run))(starts), roundings)

"""Running a step in a batched loop, and looking at the program that it becomes."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import regen_jax as rj
from regen_jax.drivers.studies import devices
from regen_jax.kernels import batched

STARTS = np.random.default_rng(0).normal(size=(5, 3))


def looped(step):
    return lambda start: jax.lax.scan(lambda state, _: (step(state), None), start, length=3)[0]


def shared(x):
    """A step with a costly value that has several users, which is worth storing."""
    y = jnp.sin(x)
    return y * y[::-1] + y.sum()


def equations(jaxpr, *names):
    """Those with any of these names, or else all, at any depth."""
    for equation in jaxpr.eqns:
        if not names or equation.primitive.name in names:
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, *names)


def counts(jaxpr):
    return collections.Counter(equation.primitive.name for equation in equations(jaxpr))


def batched_for_few(run):
    """As in a small job. With the fixture `_short_loops_count`, any loop is the hot one."""
    return batched(run, runs=1)


def program(run, starts=STARTS):
    return jax.make_jaxpr(batched(run))(starts)


def assert_close(found, expected, roundings=0):
    """With no roundings allowed, zeros must have the same sign too."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype, a.weak_type) == (b.shape, b.dtype, b.weak_type)
        a, b = np.asarray(a), np.asarray(b)
        if roundings and jnp.issubdtype(b.dtype, jnp.inexact):
            scale = np.abs(b[np.isfinite(b)]).max(initial=1)
            np.testing.assert_allclose(a, b, 0, roundings * float(jnp.finfo(b.dtype).eps) * scale)
            continue
        np.testing.assert_array_equal(a, b)
        if b.dtype.kind == "f":
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]))


def assert_like_vmap(run, starts=STARTS, roundings=0):
    assert_like_vmap_in(batched, run, starts, roundings)


def assert_like_vmap_in(how, run, starts=STARTS, roundings=0):
    assert_close(jax.jit(how(run))(starts), jax.jit(jax.vmap(run))(starts), roundings)


def record_programs(monkeypatch):
    """Gives a list that grows by the jaxpr of each batch that a study traces, as if large."""
    programs = []

    def recording(one_run, *size):
        def block(lanes):
            closed, shapes = jax.make_jaxpr(batched(one_run), return_shape=True)(lanes)
            programs.append(closed)
            return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)(lanes))

        return block

    monkeypatch.setattr(devices, "batched", recording)
    return programs


def small_study(family):
    return rj.monte_carlo(rj.preset("paper"), family, runs=7, key=0, t1=0.1, dt=0.002, devices=1)

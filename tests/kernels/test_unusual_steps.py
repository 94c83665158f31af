"""What the C loop does not understand, it leaves to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import batching as rules

import regen_jax as rj
from tests.compilers import needs_c
from tests.kernels.programs import (
    STARTS,
    assert_c_is_like_vmap,
    assert_like_vmap,
    in_c,
    looped,
    shared,
)

pytestmark = [pytest.mark.cpu, needs_c]

bitcast = jax.lax.bitcast_convert_type


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))

silent = core.Primitive("silent")
silent.multiple_results = True
silent.def_abstract_eval(lambda x: [])
rules.primitive_batchers[silent] = lambda args, axes: ([], [])


def on_host(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")


def with_reference(x):
    total = jax.new_ref(x)
    total[...] += shared(x)
    total[...] += shared(x)
    return total[...] / 4


STEPS = {
    "narrowing bitcast": lambda x: x + bitcast(x, jnp.uint8)[:, -1],
    "bitcast of a pair": lambda x: x.at[:2].add(bitcast(x[:2], jnp.uint32)[:, 1] >> 20),
    "widening bitcast": lambda x: bitcast(bitcast(x, jnp.uint32)[::-1], x.dtype),
    "no results": lambda x: [silent.bind(x), shared(x)][1],
    "no elements": lambda x: jnp.concatenate([jnp.sin(x[:0]), shared(x)]) + jnp.cos(x[:0]).sum(),
    "padded scalar": lambda x: x + jax.lax.pad(x[0], 0.0, []),
    "complex": lambda x: abs(shared(x * (1 + 0.1j)) / 9) + (x * 1j).sum().imag,
    "custom_vjp": lambda x: shared(clipped_gradient(x)),
    "pure callback": lambda x: on_host(x) + shared(x),
    "token": lambda x: [jax.lax.create_token(), shared(x)][1],
    "reference": with_reference,
    "large constant": jax.jit(lambda x: (x[:, None] * np.linspace(0, 1, 99)).mean(axis=1)),
}


LEFT_TO_XLA = {"complex", "pure callback", "reference"}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_translated_rightly_or_refused(name):
    if name not in LEFT_TO_XLA:
        return assert_c_is_like_vmap(looped(STEPS[name]), roundings=50)
    with pytest.raises(rj.InputError, match="cannot translate"):
        in_c(looped(STEPS[name]))(STARTS)
    assert_like_vmap(looped(STEPS[name]), roundings=50)


def test_a_custom_vjp_keeps_its_rule():
    run = looped(STEPS["custom_vjp"])
    assert_c_is_like_vmap(jax.grad(lambda x: run(x).sum()), roundings=50)


def test_a_sum_of_negative_zeros_is_positive():
    def run(x):
        return jax.lax.scan(lambda _, y: (_, y.sum()), 0, x)

    assert_c_is_like_vmap(run, -np.zeros((5, 2, 3)))


def test_an_effect_is_refused_and_not_dropped():
    def step(x):
        jax.debug.print("{}", x)
        return x

    with pytest.raises(rj.InputError, match="calls back into Python"):
        in_c(looped(step))(STARTS)

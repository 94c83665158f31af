"""Random steps, by the C loop and by plain vmap."""

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.compilers import needs_c
from tests.kernels.programs import assert_close, in_c
from tests.kernels.random_steps import (
    DIFFERENTIABLE,
    KINDS,
    OPERATIONS,
    SMOOTH,
    Instruction,
    Step,
    every_derivative,
    steps,
    weighted_sum,
)

pytestmark = [pytest.mark.cpu, needs_c]

# Shrinking would compile hundreds of programs, and a step is short enough to read.
QUICK = settings(
    max_examples=3, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow]
)
ROUNDINGS = 200


def path(step, start):
    return jax.lax.scan(lambda state, _: step(state), start, length=3)


def check_values(step, starts, dtype="float64"):
    def run(start):
        return path(step, start)

    both = in_c(run, dtype)(starts), jax.jit(jax.vmap(run))(starts)
    for found, expected in zip(*both, strict=True):
        for kind in KINDS:
            assert_close(found[kind], expected[kind], ROUNDINGS if kind == SMOOTH else 0)


def check_gradients(step, starts, dtype="float64"):
    def loss(smooth, start):
        final, made = path(step, start | {SMOOTH: smooth})
        return weighted_sum([*(x * x for x in final[SMOOTH]), *made[SMOOTH]])

    def run(start):
        return jax.value_and_grad(loss)(start[SMOOTH], start)

    expected = jax.jit(jax.vmap(run))(starts)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(expected))
    assert_close(in_c(run, dtype)(starts), expected, ROUNDINGS)


def test_every_operation_once():
    step = Step(2, tuple(Instruction(name, (at, at + 1, 0)) for at, name in enumerate(OPERATIONS)))
    check_values(step, step.starts(5, "float64", 0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@QUICK
@given(step=steps(), lanes=st.sampled_from([19, 1]), seed=st.integers(0, 99))
def test_values(dtype, step, lanes, seed):
    check_values(step, step.starts(lanes, dtype, seed), dtype)


@pytest.mark.slow
def test_the_gradient_of_every_operation():
    step = every_derivative(3)
    check_gradients(step, step.starts(5, "float64", 0))


@pytest.mark.slow
@settings(QUICK, max_examples=4)
@given(st.sampled_from(["float64", "float32"]), steps(DIFFERENTIABLE, length=6), st.integers(0, 99))
def test_gradients(dtype, step, seed):
    with jax.enable_x64(dtype == "float64"):
        check_gradients(step, step.starts(5, dtype, seed), dtype)

"""Random steps, rewritten and not."""

import jax
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from regen_jax.kernels import batched
from tests.kernels.programs import assert_close, batched_for_few
from tests.kernels.random_steps import KINDS, OPERATIONS, SMOOTH, Instruction, Step, steps

# Shrinking would compile hundreds of programs, and a step is short enough to read.
QUICK = settings(
    max_examples=3, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow]
)
# A body that still holds a custom_vjp is not rewritten. Differentiation removes it.
REWRITTEN = tuple(name for name in OPERATIONS if name != "own vjp")
DIFFERENTIABLE = tuple(name for name, (kind, _, _) in OPERATIONS.items() if kind == SMOOTH)
ROUNDINGS = 200
WAYS = jax.vmap, batched, batched_for_few


def path(step, start):
    return jax.lax.scan(lambda state, _: step(state), start, length=3)


def check_values(step, starts):
    plain, *rewritten = (jax.jit(how(lambda start: path(step, start)))(starts) for how in WAYS)
    for results in rewritten:
        for found, expected in zip(results, plain, strict=True):
            for kind in KINDS:
                assert_close(found[kind], expected[kind], ROUNDINGS if kind == SMOOTH else 0)


def check_gradients(step, starts):
    def loss(smooth, start):
        final, made = path(step, start | {SMOOTH: smooth})
        return sum((x * x).mean() for x in final[SMOOTH]) + sum(x.mean() for x in made[SMOOTH])

    def run(start):
        return jax.value_and_grad(loss)(start[SMOOTH], start)

    expected, *rewritten = (jax.jit(how(run))(starts) for how in WAYS)
    for found in rewritten:
        assert_close(found, expected, ROUNDINGS)


def test_every_operation_once():
    step = Step(2, tuple(Instruction(name, (at, at + 1, 0)) for at, name in enumerate(REWRITTEN)))
    check_values(step, step.starts(5, "float64", 0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@QUICK
@given(step=steps(REWRITTEN), lanes=st.sampled_from([5, 1]), seed=st.integers(0, 99))
def test_values(dtype, step, lanes, seed):
    check_values(step, step.starts(lanes, dtype, seed))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@settings(QUICK, max_examples=3)
@given(step=steps(DIFFERENTIABLE, length=6), seed=st.integers(0, 99))
def test_gradients(dtype, step, seed):
    with jax.enable_x64(dtype == "float64"):
        check_gradients(step, step.starts(5, dtype, seed))

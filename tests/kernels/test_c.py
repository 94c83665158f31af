"""Jaxprs translated to C, compiled, and compared with JAX."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from jax import lax

import regen_jax as rj
from regen_jax.kernels.c import C_TYPES, Memory, translated
from tests.compilers import built, needs_c, run
from tests.kernels.programs import assert_close
from tests.kernels.random_steps import IN_C, KINDS, SMOOTH, Instruction, Step, steps
from tests.kernels.user_code import what_a_user_might_write

pytestmark = needs_c
ROUNDINGS = 200
# All in loops, a mixture, and all written out.
UNROLLED = (1, 3, 32)
MAIN = """
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
{arrays}
static void step(void)
{{
{body}
}}
int main(void)
{{
    while ({reads}) {{
        for (int turn = 0; turn < {turns}; ++turn) step();
        {writes}
    }}
    return 0;
}}
"""


def in_c(function, batch, unrolled, turns=None, compensated=False):
    """`vmap(function)`. With `turns`, its first results replace its arguments so many times."""
    one = jax.tree.map(lambda x: x[0], batch)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    given, made = jax.tree.leaves(one), jax.tree.leaves(shapes)
    inputs = [Memory(x.dtype.name, x.size, f"in{i}") for i, x in enumerate(given)]
    outputs = [Memory(x.dtype.name, x.size, f"out{i}") for i, x in enumerate(made)]
    if turns:
        outputs[: len(inputs)] = inputs
    body = translated(traced, inputs, outputs, unrolled=unrolled, summed=outputs * compensated)
    arrays = dict.fromkeys([*inputs, *outputs, *filter(None, [body.remainders])])
    text = MAIN.format(
        arrays="\n".join(f"{C_TYPES[x.kind]} {x.name}[{x.size + 1}];" for x in arrays),
        body="\n".join(body.lines),
        reads=" && ".join(f"fread({x.name}, sizeof *{x.name}, {x.size}, stdin)" for x in inputs),
        writes="".join(f"fwrite({x.name}, sizeof *{x.name}, {x.size}, stdout);" for x in outputs),
        turns=turns or 1,
    )
    lanes = list(zip(*jax.tree.leaves(batch), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder) / "step.c").write_text(text)
        printed = run(built(source), given=b"".join(x.tobytes() for lane in lanes for x in lane))
    found = np.frombuffer(printed, [(f"f{i}", x.dtype, x.shape) for i, x in enumerate(made)])
    leaves = [jnp.asarray(found[name]) for name in found.dtype.names]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def strongly_typed(tree):
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), tree)


def check_step(step, starts, sizes=UNROLLED):
    """Twice over and in place, as an estimator's state is."""

    def path(start):
        return jax.tree.map(
            lambda x: x[-1], lax.scan(lambda s, _: (step(s)[0], step(s)), start, length=2)[1]
        )

    expected = strongly_typed(jax.jit(jax.vmap(path))(starts))
    for unrolled in sizes:
        for found, wanted in zip(in_c(step, starts, unrolled, turns=2), expected, strict=True):
            for kind in KINDS:
                assert_close(found[kind], wanted[kind], ROUNDINGS if kind == SMOOTH else 0)


def test_every_operation_of_the_random_steps():
    step = Step(2, tuple(Instruction(name, (at, at + 1, 0)) for at, name in enumerate(IN_C)))
    check_step(step, step.starts(20, "float64", 0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@settings(max_examples=4, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow])
@given(step=steps(IN_C), unrolled=st.sampled_from(UNROLLED), seed=st.integers(0, 99))
def test_random_steps(dtype, step, unrolled, seed):
    check_step(step, step.starts(20, dtype, seed), [unrolled])


@pytest.mark.parametrize("unrolled", [1, 32])
def test_an_array_can_be_viewed_as_a_dtype_of_another_width(unrolled):
    def views(x):
        narrow = x.astype("float32")
        return x.view("uint8"), x.view("int32"), x.byteswap().view("int64"), narrow.view("float64")

    batch = np.random.default_rng(0).normal(size=(3, 2))
    assert_close(in_c(views, batch, unrolled), jax.vmap(views)(batch))


def test_an_operation_with_no_rule_is_refused():
    with pytest.raises(rj.InputError, match=r"`population_count` to C, at .*test_c.py"):
        in_c(lambda x: lax.population_count(x), np.ones(1, int), 32)


def edges_of_integers(pair):
    a, b = pair
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.ge, *shifts
    unary = lax.neg, jnp.abs, lax.sign, lax.bitwise_not, lambda x: x**3, lambda x: x < 0
    casts = [a.astype(kind) for kind in ("bool", "int8", "uint64", "float32")]
    return [f(a, b) for f in binary] + [f(a) for f in unary] + casts


def edges_of_floats(pair):
    a, b = pair
    binary = lax.max, lax.min, lax.lt, lax.le, lax.eq, lax.ne, lax.gt, lax.ge, lax.rem
    unary = lax.sign, lax.round, jnp.round, lax.floor, lax.is_finite, lambda x: x > 0
    casts = [a.astype(kind) for kind in ("bool", "uint8", "int32", "int64", "uint64")]
    both = jnp.stack(pair)
    others = [both.argmax(), both.argmin(), a == 0, a <= 0, jnp.isnan(a)]
    return [f(a, b) + 0 for f in binary] + [f(a) for f in unary] + casts + others


def test_what_c_leaves_undefined_is_as_in_jax():
    def values(kind):
        if kind.startswith("float"):
            return [0, 0.5, -1.5, 2.5, 255.9, 2.0**31, -(2.0**63), 1e30, np.inf, -np.inf, np.nan]
        info = np.iinfo(kind)
        return [
            info.min,
            info.max,
            0,
            1,
            7,
            info.bits,
            -1 if info.min else 2,
            -7 if info.min else 9,
        ]

    def pairs(kind):
        own = np.resize(np.array(values(kind), kind), 11)
        return np.repeat(own, 11), np.tile(own, 11)

    def function(given):
        rules = {"f": edges_of_floats}
        return {kind: rules.get(kind[0], edges_of_integers)(pair) for kind, pair in given.items()}

    batch = {
        k: pairs(k) for k in ("int8", "uint16", "int32", "uint32", "int64", "float32", "float64")
    }
    expected = jax.jit(jax.vmap(function))(batch)
    jax.tree.map(np.testing.assert_array_equal, in_c(function, batch, 32), expected)


def test_a_subnormal_number_compares_as_zero():
    def function(x):
        return [x == 0, x != 0, x > 0, x < 0, x <= 0, x >= 0, x <= x * x, x * x < x, x.astype(bool)]

    tiny = np.finfo(np.float32).smallest_normal
    batch = np.array([tiny / 4, -tiny / 4, tiny, -tiny, 0], np.float32)
    expected = np.array(function(np.where(np.abs(batch) < tiny, 0, batch)))
    np.testing.assert_array_equal(in_c(function, batch, 32), expected)


@pytest.mark.slow
def test_what_a_user_might_write():
    random = np.random.default_rng(0)
    batch = (
        random.normal(size=(9, 4, 4)),
        random.normal(size=(9, 4)),
        random.integers(-6, 7, (9, 3)),
    )
    expected = strongly_typed(jax.jit(lambda x: lax.map(what_a_user_might_write, x))(batch))
    for unrolled in UNROLLED:
        assert_close(in_c(what_a_user_might_write, batch, unrolled), expected, 10 * ROUNDINGS)


@pytest.mark.parametrize("unrolled", UNROLLED)
def test_a_branch_may_overwrite_what_is_read_later(unrolled):
    def step(state):
        x, y, z = state
        new = lax.cond(x[0] > 0, lambda: (y, x, z + x), lambda: (x, y, z))
        return (*new, x + y + z)

    batch = tuple(np.random.default_rng(0).normal(size=(3, 8, 2)))
    assert_close(in_c(step, batch, unrolled, turns=1), jax.vmap(step)(batch))


@pytest.mark.parametrize("unrolled", [1, 32])
def test_compensated_sums_keep_small_terms_and_survive_a_restart(unrolled):
    term, turns, restart = np.float32(1e-4), 100_000, 60_000

    def step(state):
        count, total, restarted = state
        return count + 1, total + term, jnp.where(count == restart, 0, restarted + term)

    start = np.zeros(1, np.int32), *np.full((2, 1, 3), 1e4, np.float32)
    _, plain, _ = in_c(step, start, unrolled, turns)
    _, total, restarted = in_c(step, start, unrolled, turns, compensated=True)
    np.testing.assert_array_equal(plain, 1e4)
    np.testing.assert_allclose(total, 1e4 + turns * float(term), rtol=1e-7)
    np.testing.assert_allclose(restarted, (turns - restart - 1) * float(term), rtol=2e-7)

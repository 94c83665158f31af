"""A step as machine code, with vectors and without, and in JAX's blocks, against a plain scan."""

import os
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from regen_jax.kernels import streams
from regen_jax.kernels.streams import compiler, jitted, native
from tests.compilers import CC, needs_c
from tests.kernels.programs import assert_close
from tests.kernels.random_steps import (
    IN_C,
    KINDS,
    SMOOTH,
    Instruction,
    Step,
    every_derivative,
    steps,
    weighted_sum,
)
from tests.kernels.user_code import what_a_user_might_write

RANDOM = np.random.default_rng(0)


def traced(function, state, row):
    """`function(state, row)` gives the next state, and the row's outputs."""
    return streams.traced(lambda _, *given: function(*given), lambda *_: 0.0, (), state, row)


def mapped(function, batch, dtype="float64"):
    """The function of each of a batch of states, by a native stream. Each is a row's output."""
    one, time = jax.tree.map(lambda x: x[0], batch), np.zeros((), dtype)
    stream = native.NativeStream(traced(function, one, time))
    results = [
        stream.run([], jax.tree.leaves(jax.tree.map(lambda x, k=k: x[k], batch)), [np.zeros(2)])
        for k in range(len(jax.tree.leaves(batch)[0]))
    ]
    shapes = jax.eval_shape(function, one, time)
    leaves = zip(*([*state, *(x[-1] for x in shown)] for state, shown, _ in results), strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), list(map(jnp.stack, leaves)))


def check_step(step, starts, dtype):
    """Twice over and in place, as an estimator's state is."""
    expected = jax.jit(jax.vmap(lambda start: step(step(start)[0])))(starts)
    expected = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), expected)
    found = mapped(lambda state, _: step(state), starts, dtype)
    for ours, theirs in zip(found, expected, strict=True):
        for kind in KINDS:
            assert_close(ours[kind], theirs[kind], 200 if kind == SMOOTH else 0)


@needs_c
@pytest.mark.slow(but=["5-float64"])
@pytest.mark.parametrize(("size", "dtype"), [(5, "float64"), (8, "float32"), (9, "float64")])
def test_every_operation_of_the_random_steps(size, dtype):
    names = enumerate(IN_C)
    step = Step(size, tuple(Instruction(name, (at, at + 1, 0)) for at, name in names))
    check_step(step, step.starts(12, dtype, 0), dtype)


@needs_c
@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow])
@given(steps(IN_C), st.integers(3, 9), st.sampled_from(["float64", "float32"]), st.integers(0, 99))
def test_random_steps(step, size, dtype, seed):
    step = Step(size, step.instructions)
    check_step(step, step.starts(12, dtype, seed), dtype)


@needs_c
@pytest.mark.slow
def test_the_gradient_of_every_operation():
    step = every_derivative(3)

    def gradient(state):
        def loss(smooth):
            return weighted_sum(step(state | {SMOOTH: smooth})[1][SMOOTH])

        return jax.grad(loss)(state[SMOOTH])

    starts = step.starts(12, "float64", 0)
    found = mapped(lambda state, _: (state, gradient(state)), starts)[1]
    assert_close(found, jax.jit(jax.vmap(gradient))(starts), 200)


@needs_c
@pytest.mark.slow
def test_what_a_user_might_write():
    batch = (
        RANDOM.normal(size=(9, 4, 4)),
        RANDOM.normal(size=(9, 4)),
        RANDOM.integers(-6, 7, (9, 3)),
    )
    expected = jax.jit(lambda x: jax.lax.map(what_a_user_might_write, x))(batch)
    found = mapped(lambda state, _: (state, what_a_user_might_write(state)), batch)[1]
    assert_close(found, jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), expected), 2000)


@needs_c
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_logarithms_and_roots_are_right_to_the_last_digits(dtype):
    info = np.finfo(dtype)
    edges = [0, -0.0, -1, 1, np.inf, -np.inf, np.nan, info.max, info.smallest_normal, 0.5**0.5]
    spread = np.exp(RANDOM.uniform(-1, 1, 20_000) * np.log(info.max) * 0.98)
    near = 1 + RANDOM.uniform(-0.5, 0.5, 19_990) * 10 ** RANDOM.uniform(-7, 0, 19_990)
    x = np.concatenate([edges, spread, near]).astype(dtype).reshape(-1, 8)
    step = traced(lambda _, row: ((), (jnp.log(row), jnp.sqrt(row), jnp.log1p(row))), (), x[0])
    _, found, _ = native.NativeStream(step).run([], [], [x])
    with np.errstate(all="ignore"):
        for ours, function in zip(found, (np.log, np.sqrt, np.log1p), strict=True):
            np.testing.assert_allclose(ours, function(x.astype(np.longdouble)), 2 * info.eps)


def running_sum(state, row):
    total = state["total"] + row
    return {"total": total, "rows": state["rows"] + 1}, (total.sum(), total > 0)


START = {"total": np.zeros((2, 5)), "rows": np.zeros((), np.int32)}


@pytest.fixture(params=["vectors", "scalars", "jax"])
def summing(request, monkeypatch):
    monkeypatch.setattr(native, "_ROWS_A_CALL", 7)
    monkeypatch.setattr(jitted, "_BLOCK", 70)
    step = streams.traced(
        lambda scale, state, row: running_sum(state, scale * row),
        lambda scale, state: state["total"][0] / scale,
        np.ones(()),
        START,
        START["total"],
    )
    if request.param == "jax":
        return jitted.JittedStream(step)
    if needs_c.args[0]:
        pytest.skip(needs_c.kwargs["reason"])
    if request.param == "scalars":
        monkeypatch.setattr(compiler.Compiler, "has_vectors", False)
    return native.NativeStream(step)


@pytest.mark.parametrize("count", [1, 7, 30])
def test_any_number_of_rows(summing, count):
    rows = RANDOM.normal(size=(5, 2, count)).T  # not contiguous
    totals = np.cumsum(3 * rows, axis=0)
    state, (sums, signs), summary = summing.run([np.array(3.0)], jax.tree.leaves(START), [rows])
    assert state[0] == count
    np.testing.assert_allclose(state[1], totals[-1], atol=1e-12)
    np.testing.assert_allclose(sums, totals.sum(axis=(1, 2)), atol=1e-12)
    np.testing.assert_array_equal(signs, totals > 0)
    np.testing.assert_allclose(summary, totals[-1, 0] / 3, atol=1e-12)


def test_a_held_state_can_take_back_a_row(summing):
    held = summing.held([np.array(2.0)], jax.tree.leaves(START))
    for value, kept in [(1.0, True), (100.0, False), (3.0, True)]:
        held.inputs[0][:] = value
        held.advance()
        if not kept:
            held.undo()
    assert (held.state()[0], held.outputs[0], held.summary[0]) == (2, 80, 4)


@needs_c
def test_the_process_keeps_its_subnormal_numbers():
    step = traced(running_sum, START, START["total"])
    native.NativeStream(step).run([], jax.tree.leaves(START), [np.ones((3, 2, 5))])
    assert np.float64(sys.float_info.min) / 4 > 0


@pytest.mark.parametrize("command", ["no-such-compiler", "false", "'", "cc -ffast-math"])
def test_jax_stands_in_for_a_compiler_that_is_missing_or_unfit(command, monkeypatch, caplog):
    monkeypatch.setenv("CC", command)
    stream = streams.compiled(traced(running_sum, START, START["total"]))
    assert isinstance(stream, jitted.JittedStream)
    caplog.clear()


@needs_c
@pytest.mark.parametrize("launcher", ["env", "nice -n 1", "ccache"])
def test_the_compiler_may_have_a_launcher(launcher, monkeypatch, tmp_path):
    if not shutil.which(launcher.split()[0]):
        pytest.skip(f"there is no {launcher}")
    monkeypatch.setenv("CCACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", f"{launcher} {CC} -DANSWER=42")
    library = compiler.loaded("int answer(void) { return ANSWER; }", compiler.find_compiler())
    assert library.answer() == 42


@pytest.mark.parametrize("name", ["gcc", "clang"])
@pytest.mark.parametrize(
    "flags",
    [
        "-funsafe-math-optimizations",
        "-Ofast -fno-finite-math-only",
        "-Ofast -fno-fast-math",  # which still flushes the process's subnormal numbers
        "-fassociative-math -fno-signed-zeros",
        "-freciprocal-math",
        "-ffinite-math-only",
    ],
)
def test_unsafe_floating_point_is_caught(name, flags, monkeypatch):
    if not shutil.which(name):
        pytest.skip(f"there is no {name}")
    if "-fno-fast-math" in flags and "crtfastmath" not in plan_of(name, flags):
        pytest.skip("this compiler makes it safe")
    monkeypatch.setenv("CC", f"{name} -O3")
    assert "-O3" in compiler.find_compiler().command
    monkeypatch.setenv("CC", f"{name} {flags}")
    with pytest.raises(compiler.CannotCompile, match="unsafe floating point"):
        compiler.find_compiler()


def plan_of(name, flags):
    return compiler._run([name, *flags.split(), "-###", "-shared", "-xc", "-"], "").stderr


def test_jax_stands_in_for_what_c_cannot_do(caplog):
    def with_callback(state, row):
        return state, jax.pure_callback(np.negative, jax.ShapeDtypeStruct((), float), row)

    stream = streams.compiled(traced(with_callback, (), np.zeros(())))
    np.testing.assert_array_equal(stream.run([], [], [np.arange(3.0)])[1][0], [0, -1, -2])
    caplog.clear()


@needs_c
def test_arrays_may_be_larger_than_the_stack():
    start = RANDOM.normal(size=(3, 500_000))
    step = traced(lambda x, row: (x[::-1] + row - x.sum(axis=0), ()), start, np.zeros(()))
    (found,), _, _ = native.NativeStream(step).run([], [start], [np.ones(1)])
    np.testing.assert_allclose(found, start[::-1] + 1 - start.sum(axis=0), atol=1e-14)


@needs_c
def test_a_library_is_kept_and_a_damaged_one_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_cache_entry", lambda *_: tmp_path / "native" / "entry")
    entry, found, built = tmp_path / "native" / "entry", compiler.find_compiler(), []
    monkeypatch.setattr(compiler, "_run", lambda *x, run=compiler._run: built.append(run(*x)))

    def answer():
        return compiler.loaded.__wrapped__("int answer(void) { return 42; }", found).answer()

    assert (answer(), answer(), len(built)) == (42, 42, 1)
    os.truncate(entry, entry.stat().st_size // 2)
    assert (answer(), answer(), len(built)) == (42, 42, 2)


@needs_c
@pytest.mark.parametrize("reach", ["file", "group's file", "folder", "owner"])
def test_a_library_within_another_users_reach_is_not_loaded(reach, tmp_path, monkeypatch):
    entry, found = tmp_path / "native" / "entry", compiler.find_compiler()
    monkeypatch.setattr(compiler, "_cache_entry", lambda *_: entry)

    def answer(number):
        source = f"int answer(void) {{ return {number}; }}"
        return compiler.loaded.__wrapped__(source, found).answer()

    usual = os.umask(0)
    try:
        assert (answer(1), answer(2)) == (1, 1)  # the entry is used, whatever the umask
    finally:
        os.umask(usual)
    if reach == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    elif reach == "folder":
        entry.parent.chmod(0o777)
    else:
        entry.chmod(0o606 if reach == "file" else 0o660)
    assert answer(3) == 3
    assert answer(4) == (3 if "file" in reach else 4)  # a private folder gets a private entry

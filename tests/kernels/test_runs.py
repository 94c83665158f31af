"""The C loop, with a run in each lane, against plain vmap."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special

import regen_jax as rj
from regen_jax import kernels
from regen_jax.kernels.runs import DrawnByXla, native_runs, source
from tests.compilers import needs_c
from tests.kernels.programs import STARTS, assert_c_is_like_vmap, assert_close, in_c, looped, shared
from tests.kernels.user_code import what_a_user_might_write

pytestmark = [pytest.mark.cpu, needs_c]

RANDOM = np.random.default_rng(0)
OUTER = random.key(3)
FLOAT64 = np.dtype("float64")


@pytest.mark.slow(but=["cc-float64"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("compiler", ["cc", "clang", "cc -mno-avx2"])
def test_what_a_user_might_write(compiler, dtype, monkeypatch):
    if not shutil.which(compiler.split()[0]) or ("avx" in compiler and not has_avx2()):
        pytest.skip(f"there is no {compiler}")
    monkeypatch.setenv("CC", compiler)
    with jax.enable_x64(dtype == "float64"):
        matrices, vectors = RANDOM.normal(size=(11, 4, 4)), RANDOM.normal(size=(11, 4))
        indices = RANDOM.integers(-5, 6, (11, 3), "int32")
        starts = matrices.astype(dtype), vectors.astype(dtype), indices
        assert_c_is_like_vmap(what_a_user_might_write, starts, roundings=500, real=dtype)


def has_avx2():
    return kernels.streams.compiler.find_compiler().has_vectors


def doubling(x):
    """Each run takes its own number of turns, and some none."""
    return lax.while_loop(lambda y: abs(y).max() < 2, lambda y: 2 * y.at[y.argmax()].add(0.1), x)


CONTROL = {
    "while": doubling,
    # Under vmap this never ends, for the sake of the runs that do not take the branch.
    "while in a branch": lambda x: lax.cond(
        x[0] > 0, lambda: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x[0]), lambda: x[1]
    ),
    "branch in a while": lambda x: lax.while_loop(
        lambda y: y.sum() < 9, lambda y: lax.cond(y[0] > y[1], doubling, jnp.exp, y) + 1, x
    ),
    "shared count in a branch": lambda x: lax.cond(x[0] > 0, lambda n: n + 1, lambda n: n, 5),
    "flags": lambda x: (jnp.maximum(x > 0, x[::-1] > 1), (x > 0)[x.argmax()], (x > 0) < (x > -1)),
    "window": lambda x: lax.scan(
        lambda kept, k: (lax.dynamic_update_index_in_dim(kept, x * k, 7 * k + x.argmax(), 0), None),
        jnp.ones((99, 3)),
        jnp.arange(9),
    )[0],
}


@pytest.mark.parametrize("longest", [0, 999], ids=["one vector", "two vectors"])
def test_the_runs_may_take_different_paths(longest, monkeypatch):
    monkeypatch.setattr(source, "_LONGEST_DOUBLED", longest)
    starts = RANDOM.normal(size=(37, 3))

    def run(x):
        return {name: function(x) for name, function in CONTROL.items()}

    assert_close(in_c(run)(starts), lax.map(run, starts), roundings=50)


def test_random_numbers_are_those_of_jax():
    def draws(seed):
        first, second, third = random.split(random.fold_in(random.key(seed), seed + 1), 3)
        chosen = lax.select(seed > 0, first, random.wrap_key_data(random.key_data(second)[::-1]))
        exact = [random.bits(chosen, (2, 3), f"uint{bits}") for bits in (8, 32, 64)]
        exact += [random.uniform(third, (70,)), random.randint(first, (2,), 0, 9)]
        exact += [random.permutation(second, 5), random.bits(random.key(7)), random.bits(OUTER)]
        exact.append(jax.vmap(random.bits)(random.split(first, 4)))
        return exact, lax.scan(
            lambda k, _: (random.split(k)[0], random.normal(k)), third, length=3
        )[1]

    seeds = np.array([0, 1, -3, 2**40 + 5, 12345])
    found, expected = in_c(draws)(seeds), jax.jit(jax.vmap(draws))(seeds)
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1], roundings=50)


def test_the_older_way_of_drawing_is_not_mistaken_for_the_newer():
    def draw(words):
        with jax.threefry_partitionable(False):
            return random.bits(random.wrap_key_data(words), (2,))

    with pytest.raises(rj.InputError, match="random"):
        in_c(draw)(np.arange(10, dtype="uint32").reshape(5, 2))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_inverse_error_function_is_right_to_rounding(dtype):
    near = 10.0 ** -np.linspace(0, 7 if dtype == "float32" else 16, 300)
    x = np.concatenate([near, near - 1, 1 - near, [0, 2, np.nan]]).astype(dtype)
    found = in_c(lax.erf_inv, dtype)(x)
    np.testing.assert_allclose(found, special.erfinv(x.astype(float)), 30 * np.finfo(dtype).eps)


def test_draws_that_c_cannot_make_are_left_to_xla():
    def whole(scale, index):
        key, gain = random.fold_in(random.key(0), index), jnp.linalg.svd(STARTS * scale)[1][0]
        start = jnp.linalg.eigvalsh(random.normal(key, (3, 3))) * random.gamma(key, scale)
        return looped(lambda x: shared(x) / gain)(start), start > 0, gain

    scale, indices = np.array(2.0), np.arange(9, dtype="int32")
    native = native_runs(jax.make_jaxpr(whole)(scale, indices[0]), FLOAT64)
    assert isinstance(native, DrawnByXla)
    expected = jax.jit(jax.vmap(whole, (None, 0)))(scale, indices)
    assert_close(native([scale], [indices], 9, 2), list(expected), roundings=200)


@pytest.fixture
def switch(monkeypatch):
    """As in a new process. Clearing JAX's caches would slow other tests, so it is only counted."""
    monkeypatch.setattr(kernels.switch, "_on", None)
    monkeypatch.delenv("REGEN_JAX_REWRITES", raising=False)
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    return cleared


SINE = jax.make_jaxpr(jnp.sin)(1.0)


def is_in_c():
    return native_runs(SINE, FLOAT64) is not None


@pytest.mark.parametrize(("text", "on"), [("0", False), (" Off ", False), ("1", True), ("", True)])
def test_the_environment_gives_the_default(switch, monkeypatch, text, on):
    monkeypatch.setenv("REGEN_JAX_REWRITES", text)
    assert is_in_c() == on
    kernels.use_rewrites(not on)
    assert is_in_c() != on


def test_a_setting_that_is_not_understood_is_refused(switch, monkeypatch):
    monkeypatch.setenv("REGEN_JAX_REWRITES", "maybe")
    with pytest.raises(rj.InputError, match=r"REGEN_JAX_REWRITES.*'maybe'"):
        is_in_c()
    with pytest.raises(rj.InputError, match="True or False"):
        kernels.use_rewrites("0")


def test_compiled_programs_are_dropped_only_on_a_change(switch):
    assert is_in_c()
    for on in (True, False, False):
        kernels.use_rewrites(on)
    assert len(switch) == 1


def test_with_no_compiler_the_log_says_so(monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert not is_in_c()
    assert "no-such-compiler" in caplog.text
    caplog.clear()

"""Loops as CUDA kernels, against plain JAX. With no GPU, the C++ compiler builds their source."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import kernels
from regen_jax.kernels import batched, batching, jaxprs
from regen_jax.kernels.cuda import nvrtc
from regen_jax.kernels.streams.compiler import CannotCompile
from tests.compilers import CXX
from tests.kernels import emulated_gpu
from tests.kernels.programs import STARTS, assert_close, assert_like_vmap, looped, shared
from tests.kernels.random_steps import DIFFERENTIABLE, SMOOTH, every_derivative, weighted_sum
from tests.kernels.test_unusual_steps import STEPS
from tests.support import forget_programs, reference, second_order, second_order_model

SHORTEST_LOOP = jaxprs._SHORTEST_LOOP


@pytest.fixture(autouse=True)
def sources(monkeypatch):
    """Gives a list that grows by the source of each kernel."""
    if kernels.on_cpu() and CXX is None:
        pytest.skip("there is neither a GPU nor a C++ compiler")
    found, launch = [], emulated_gpu.launched if kernels.on_cpu() else nvrtc.launched

    def launched(source, *rest):
        found.append(source)
        return launch(source, *rest)

    monkeypatch.setattr(batching, "on_cpu", lambda: False)
    monkeypatch.setattr(nvrtc, "launched", launched)
    return found


@pytest.mark.parametrize("runs", [1, 5, 130])
def test_own_and_shared_arrays_of_every_type_go_in_and_out(sources, runs):
    def run(table, x):
        def step(state, row):
            x, count, flag, nothing = state
            state = shared(x) * row, count + jnp.int8(100), flag ^ (x[0] > 0), nothing
            return state, (x[:, None] * x[:2]).astype("float32")

        return jax.lax.scan(step, (x, jnp.int8(0), x[1] > 0, x[:0]), table)

    def each(how):
        starts = np.random.default_rng(0).normal(size=(runs, 3))
        return jax.jit(lambda table: how(lambda x: run(table, x))(starts))(STARTS / 3)

    assert_close(each(batched), each(jax.vmap), roundings=50)
    assert len(sources) == 1


def test_a_window_of_a_long_array_is_updated_in_place(sources):
    def run(x):
        def step(state, k):
            x, kept = state
            later = jax.lax.dynamic_update_index_in_dim(kept, x, 7 * k, 0)
            return (shared(x) / 4 + kept[7 * k] + kept[7 * k - 7], later), None

        return jax.lax.scan(step, (x, jnp.ones((99, 3))), jnp.arange(20))[0]

    assert_like_vmap(run, roundings=50)
    turn = sources[0].split("< 20;")[1].split("\n    }")[0]
    assert "for (" not in turn
    assert "scratch_float64" in sources[0]


def test_each_run_takes_its_own_number_of_turns(sources):
    def step(x):
        return jax.lax.while_loop(lambda y: abs(y).max() < 50, lambda y: 2 * y, x) / 70

    assert_like_vmap(looped(step), roundings=50)
    assert len(sources) == 1


def test_the_gradient_of_every_operation(sources):
    step = every_derivative(3, DIFFERENTIABLE)

    def loss(smooth, start):
        final, made = jax.lax.scan(lambda x, _: step(x), start | {SMOOTH: smooth}, length=3)
        return weighted_sum([*(x * x for x in final[SMOOTH]), *made[SMOOTH]])

    starts = step.starts(5, "float64", 0)
    assert_like_vmap(lambda x: jax.value_and_grad(loss)(x[SMOOTH], x), starts, roundings=200)
    assert len(sources) == 2


@pytest.mark.parametrize("name", STEPS)
def test_an_unusual_step_is_translated_or_left_to_xla(name, caplog):
    assert_like_vmap(looped(STEPS[name]), roundings=50)
    caplog.clear()


def test_without_nvrtc_the_loop_is_left_to_xla(monkeypatch, caplog):
    def refuse(*_):
        raise CannotCompile("there is no NVRTC")

    monkeypatch.setattr(nvrtc, "launched", refuse)
    assert_like_vmap(looped(shared), roundings=50)
    assert "there is no NVRTC" in caplog.text
    caplog.clear()


def study(family=reference, name="paper", model=None, **options):
    options = {"runs": 5, "key": 0, "t1": 1.0, "dt": 0.01, "devices": 1} | options
    found = rj.monte_carlo(rj.preset(name, model=model), family, **options)
    return [x for x in (found.theta, found.status, found.bounds, found.bands) if x is not None]


def tuning(**options):
    options = {"key": 0, "t1": 1.0, "dt": 0.01, "batch": 4, "validation": 4, "devices": 1} | options
    found = rj.tune(rj.preset("paper"), reference, steps=2, **options)
    return [found.losses, *(after for _, after in found.knobs.values())]


JOBS = {
    "study": study,
    "float32": lambda: study(dtype="float32"),
    "bands": lambda: study(quantiles=[0.5]),
    "adaptive": lambda: study(dt=None, quantiles=[0.5], ts=[0.3, 1.0]),
    "too coarse": lambda: study(t1=20.0, name="gradient", family=lambda key: rj.Problem(
        30 * jax.random.uniform(key), 1.0), dt=0.02),
    "plant": lambda: study(second_order, "robust", second_order_model()),
    "tuning": lambda: tuning(loss="integrated"),
    "adaptive tuning": lambda: tuning(dt=None, t1=0.2),
}  # fmt: skip


@pytest.mark.slow(but=["study"], spared=["float32", "adaptive tuning"])
@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_what_plain_jax_does(name, sources, monkeypatch):
    def result():
        forget_programs()
        with warnings.catch_warnings(action="ignore", category=rj.EstimationWarning):
            return JOBS[name]()

    monkeypatch.setattr(jaxprs, "_SHORTEST_LOOP", SHORTEST_LOOP)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = result()
    assert sources
    monkeypatch.setattr(batching, "with_loops_as_kernels", lambda jaxpr: jaxpr)
    for ours, plain in zip(found, result(), strict=True):
        np.testing.assert_allclose(ours, plain, 1e-5 if name == "float32" else 1e-8, 1e-14)
    forget_programs()

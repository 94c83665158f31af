"""What a machine with a GPU computes where, and how exactly."""

import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import regen_jax as rj
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies import chunks, devices, monte_carlo
from regen_jax.drivers.studies.ensemble import checked_ensemble
from tests.support import PLAIN_PRESETS, ROOT, environment, second_order, second_order_model

CASES = [f"{name}-{dtype}" for name in PLAIN_PRESETS for dtype in ("float32", "float64")]
PROBLEM = rj.Problem(rj.signals.Exponential(0.5), theta=-5.0)


def platform_of(array):
    return array.device.platform


def test_one_run_and_one_record_stay_on_the_cpu_and_a_batch_does_not():
    def run(gamma):
        return rj.simulate(rj.preset("gradient", gamma=gamma), PROBLEM, 1.0, dt=0.1).theta

    assert platform_of(run(1.0)) == "cpu"
    assert platform_of(rj.fit(rj.preset("rls"), np.ones(9), np.ones(9)).theta) == "cpu"
    assert platform_of(jax.vmap(run)(jnp.ones(2))) == jax.default_backend()
    with jax.default_device(jax.devices()[0]):
        assert platform_of(run(1.0)) == jax.default_backend()


def test_a_users_matrix_product_keeps_its_digits_in_float32():
    matrix = np.random.default_rng(0).normal(size=(32, 32)).astype("float32") / 8
    starts = np.random.default_rng(1).normal(size=(64, 32)).astype("float32")
    estimator = rj.preset("rls", model=rj.Equation("y' = a*y", ["a"], 1.0))

    def end(start):
        plant = rj.Plant(lambda t, x, u, p: matrix @ x, start, [1.0], lambda t, x: {"y": x[0]})
        options = {"dt": 0.05, "ts": [1.0], "dtype": "float32", "check_step": False}
        return rj.simulate(estimator, plant, 1.0, **options).state[-1]

    exact = starts @ expm(matrix.astype(float)).T
    np.testing.assert_allclose(jax.jit(jax.vmap(end))(starts), exact, atol=1e-5)


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="there is no GPU")
@pytest.mark.parametrize("options", [{}, {"quantiles": [0.5]}], ids=["end", "bands"])
def test_a_study_keeps_within_the_gpus_memory(options, monkeypatch):
    def recorded(program, layout, span, tally, redo):
        compiled = chunks._in_xla(program.traced.jaxpr, program.traced.out_tree, layout, tally)
        memory = compiled.lower(program.arrays, span).compile().compiled.memory_analysis()
        raise KeyboardInterrupt(memory.temp_size_in_bytes)

    estimator = rj.preset("robust", model=second_order_model())
    monkeypatch.setattr(devices, "_gpu_memory", lambda: 2**30)
    monkeypatch.setattr(monte_carlo, "map_runs", recorded)
    with pytest.raises(KeyboardInterrupt) as stop:
        rj.monte_carlo(estimator, second_order, runs=10**6, key=0, t1=5.0, dt=0.01, **options)
    assert 2**26 < stop.value.args[0] < 2**30


@pytest.mark.slow
def test_the_gpu_experiment_runs_at_a_small_size():
    flags = ["--runs", "8", "--dtypes", "float64", "--parts", "check", "study", "tuning", "fit"]
    command = [sys.executable, ROOT / "experiments" / "gpu.py", *flags]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    assert done.stdout.count("| float64 | 8 |") == 3
    assert "| tuning, float64 |" in done.stdout


@pytest.mark.slow(spared=CASES)
@pytest.mark.parametrize(("name", "dtype"), [x.rsplit("-", 1) for x in CASES])
def test_signals_may_die_away_through_the_subnormal_numbers(name, dtype):
    """A CPU takes those for 0, and a GPU does not."""
    random, estimator = np.random.default_rng(0), rj.preset(name)
    decades = np.append(np.zeros(300), np.linspace(0, 50 if dtype == "float32" else 330, 1500))
    psi = random.normal(size=(3, len(decades), 2)) * 10.0 ** -decades[:, None]
    w = psi @ [2.0, -3.0] + 0.01 * random.normal(size=psi.shape[:2]) * 10.0**-decades
    psi, w = psi.astype(dtype), w.astype(dtype)

    def fit(psi, w):
        found = rj.fit(estimator, psi, w, dt=0.5, cov_type="nonrobust")
        return found.theta[-1], found.identified[-1], found.ok

    with warnings.catch_warnings(action="ignore", category=rj.EstimationWarning):
        expected = [np.array(x) for x in zip(*map(fit, psi, w), strict=True)]
    theta, identified, ok = jax.jit(jax.vmap(fit))(psi, w)
    assert ok.all()
    np.testing.assert_allclose(theta, expected[0], rtol=1e-3)
    np.testing.assert_array_equal(identified, expected[1])


@pytest.mark.slow(spared=CASES)
@pytest.mark.parametrize(("name", "dtype"), [x.rsplit("-", 1) for x in CASES])
def test_a_study_may_die_away_too(name, dtype):
    def family(key):
        rates = jax.random.uniform(key, (2,), minval=8.0, maxval=9.0) * np.array([1, 2])
        noise = rj.signals.GaussianNoise(key, 1e-3, 0.01)
        return rj.Problem(rj.signals.Exponential(3.0, rates), np.array([2.0, -3.0]), noise)

    options = {"key": 0, "t1": 100.0, "dt": 0.01, "dtype": dtype}
    with warnings.catch_warnings(action="ignore", category=rj.EstimationWarning):
        study = rj.monte_carlo(rj.preset(name), family, runs=4, **options)
        run = rj.replay(rj.preset(name), family, 3, ts=[100.0], **options)
    assert study.status[3] == run.status
    np.testing.assert_allclose(study.theta[3], np.where(run.ok, run.theta[-1], np.nan), rtol=1e-2)


def test_a_runs_memory_counts_what_it_draws_but_not_what_all_share():
    def stored(own, shared, states):
        def family(key):
            tables = jax.random.normal(key, (own,)), np.ones(shared)
            first, second = (rj.signals.Sampled(np.arange(x.size), x) for x in tables)
            return rj.Problem(first + second, 1.0)

        given = rj.preset("paper"), family, None, 0, checked_settings(1.0, 0.1), 1
        return checked_ensemble(*given).stored_bytes(states)

    least = stored(2, 2, 1)
    assert stored(2, 1002, 1) == least
    assert stored(1002, 2, 1) == least + 8000
    assert 90 * least < stored(2, 2, 200) < 200 * least

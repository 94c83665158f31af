"""Standard errors and bounds with noise that does not declare its size."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.simulation.integration.source import Source
from regen_jax.drivers.simulation.noise_level import noise_level

TIMES = np.arange(1000) * 0.01
WHITE = 0.1 * np.random.default_rng(0).normal(size=1000)
DECAY = signals.Exponential(0.5, 1.0)
BOUND = 0.1 * np.sqrt(0.01 / 0.125)
compiled_level = eqx.filter_jit(noise_level)


def looked_up(t):
    return jnp.asarray(WHITE)[(t / 0.01).astype(int)]


def level(noise, regressor=DECAY, t1=10.0):
    theta = np.ones(regressor.at(0.0).shape[-1:])
    return compiled_level(
        Source(rj.Problem(regressor, theta, noise)), checked_settings(t1, t1 / 1e3)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "name", "options"),
    [
        (signals.Sampled(TIMES, WHITE), "robust", {}),
        (signals.Sampled(TIMES, WHITE), "rls", {"dt": 0.002, "solver": "sampled"}),
        (looked_up, "robust", {"dt": 0.01}),
    ],
)
def test_a_record_or_a_function_gives_what_generated_noise_would(noise, name, options):
    run = rj.simulate(rj.preset(name), rj.Problem(DECAY, -5.0, noise), 10.0, **options)
    assert run.ok
    expected = BOUND * WHITE.std() / 0.1
    np.testing.assert_allclose([run.stderr[-1], run.bound], expected, rtol=0.02)


@pytest.mark.slow
def test_the_silence_after_a_record_does_not_shrink_the_standard_error():
    problem = rj.Problem(DECAY, -5.0, signals.Sampled(TIMES, WHITE))
    run = rj.simulate(rj.preset(), problem, 40.0, dt=0.01, ts=[10.0, 25.0, 40.0])
    np.testing.assert_allclose([*run.stderr, run.bound], BOUND * WHITE.std() / 0.1, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.1, 1e-4])
@pytest.mark.parametrize("wrap", [lambda record: record, lambda record: record.at])
def test_the_level_depends_neither_on_the_step_nor_on_where_the_record_lies(dt, wrap):
    late = signals.Sampled(100 + 0.1 * np.arange(200), WHITE[:200] + 0.05)
    problem = rj.Problem(signals.Window(100.0, 120.0), 1.0, wrap(late))
    found = compiled_level(Source(problem), checked_settings(600.0, dt))
    assert found.hold == pytest.approx(0.1, rel=0.02)
    assert found.density == pytest.approx(0.1 * WHITE[:200].var(), rel=0.02)


@pytest.mark.slow
def test_the_bound_alone():
    problem = rj.Problem(DECAY, -5.0, signals.Sampled(TIMES, WHITE))
    assert rj.least_squares_bound(problem, 10.0, dt=0.01) == pytest.approx(BOUND, rel=0.05)
    with pytest.raises(rj.InputError, match="white noise"):
        rj.least_squares_bound(rj.Problem(DECAY, -5.0, signals.Sinusoid()), 10.0, dt=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_a_study_has_the_error_that_its_bound_and_standard_errors_say(memory):
    def family(key):
        def filtered(last, new):
            return (value := memory * last + new), value

        values = jax.lax.scan(filtered, 0.0, 0.1 * jax.random.normal(key, (1000,)))[1]
        return rj.Problem(1.0, -5.0, signals.Sampled(TIMES, values))

    study = rj.monte_carlo(rj.preset(), family, runs=200, key=0, t1=10.0, dt=0.01)
    expected = 0.1 / (1 - memory) / np.sqrt(1000)
    found = [study.rmse, study.bound, np.sqrt(np.mean(study.stderr**2))]
    np.testing.assert_allclose(found, expected, rtol=0.15)


@given(st.integers(0, 2**31), st.floats(-6, 6), st.sampled_from([np.sign, abs]))
def test_any_units_and_any_distribution(seed, size, shape):
    random = np.random.default_rng(seed)
    values = 10**size * shape(random.normal(size=1000)) * random.choice([-1, 1], 1000)
    found = level(signals.Sampled(TIMES, values), signals.Constant(1.0))
    assert found.hold == pytest.approx(0.01, rel=0.02)
    assert found.density == pytest.approx(0.01 * np.mean(values**2), rel=0.02)


@pytest.mark.slow(but=["binary"])
@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (signals.Sampled(TIMES[:500], WHITE[:500]), 1e-4),
        (signals.Sampled(TIMES, WHITE) + signals.GaussianNoise(0, 0.2), 5e-4),
        (signals.Sampled(TIMES, WHITE * np.where(TIMES < 2, 3, 1)), 9e-4),
        (signals.Sampled(np.arange(10**5) * 1e-4, np.resize(WHITE, 10**5)), 1e-6),
        (lambda t: jnp.interp(t, TIMES, WHITE), 1e-4),
        (lambda t: 0.1 * jnp.sign(looked_up(t)), 1e-4),
    ],
    ids=["short", "sum", "loud at first", "fine", "interpolated", "binary"],
)
def test_other_kinds_of_record(noise, density):
    assert level(noise).density == pytest.approx(density, rel=0.25)


@pytest.mark.slow
def test_no_bound_is_given_where_the_formula_does_not_hold():
    coloured = signals.Sampled(TIMES, lfilter([1], [1, -0.9], WHITE))
    assert np.isnan(level(coloured, signals.Sinusoid(1.0, 50.0)).density)
    twice, outputs = np.column_stack([WHITE, WHITE]), signals.Constant(np.ones((2, 1)))
    assert np.isnan(level(signals.Sampled(TIMES, twice), outputs).density)
    apart = np.column_stack([WHITE, WHITE[::-1]])
    assert level(signals.Sampled(TIMES, apart), outputs).density == pytest.approx(1e-4, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [lambda t: 0.1, lambda t: jnp.sin(40 * t), lambda t: 1.0 * (t < 1), lambda t: jnp.exp(-5 * t)],
)
def test_a_disturbance_that_is_not_random_keeps_the_worst_case(noise):
    found = level(noise)
    assert np.isinf(found.hold)
    assert np.isnan(found.density)

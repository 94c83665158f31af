"""Where a method is biased, its errors must reach the truth, or its values be marked."""

import numpy as np
import pytest
from scipy import signal

import regen_jax as rj
from regen_jax.identification.following import Follower
from regen_jax.identification.structures.options import Options
from regen_jax.records.building import make_record

pytestmark = pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
ROWS = np.arange(1000.0)
COLUMNS = {"output": "y", "inputs": "u", "time": "t"}


def noisy_lag(seed, noise):
    random = np.random.default_rng(seed)
    u = np.repeat(random.choice([-1.0, 1.0], 100), 10)
    y = signal.lfilter([0, 0.2], [1, -0.9], u) + noise * random.normal(size=1000)
    return {"t": ROWS, "u": u, "y": y}


def assert_covered(fits, **truths):
    """That the errors are neither too narrow nor, to be safe, far too wide."""
    for key, truth in truths.items():
        found = [fitted.derived_estimates[key][0] for fitted in fits]
        assert all(one.identified for one in found)
        misses = [(one.value - truth) / one.stderr for one in found]
        assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5, (key, misses)


@pytest.mark.parametrize("memory", [0.0, 0.7])
@pytest.mark.parametrize("loudness", [1, 3])
def test_the_errors_allow_for_noise_that_is_louder_during_the_excitation(loudness, memory):
    excited, misses = (ROWS >= 500) & (ROWS < 600), []
    for seed in range(30):
        white = np.random.default_rng(seed).normal(size=(2, 1000))
        u, noise = signal.lfilter([1], [1, -memory], white)
        u, noise = u * excited, 0.1 * noise * np.where(excited, loudness, 1)
        (slope,) = rj.identify({"u": u, "y": 2 * u + noise}, output="y", inputs="u").parameters
        misses.append((slope.value - 2) / slope.stderr)
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.4


@pytest.mark.parametrize("noise", [0.03, 0.5])
def test_arx_allows_for_noise_on_the_output(noise):
    fits = [rj.identify(noisy_lag(k, noise), **COLUMNS, model="arx:1,1,1") for k in range(8)]
    assert_covered(fits, gain=2, time_constants=-1 / np.log(0.9))


def test_arx_allows_for_noise_on_a_free_decay():
    clean = np.exp(-0.01 * ROWS[:300]) * np.cos(0.3 * ROWS[:300])
    noises = np.random.default_rng(0).normal(0, 0.03, (8, 300))
    fits = [rj.identify({"y": clean + x}, output="y", dt=1.0, model="arx:2") for x in noises]
    assert_covered(fits, damping_ratio=0.01 / np.hypot(0.3, 0.01))


@pytest.mark.parametrize("on_output", [True, False])
def test_a_followed_arx_is_identified_only_if_its_residuals_are_white(on_output):
    data, noise = noisy_lag(0, 0), np.random.default_rng(1).normal(0, 0.1, 1000)
    y = data["y"] + (noise if on_output else signal.lfilter([1], [1, -0.9], noise))
    options = Options("arx:1,1,1", output="y", inputs="u")
    follower = Follower(options, None, every=1000, tell=print, warn=print)
    (last,) = follower.take(make_record(("y", y), [("u", data["u"])], dt=1.0))
    assert [one.identified for one in last.parameters] == [not on_output] * 2


def test_arx_on_uneven_steps_is_not_identified():
    data = noisy_lag(0, 0) | {"t": np.random.default_rng(0).uniform(0.7, 1.3, 1000).cumsum()}
    fitted = rj.identify(data, **COLUMNS, model="arx:1,1,1")
    estimates = *fitted.parameters, *fitted.derived_estimates["time_constants"]
    assert all("even steps" in one.reason for one in estimates)
    assert not fitted.history.identified.any()


@pytest.mark.slow
def test_a_filter_that_lets_noise_through_is_allowed_for():
    options = {"model": "tf:1", "bandwidth": 1.0}
    fits = [rj.identify(noisy_lag(k, 0.5), **COLUMNS, **options) for k in range(6)]
    assert_covered(fits, gain=2, time_constants=-1 / np.log(0.9))


@pytest.mark.slow
def test_a_dead_time_allows_for_an_input_that_may_be_smooth():
    random = np.random.default_rng(0)
    rates, phases = random.uniform(0.02, 0.3, 5), random.uniform(0, 6, 5)
    waves = np.exp(1j * (np.outer(ROWS[:400], rates) + phases))
    y = (waves @ (2 * np.exp(-7.3j * rates) / (1 + 20j * rates))).real
    data = {"t": ROWS[:400], "u": waves.real.sum(axis=1), "y": y + random.normal(0, 0.02, 400)}
    assert_covered([rj.identify(data, **COLUMNS, model="tf:1", delay="auto")], dead_time=7.3)


def test_a_clock_coarser_than_the_sampling_is_allowed_for():
    data = noisy_lag(0, 0.01) | {"t": ROWS // 4 * 4}
    fitted = rj.identify(data, **COLUMNS, model="tf:1")
    assert_covered([fitted], time_constants=-1 / np.log(0.9))


def test_a_lag_too_short_for_the_sampling_is_not_identified():
    data = noisy_lag(0, 0)
    data["y"] = 2 * np.append(data["u"][0], data["u"][:-1]) + np.sin(ROWS**2) / 1000
    derived = rj.identify(data, **COLUMNS, model="tf:1").derived_estimates
    assert "too fast" in derived["time_constants"][0].reason
    assert derived["gain"][0].identified
    assert derived["gain"][0].value == pytest.approx(2, rel=1e-3)

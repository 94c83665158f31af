import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals

JUMP = signals.Step(10.0, -5.0, -4.0)


@pytest.mark.slow(but=["0.01"])
@pytest.mark.parametrize("dt", [None, 0.01])
def test_it_finds_the_new_value_without_noise(dt):
    run = rj.simulate(rj.preset("tracking"), rj.Problem(signals.delta4(), JUMP), 30.0, dt=dt)
    assert run.theta[-1] == pytest.approx(-4, abs=1e-9)
    assert run.restarts[-1] == 1
    assert np.all((run.theta[1:] > -5.001) & (run.theta[1:] < -3.999))  # it never falls back to 0


@pytest.mark.slow
def test_with_noise_it_is_nearly_as_good_as_knowing_the_time_and_seldom_restarts_in_vain():
    def family(key):
        coin, noise = jax.random.split(key)
        theta = signals.Step(10.0, -5.0, -5.0 + jax.random.bernoulli(coin))
        return rj.Problem(signals.delta4(), theta, signals.GaussianNoise(noise, 0.1, 0.01))

    study = rj.monte_carlo(rj.preset("tracking"), family, runs=1200, key=0, t1=13.0, dt=0.01)
    jumped = study.theta - study.error > -4.5
    energy = 1 - 2.5 / np.pi * np.sin(0.4 * np.pi)  # ∫Δ² from 10 to 12
    assert np.sqrt(np.mean(study.error[jumped] ** 2)) < 1.5 * 0.1 * np.sqrt(0.01 / energy)
    assert np.mean(study.restarts[~jumped] > 0) < 0.01


def test_it_follows_a_drift_and_ignores_an_outlier():
    random = np.random.default_rng(0)
    psi, noise = random.normal(size=5000), 0.1 * random.normal(size=5000)
    theta = np.linspace(0, 1, 5000)
    following = rj.fit(rj.preset("tracking"), psi, psi * theta + noise).theta
    assert np.abs(following - theta)[100:].max() < 0.15
    noise[2000] = 2.0
    assert not rj.fit(rj.preset("tracking"), psi, psi + noise).restarted.any()


@pytest.mark.slow
def test_restarts_at_given_times():
    estimator = rj.preset("paper", restart_times=[10.0])
    problem = rj.Problem(signals.Window(0.0, 15.0, 0.5), JUMP)
    assert rj.simulate(estimator, problem, 40.0, dt=0.01).theta[-1] == pytest.approx(-4, abs=1e-6)
    fitted = rj.fit(rj.preset(restart_times=10.0), np.ones(20), np.repeat([-5.0, -4.0], 10))
    assert np.flatnonzero(fitted.restarted).tolist() == [10]
    assert fitted.theta[-1] == -4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["walk", "ramp", "sinusoid"])
def test_its_intervals_hold_while_theta_drifts(kind):
    random, time, held = np.random.default_rng(0), np.linspace(0, 1, 3000)[:, None], []
    for _ in range(10):
        psi, size = random.normal(size=(3000, 2)), random.normal(size=2)
        walk = 0.005 * random.normal(size=psi.shape).cumsum(axis=0)
        theta = 1 + {"walk": walk, "ramp": size * time, "sinusoid": size * np.sin(12 * time)}[kind]
        found = rj.fit(rj.preset("tracking"), psi, random.normal((psi * theta).sum(axis=1), 0.1))
        held.append(np.abs(found.theta - theta)[100:] < 1.96 * found.stderr[100:])
    assert np.mean(held) > 0.9

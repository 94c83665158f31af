import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax import signals

ROWS = 120


def textbook(psi, w, steps, drift, noise):
    """The covariance form, started from a batch solution so that it needs no prior."""
    q = psi.shape[1]
    # The first q rows see the θ of row q through the drift that has yet to come.
    to_come = np.cumsum(steps[q - 1 :: -1])[::-1] - steps[:q]
    spread = (psi[:q] * drift**2) @ psi[:q].T * np.minimum.outer(to_come, to_come)
    inverse = np.linalg.inv(psi[:q])
    theta, covariance = inverse @ w[:q], inverse @ (spread + noise**2 * np.eye(q)) @ inverse.T
    squares = []
    for row, output, dt in zip(psi[q:], w[q:], steps[q:], strict=True):
        covariance = covariance + np.diag(drift**2 * dt)
        if np.isnan(output):
            continue
        variance, error = row @ covariance @ row + noise**2, output - row @ theta
        gain = covariance @ row / variance
        theta, covariance = theta + gain * error, covariance - np.outer(gain, gain) * variance
        squares.append(error**2 / variance)
    return theta, np.sqrt(np.diag(covariance) * np.mean(squares))


@given(st.integers(0, 10_000))
def test_it_is_the_textbook_filter_with_uneven_times_and_gaps(seed):
    random = np.random.default_rng(seed)
    psi, w = random.normal(size=(ROWS, 3)), random.normal(size=ROWS)
    w[random.integers(10, ROWS - 1, 5)] = np.nan
    ts, noise = random.uniform(0.01, 1, ROWS).cumsum(), random.uniform(0.1, 2)
    drift = random.uniform(0, 0.5, 3) * [1, 1, 0]
    fitted = rj.fit(rj.preset("kalman", drift=drift, noise=noise), psi, w, ts=ts)
    theta, stderr = textbook(psi, w, np.diff(ts, prepend=0), drift, noise)
    np.testing.assert_allclose(fitted.theta[-1], theta, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(fitted.stderr[-1], stderr, rtol=1e-7)


def test_with_no_drift_it_is_least_squares():
    random = np.random.default_rng(0)
    psi, w = random.normal(size=(ROWS, 3)), random.normal(size=ROWS)
    fitted = rj.fit(rj.preset("kalman", drift=np.zeros(3)), psi, w, ts=np.arange(ROWS))
    np.testing.assert_allclose(fitted.theta[-1], np.linalg.lstsq(psi, w)[0], rtol=1e-12)


def test_in_silence_the_variance_grows_only_with_time():
    psi = np.repeat([1.0, 0.0], [1000, 8000])
    w = psi * (2 + 0.5 * np.random.default_rng(0).normal(size=9000))
    fitted = rj.fit(rj.preset("kalman", drift=0.01, noise=0.5), psi, w)
    assert fitted.theta[-1] == pytest.approx(float(fitted.theta[999]), rel=1e-12)
    assert fitted.stderr[-1] == pytest.approx(0.01 * np.sqrt(8000), rel=0.1)


@pytest.mark.slow
def test_tuning_finds_the_rate_of_a_random_walk():
    ts = np.arange(0, 20.01, 0.02)

    def family(key):
        walk, noise = jax.random.split(key)
        theta = signals.Sampled(ts, 0.1 * 0.02**0.5 * jax.random.normal(walk, ts.shape).cumsum())
        return rj.Problem(1.0, theta, signals.GaussianNoise(noise, 0.5, 0.02))

    start = rj.preset("kalman", drift=1.0, noise=0.5)
    tuned = rj.tune(start, family, t1=20.0, dt=0.02, key=0, steps=60, batch=32)
    assert tuned.estimator.law.drift == pytest.approx(0.1, rel=0.3)

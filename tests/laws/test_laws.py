import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import laws, signals
from regen_jax.core.regression import Scalars
from tests.support import solve

RANDOM = np.random.default_rng(0)
PSI, W = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40)


def test_the_gradient_step_is_exact_for_a_held_sample():
    law = laws.Gradient(gamma=50.0, initial=1.0)
    delta = PSI[:5, 0] / 10
    expected = 3 - 2 * np.exp(-50 * 0.5 * np.cumsum(delta**2))
    np.testing.assert_allclose(
        rj.fit(rj.Estimator(law=law), delta, 3 * delta, dt=0.5).theta, expected
    )


@pytest.mark.slow
def test_each_parameter_has_its_own_gain_and_start():
    estimator = rj.preset("gradient", gamma=[1.0, 3.0], initial=[1.0, -1.0])
    problem = rj.Problem(signals.Sinusoid(2.0, [1.0, 2.0], 1.0), [2.0, 4.0])
    left = rj.simulate(estimator, problem, 2.0, dt=0.01).error[-1] / np.array([-1.0, -5.0])
    assert 0.01 < left[0] < 0.9
    assert left[1] == pytest.approx(float(left[0]) ** 3, rel=1e-6)


def test_directional_forgetting_follows_its_recursion():
    r, theta = PSI[:2].T @ PSI[:2], np.linalg.solve(PSI[:2], W[:2])
    r = np.outer(PSI[0], PSI[0]) * 0.9 + np.outer(PSI[1], PSI[1])
    for psi, w in zip(PSI[2:], W[2:], strict=True):
        r = r - 0.1 * np.outer(r @ psi, r @ psi) / (psi @ r @ psi) + np.outer(psi, psi)
        theta = theta + np.linalg.solve(r, psi) * (w - psi @ theta)
    found = rj.fit(rj.preset("rls-directional", forgetting=0.9), PSI, W).theta[-1]
    np.testing.assert_allclose(found, theta, rtol=1e-9)


def test_continuous_forgetting_has_its_closed_form():
    problem = rj.Problem(1.0, signals.Step(1.0, 2.0, 5.0))
    old, new = 0.5**2 - 0.5**3, 1 - 0.5**2
    run = rj.simulate(rj.preset("rls", forgetting=0.5), problem, 3.0, dt=0.01)
    assert run.theta[-1] == pytest.approx((2 * old + 5 * new) / (old + new), rel=1e-9)


@pytest.mark.parametrize(("window", "final"), [(None, None), (2.0, -4.0)])
def test_finite_time_is_exact_and_its_alert_form_is_so_again(window, final):
    problem = rj.Problem(0.3, signals.Step(5.0, -5.0, -4.0))
    run = rj.simulate(rj.preset("finite-time", window=window), problem, 8.0, ts=[0.5, 8.0], dt=0.01)
    plain = -4 - (np.exp(-0.18 * 3) - np.exp(-0.18 * 8)) / (1 - np.exp(-0.18 * 8))
    np.testing.assert_allclose(run.theta, [-5.0, final or plain], rtol=1e-9)


@pytest.mark.parametrize("window", [None, 0.8])
def test_finite_time_against_the_form_with_a_delay(window):
    """Before the first window has passed, and then with the look back at each of its phases."""

    def delta(t):
        return np.sin(2 * t) if t > 0 else 0.0

    def estimate(t):
        back = np.inf if window is None else 15 / 16 * window + t % (window / 16)

        def field(t, x):
            y = -5 * delta(t) + 0.5 * np.sin(7 * t)
            excitation = delta(t) ** 2 - delta(t - back) ** 2
            return [3 * delta(t) * (y - delta(t) * x[0]), -3 * excitation * x[1]]

        (old, _), (theta, v) = solve(field, [1.0, 1.0], [max(t - back, 0.0), t], [back])
        return (theta - min(v, 0.9) * old) / (1 - min(v, 0.9))

    # At the first of these, v is still above the threshold.
    ts = [0.12, 0.63, 1.51, 2.04]
    problem = rj.Problem(signals.Sinusoid(1.0, 2.0), -5.0, signals.Sinusoid(0.5, 7.0))
    estimator = rj.preset("finite-time", gamma=3.0, threshold=0.9, window=window, initial=1.0)
    run = rj.simulate(estimator, problem, ts[-1], ts=ts, dt=0.005)
    np.testing.assert_allclose(run.theta, [estimate(t) for t in ts], rtol=1e-7)


def test_the_alert_form_falls_back_to_the_gradient_law_without_excitation():
    problem = rj.Problem(0.3 * signals.Window(0.0, 2.0), -5.0)
    run = rj.simulate(rj.preset("finite-time", window=1.0), problem, 4.0, ts=[1.5, 4.0], dt=0.01)
    np.testing.assert_allclose(run.theta, [-5.0, -5 * (1 - np.exp(-0.18 * 2))], rtol=1e-9)


def test_the_monotone_law_follows_its_equation():
    gamma, projection = np.array([2.0, 0.5]), np.array([[1.0, 0.0, 0.2], [0.0, 2.0, -0.1]])

    def lifted(theta):
        return [theta[0] + theta[0] ** 3, theta[1], theta[0] * theta[1]]

    law, y = laws.Monotone(lifted, [0.1, 0.3], gamma, projection), np.array([0.7, -1.2, 0.4])
    expected = gamma * (projection @ (0.6 * (y - 0.6 * np.array(lifted([0.1, 0.3])))))
    given = Scalars(jnp.asarray(0.6), jnp.asarray(y))
    np.testing.assert_allclose(law.vector_field(0.0, law.init(given), given), expected)


@pytest.mark.slow
def test_separable_nonlinear_parameters():
    def lifted(theta):
        return jnp.array([theta[0] + theta[0] ** 3, theta[1], theta[0] * theta[1]])

    theta = jnp.array([0.7, -1.2])
    estimator = rj.Estimator(
        rj.Drem(normalise=True), rj.Generator(), laws.Monotone(lifted, [0.0, 0.0])
    )
    regressor = signals.Sinusoid(2.0, [1.0, 2.0, 3.0], 1.0) * signals.Window(0.0, 4.0)
    run = rj.simulate(estimator, rj.Problem(regressor, theta, parameter_map=lifted), 60.0, dt=0.02)
    np.testing.assert_allclose(run.theta[-1], theta, atol=1e-6)
    psi = RANDOM.normal(size=(200, 3))
    fitted = rj.fit(estimator, psi, psi @ lifted(theta))
    np.testing.assert_allclose(fitted.theta[-1], theta, atol=1e-6)
    assert fitted.identified[-1].all()
    assert run.identified[-1].all()

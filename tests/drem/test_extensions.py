"""Each extension against its equations in their usual form, integrated by SciPy."""

import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import drem, signals
from tests.support import central_difference, solve

THETA, T1 = np.array([2.0, -3.0]), 2.0
PROBLEM = rj.Problem(signals.Sinusoid(1.0, [1.0, 3.0], [0.5, 1.0]), THETA)


def psi(t):
    return np.sin(np.array([1.0, 3.0]) * t + [0.5, 1.0])


def matrix_at_end(field, start=(0, 0, 0, 0)):
    return solve(lambda t, x: field(psi(t), x.reshape(2, 2)).ravel(), start, [T1]).reshape(2, 2)


def least_squares_extension():
    def field(t, x):
        f, s = x[:4].reshape(2, 2), x[4]
        b = 0.3 * (1 - np.linalg.norm(f) / 20)
        return np.append(-2 * f @ np.outer(psi(t), psi(t)) @ f + b * f, -b * s)

    end = solve(field, [2, 0, 0, 2, 1], [T1])[0]
    return np.eye(2) - end[4] * 0.5 * end[:4].reshape(2, 2)


CASES = {
    "kreisselmeier": (
        drem.Kreisselmeier(0.7),
        lambda: matrix_at_end(lambda p, x: np.outer(p, p) - 0.7 * x),
    ),
    "filters": (
        drem.FilterBank([1.0, 4.0]),
        lambda: matrix_at_end(lambda p, x: [[1], [4]] * (p - x)),
    ),
    "delays": (drem.Delays([0.75]), lambda: np.array([psi(T1), psi(T1 - 0.75)])),
    "gradient": (
        drem.GradientExtension(2.0),
        lambda: np.eye(2) - matrix_at_end(lambda p, f: -2 * np.outer(p, p) @ f, (1, 0, 0, 1)),
    ),
    "least squares": (drem.LeastSquaresExtension(2.0, 0.5, 0.3, 20.0), least_squares_extension),
}


@pytest.mark.slow(but=["kreisselmeier"])
@pytest.mark.parametrize("name", CASES)
def test_the_mixed_regression_and_the_sampled_step(name):
    extension, matrix = CASES[name]
    estimator = rj.Estimator(rj.Drem(extension), None, rj.Gradient(5.0))
    run = rj.simulate(estimator, PROBLEM, T1, ts=[T1], dt=0.005, internals=True)
    delta = np.linalg.det(matrix())
    assert run.internals["delta"][0] == pytest.approx(delta, rel=1e-7)
    np.testing.assert_allclose(run.internals["y"][0], delta * THETA, rtol=1e-7)
    sampled = rj.simulate(estimator, PROBLEM, T1, ts=[T1], dt=0.001, solver="sampled")
    np.testing.assert_allclose(sampled.theta, run.theta, rtol=5e-3)


# Without a disturbance, any wrong weighting of the data would still give y = Δθ.
DISTURBED = rj.Problem(PROBLEM.regressor, THETA, signals.Sinusoid(0.5, 7.0))
START, GAMMA, INITIAL = np.array([0.8, -1.5]), np.array([5.0, 2.0]), np.array([1.0, 0.5])


def kreisselmeier_form(p, w, vector, matrix, s):
    return (p * w - 0.7 * vector, np.outer(p, p) - 0.7 * matrix, 0), matrix, vector


def gd_form(p, w, g, f, s):
    return (2 * p * (w - p @ g), -2 * np.outer(p, p) @ f, 0), np.eye(2) - f, g - f @ START


def ls_drem_form(p, w, eta, f, s):
    b = 0.3 * (1 - np.linalg.norm(f) / 20)
    rates = 2 * f @ p * (w - p @ eta), b * f - 2 * f @ np.outer(p, p) @ f, -b * s
    return rates, np.eye(2) - 0.5 * s * f, eta - 0.5 * s * f @ START


CHAINS = {
    "gradient": ({"rate": 0.7}, kreisselmeier_form, np.zeros(2), np.zeros((2, 2))),
    "gd": ({"gain": 2.0}, gd_form, START, np.eye(2)),
    "ls-drem": (
        {"gain": 2.0, "prior": 0.5, "rate": 0.3, "ceiling": 20.0},
        ls_drem_form,
        START,
        np.eye(2) / 0.5,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_a_whole_preset_on_disturbed_data(name):
    """The inner estimator's start drops out, and normalising is a gain of γ/(1 + Δ²)."""
    knobs, form, vector, matrix = CHAINS[name]

    def field(t, x):
        w = psi(t) @ THETA + 0.5 * np.sin(7 * t)
        rates, m, v = form(psi(t), w, x[2:4], x[4:8].reshape(2, 2), x[8])
        delta, y = np.linalg.det(m), np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]]) @ v
        gain = GAMMA / (1 + delta**2) if name == "gradient" else GAMMA
        return np.hstack([gain * delta * (y - delta * x[:2]), *map(np.ravel, rates)])

    expected = solve(field, np.hstack([INITIAL, vector, matrix.ravel(), 1]), [1.0, T1])[:, :2]
    estimator = rj.preset(name, gamma=GAMMA, initial=INITIAL, **knobs)
    run = rj.simulate(estimator, DISTURBED, T1, ts=[1.0, T1], dt=0.005)
    np.testing.assert_allclose(run.theta, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("make", [drem.Delays, drem.FilterBank])
def test_delays_and_poles_have_gradients(make):
    @jax.jit
    @jax.value_and_grad
    def final(knob):
        estimator = rj.Estimator(rj.Drem(make(knob[None])), None, rj.Gradient())
        return rj.simulate(estimator, PROBLEM, T1, ts=[T1], dt=0.01).theta[0, 0]

    assert final(0.753)[1] == pytest.approx(central_difference(lambda x: final(x)[0], 0.753), 1e-5)


def test_a_delay_beyond_the_memory_fails_loudly():
    rows = np.random.default_rng(0).normal(size=(40, 2))
    with pytest.warns(rj.EstimationWarning, match="not finite"):
        assert not rj.fit(
            rj.Estimator(rj.Drem(drem.Delays([20.0], memory=8))), rows, rows @ THETA
        ).ok


def test_elimination_gives_least_squares_after_every_row():
    random = np.random.default_rng(0)
    rows, output = random.normal(size=(30, 4)), random.normal(size=30)
    rows[:10, 2] = 0
    fitted = rj.fit(rj.preset("robust"), rows, output)
    for count in range(4, 31):
        expected = np.linalg.lstsq(rows[:count], output[:count])[0]
        np.testing.assert_allclose(fitted.theta[count - 1], expected, atol=1e-11)
        assert fitted.determined[count - 1].tolist() == [True, True, count > 10, True]

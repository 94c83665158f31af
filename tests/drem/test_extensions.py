"""Each extension against its published equations, integrated by SciPy."""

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
        assert fitted.identified[count - 1].tolist() == [True, True, count > 10, True]

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax import generator, signals
from regen_jax.core.knobs import find_knobs, with_knobs
from tests.support import central_difference

numbers = st.floats(-2, 2, allow_subnormal=False)
PULSE = rj.Problem(signals.Exponential(0.8, 0.5), -5.0)


def assert_invariants(estimator, size, speed, theta, **options):
    problem = rj.Problem(signals.Sinusoid(size, speed, 1.0) * signals.Window(0.3, 2.0), theta)
    inside = rj.simulate(estimator, problem, 4.0, internals=True, **options).internals
    np.testing.assert_allclose(inside["y2"], inside["phi21"] * theta, atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(inside["xi1"], (1 - inside["phi11"]) * theta, atol=1e-9, rtol=1e-9)
    expected = inside["delta"] * inside["phi11"] * theta
    np.testing.assert_allclose(inside["y1"], expected, atol=1e-9 * max(1, abs(size)), rtol=1e-9)
    return inside


@pytest.mark.filterwarnings("ignore:the excitation is over")
@given(numbers, numbers, numbers, st.floats(0.01, 0.49), numbers, numbers)
def test_both_regressions_hold_with_pumping_and_damping(size, speed, theta, beta, alpha, rate):
    estimator = rj.preset("paper", beta=beta, alpha=signals.Sinusoid(alpha, rate, 0.5))
    assert_invariants(estimator, size, speed, theta, dt=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the excitation is over")
@given(numbers, numbers, numbers, numbers, numbers, st.floats(-2, 0))
def test_both_regressions_hold_with_any_free_signals(size, speed, theta, u1, u2, u3):
    free = generator.FreeGenerator(u1 / 2, signals.Sinusoid(u2 / 2), u3)
    assert_invariants(rj.Estimator(None, free, rj.Gradient(1e-3)), size, speed, theta, dt=0.01)


@pytest.mark.filterwarnings("ignore:the excitation is over")
@given(st.floats(-3, 6), st.floats(-3, 6))
def test_the_sampled_step_is_stable_at_any_gain(size, gain):
    estimator = rj.preset("paper", alpha=10**gain, gamma=10**gain)
    inside = assert_invariants(estimator, 10**size, 1.0, 1.5, dt=0.1, solver="sampled")
    assert np.hypot(inside["phi11"], inside["phi21"]).max() <= 1 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "order"), [(None, 4), ("sampled", 2)])
def test_order_of_convergence(solver, order):
    def phi21(dt):
        options = {"ts": [2.0], "dt": dt, "solver": solver, "internals": True}
        return rj.simulate(rj.preset("paper"), PULSE, 2.0, **options).internals["phi21"][0]

    coarse, middle, fine = map(phi21, (0.1, 0.05, 0.025))
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage",
    [
        rj.Generator(0.3, generator.Feedback(signals.Exponential(1.0, 0.1), 0.2)),
        rj.Generator(0.3, signals.Piecewise([-0.1, 0.733, 1.517], [1.0, 2.0, 0.5])),
        rj.Generator(0.3, generator.Matched(0.5), readout=generator.Combined(0.5, 2.0, 3.0, 4.0)),
    ],
    ids=["feedback", "piecewise", "matched"],
)
def test_every_knob_has_the_right_gradient(stage):
    estimator = rj.Estimator(None, stage, rj.Gradient(2.0, initial=0.5))
    flat, unflatten = jax.flatten_util.ravel_pytree(
        {k.path: k.value for k in find_knobs(estimator)}
    )

    @jax.jit
    @jax.value_and_grad
    def final(flat):
        tuned = with_knobs(estimator, unflatten(flat))
        return rj.simulate(tuned, PULSE, 2.0, ts=[2.0], dt=0.01).theta[0]

    for slope, direction in zip(final(flat)[1], np.eye(flat.size), strict=True):
        expected = central_difference(lambda h, d=direction: final(flat + h * d)[0], 0.0)
        assert abs(expected) > 1e-4
        assert slope == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("size", [1e-4, 0.1, 3.3])
def test_reading_both_regressions_cannot_stall(size):
    stage = rj.Generator(readout=generator.BothRegressions())
    problem = rj.Problem(signals.Exponential(size), -5.0)
    run = rj.simulate(rj.Estimator(None, stage, rj.Gradient(2.0)), problem, 5.0, dt=0.01)
    assert run.error[-1] == pytest.approx(5 * np.exp(-10), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "sampled"])
def test_the_combined_regression_has_the_filtered_regressor(solver):
    # With u = (0, 1, 0) and Δ = 1, Φ₁₁ = 1 and Φ₂₁ = t, so the regressor is 2(1 − e⁻³ᵗ) + t/2.
    stage = generator.FreeGenerator(readout=generator.Combined(2.0, 0.5, pole1=3.0))
    options = {"ts": [1.0], "dt": 0.001, "solver": solver, "internals": True}
    run = rj.simulate(
        rj.Estimator(None, stage, rj.Gradient(1.0)), rj.Problem(1.0, 4.0), 1.0, **options
    )
    assert run.internals["convergence_rate"][0] == pytest.approx((2.5 - 2 * np.exp(-3)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "sampled"])
def test_the_vector_generator_keeps_its_regression(solver):
    stage = generator.VectorGenerator(
        signals.Sinusoid(0.3, [1.0, 2.0]), signals.Sinusoid(3.0, 1.5, 1.0), -1.0
    )
    problem = rj.Problem(signals.Sinusoid(1.0, [0.5, 2.0], 1.0), jnp.array([2.0, -3.0]))
    estimator = rj.Estimator(None, stage, rj.laws.LeastSquares())
    run = rj.simulate(estimator, problem, 4.0, dt=0.01, solver=solver)
    np.testing.assert_allclose(run.theta[-1], problem.theta, rtol=1e-9)

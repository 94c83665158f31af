"""Behind an equation, what is identified is within its error bar. SciPy gives the plants."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import signal

import regen_jax as rj
from tests.support import central_difference, second_order, second_order_model, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
TRUTH = np.array([2.0, 25.0, 50.0])
LAG = rj.Equation("y' + a*y = b*u", ["a", "b"], 3.0)
SCALED = rj.Equation("tau*y' + y = K*u", ["tau", "K"], 3.0)


def response(top, bottom, u, dt=0.01):
    top, bottom, _ = signal.cont2discrete((top, bottom), dt)
    return signal.lfilter(top[0], bottom, u)


def noisy(random, u, std, offset=0.0):
    return {"u": u, "y": random.normal(offset + response([50], [1, 2, 25], u), std)}


def binary(random, rows=1500):
    return np.repeat(np.sign(random.normal(size=rows // 30)), 30)


def last(estimator, log, **clock):
    found = rj.fit(estimator, log, **clock or {"dt": 0.01})
    return [np.asarray(x)[-1] for x in (found.theta, found.stderr, found.identified)]


def study(estimator, draw, truth, runs, **clock):
    """Each run's errors and standard errors. All must be identified."""
    random = np.random.default_rng(0)
    found = (last(estimator, draw(random), **clock) for _ in range(runs))
    theta, stderr, identified = map(np.array, zip(*found, strict=True))
    assert identified.all()
    return theta - truth, stderr


def held(error, stderr):
    return (np.abs(error) < 1.96 * stderr).mean()


def rms(error):
    return np.sqrt((error**2).mean(axis=0))


def step_and_rest(random):
    u = 1.0 * (np.arange(30_000) >= 100)
    return {"u": u, "y": random.normal(response([2], [0.5, 1], u), 0.05)}


@pytest.mark.parametrize("name", ["robust", "tracking", "adaptive"])
def test_a_parameter_on_the_highest_derivative_survives_a_long_rest(name):
    error, stderr = study(rj.preset(name, model=SCALED), step_and_rest, [0.5, 2.0], 2)
    assert (np.abs(error) < 3 * stderr).all()
    assert (stderr < 0.005).all()


def test_how_an_equation_is_scaled_does_not_matter():
    log = step_and_rest(np.random.default_rng(1))
    (a, b), (error_of_a, _), _ = last(rj.preset(model=LAG), log)
    theta, stderr, _ = last(rj.preset(model=SCALED), log)
    np.testing.assert_allclose(theta, [1 / a, b / a], rtol=1e-9)
    assert stderr[0] == pytest.approx(error_of_a / a**2, rel=1e-3)


def test_noise_at_rest_is_no_excitation():
    random = np.random.default_rng(0)
    for _ in range(20):
        log = {"u": np.ones(3000), "y": random.normal(2.0, 0.05, 3000)}
        assert not last(rj.preset(model=SCALED), log)[2][0]
        assert not last(rj.preset(model=LAG), log)[2].any()


def test_a_fast_filter_does_not_bias_a_step_response():
    estimator = rj.preset(model=second_order_model(30.0, from_rest=True))
    error, stderr = study(estimator, lambda random: noisy(random, np.ones(1000), 0.1), TRUTH, 60)
    assert (np.abs(error.mean(axis=0)) < 0.4 * rms(error)).all()
    assert held(error, stderr) > 0.9
    assert rms(error)[0] < 0.25


@pytest.mark.parametrize("bandwidth", [1.0, 4.0, 15.0])
def test_the_errors_are_those_of_the_real_scatter(bandwidth):
    estimator = rj.preset(model=second_order_model(bandwidth))
    error, stderr = study(estimator, lambda random: noisy(random, binary(random), 0.2), TRUTH, 100)
    assert (np.abs(np.log(rms(stderr) / rms(error))) < np.log(1.3)).all()


def test_so_they_are_in_continuous_time():
    for bandwidth, most in [(5.0, 1.3), (30.0, 3.0), (45.0, 10.0)]:
        estimator = rj.preset(model=second_order_model(bandwidth, from_rest=True))
        found = rj.monte_carlo(estimator, second_order, runs=512, key=1, t1=5.0, dt=0.01)
        assert held(found.error, found.stderr) > 0.93
        assert (rms(found.stderr) < most * found.rmse).all()
        assert (np.abs(found.error.mean(axis=0)) < 0.5 * found.rmse).all()


def test_instruments_after_one_step_from_an_offset_are_no_worse():
    model = rj.Equation("y'' + a1*y' + a0*y = b*u + c", ["a1", "a0", "b", "c"], 5.0)
    draw = functools.partial(noisy, u=1.0 * (np.arange(1000) > 100), std=0.1, offset=20.0)
    error, stderr = study(rj.preset("iv", model=model), draw, [*TRUTH, 500.0], 30)
    plain, _ = study(rj.preset(model=model), draw, [*TRUTH, 500.0], 30)
    assert (rms(error) <= 1.02 * rms(plain)).all()
    assert held(error, stderr) > 0.9


def pi_loop(random, reference, std, gain=1.0):
    x, total, log, pole = 0.0, 0.0, [], np.exp(-2 * 0.05)
    for wanted in reference:
        y = random.normal(x, std)
        total += 0.05 * (wanted - y)
        log.append((gain * (wanted - y) + 2 * total, y))
        x = pole * x + (1 - pole) * 1.5 * log[-1][0]
    return dict(zip("uy", np.transpose(log), strict=True))


@pytest.mark.parametrize("std", [0.0, 0.01])
def test_a_digital_controllers_smooth_output_is_found_to_be_held(std):
    log = pi_loop(np.random.default_rng(0), np.sin(0.05 * np.arange(1200)), std)
    theta, stderr, identified = last(rj.preset(model=LAG), log, dt=0.05)
    assert identified.all()
    assert (np.abs(theta - [2, 3]) < 2.5 * stderr).all()
    assert (stderr < 0.01).all()


def test_the_errors_allow_for_noise_that_is_fed_back():
    draw = functools.partial(pi_loop, reference=np.ones(2000), std=0.01, gain=3.0)
    assert held(*study(rj.preset(model=LAG), draw, [2.0, 3.0], 20, dt=0.05)) > 0.9


@pytest.mark.parametrize("from_rest", [False, True])
@pytest.mark.parametrize("missing", [(250, 350), (1, 50), (2, 50), (300, 325), (300, 303)], ids=str)
def test_a_gap_in_a_smooth_record_costs_nothing(missing, from_rest):
    def drive(t):
        return np.sin(t) + 0.5 * np.sin(2.3 * t)

    ts, kept = 0.02 * np.arange(500), np.ones(500, bool)
    kept[slice(*missing)] = False
    u, y = drive(ts), solve(lambda t, y: 3 * drive(t) - 2 * y, [0.0], ts)[:, 0]
    estimator = rj.preset(model=dataclasses.replace(LAG, from_rest=from_rest))
    for theta, _, identified in (
        last(estimator, {"u": u[kept], "y": y[kept]}, ts=ts[kept]),
        last(estimator, {"u": u, "y": np.where(kept, y, np.nan)}, dt=0.02),
    ):
        assert identified.all()
        np.testing.assert_allclose(theta, [2, 3], rtol=1e-5)


def test_a_held_input_may_jump_in_any_missing_row():
    random = np.random.default_rng(0)
    log = noisy(random, binary(random), 0.0)
    log["y"][random.random(1500) < 0.1] = np.nan
    theta = last(rj.preset(model=second_order_model()), log)[0]
    np.testing.assert_allclose(theta, TRUTH, rtol=3e-4)


@pytest.mark.parametrize(("start", "std"), [([0, 5], 0.0), ([0, 5], 0.1), ([0.3, 0], 0.01)])
def test_a_start_that_is_not_at_rest_is_estimated_or_marked(start, std):
    y = solve(lambda t, x: [x[1], 50 - 2 * x[1] - 25 * x[0]], start, 0.01 * np.arange(600))[:, 0]
    log = {"u": np.ones(600), "y": np.random.default_rng(0).normal(y, std)}
    estimator = rj.preset(model=second_order_model(from_rest=True))
    with pytest.warns(rj.EstimationWarning, match="initial conditions were estimated"):
        theta, stderr, identified = last(estimator, log)
    assert identified.all()
    assert (np.abs(theta - TRUTH) < 3 * stderr + 1e-5).all()
    assert stderr[0] < 0.1
    online = rj.Online(estimator, dt=0.01)
    with pytest.warns(rj.EstimationWarning, match="nothing is identified"):
        estimates = [online.update({"u": 1.0, "y": y}) for y in log["y"]]
    assert not estimates[-1].identified.any()


def test_the_bounds_and_the_errors_of_a_pinned_parameter():
    pinned = rj.preset(model=second_order_model(), lower=[0, 0, 50], upper=[10, np.inf, 50])
    error, stderr = study(pinned, lambda random: noisy(random, np.ones(1000), 0.1), TRUTH, 100)
    assert not error[:, 2].any() and not stderr[:, 2].any()
    np.testing.assert_allclose(rms(stderr[:, :2]), rms(error[:, :2]), rtol=0.25)
    assert rms(error)[1] < 0.1  # it is 0.3 with b free


@pytest.mark.parametrize("name", ["tracking", "adaptive"])
def test_a_change_behind_the_filter_is_followed(name):
    random, rows = np.random.default_rng(0), np.arange(6000)
    for tau in (np.where(rows < 3000, 0.5, 0.25), 0.5 - rows / 30_000):
        u, y = binary(random, 6000), [0.0]
        for pole, level in zip(np.exp(-0.01 / tau[:-1]), u, strict=False):
            y.append(pole * y[-1] + (1 - pole) * 2 * level)
        found = rj.fit(
            rj.preset(name, model=SCALED), {"u": u, "y": random.normal(y, 0.02)}, dt=0.01
        )
        error, known = np.asarray(found.theta)[:, 0] - tau, np.asarray(found.identified)[:, 0]
        assert known.mean() > 0.95
        assert held(error[known], np.asarray(found.stderr)[known, 0]) > 0.85
        assert abs(error[-1]) < 0.02


def test_the_gradient_goes_through_the_compensation():
    log = pi_loop(np.random.default_rng(0), np.sign(np.sin(0.1 * np.arange(100))), 0.1)

    def estimate(bandwidth):
        model = dataclasses.replace(SCALED, bandwidth=bandwidth, hold="next")
        return rj.fit(rj.preset("rls", model=model), log, dt=0.05).theta[-1, 0]

    both = jax.jit(lambda bandwidth: jax.jvp(estimate, (bandwidth,), (1.0,)))
    assert both(3.0)[1] == pytest.approx(central_difference(lambda x: both(x)[0], 3.0), rel=1e-5)


@pytest.mark.parametrize("kind", ["smooth noise", "disturbance"])
def test_the_errors_allow_for_what_is_not_white_noise_on_the_output(kind, recwarn):
    def draw(random):
        log, shocks = noisy(random, binary(random, 900), 0.01), random.normal(size=900)
        if kind == "disturbance":
            return log | {"y": log["y"] + response([20], [1, 2, 25], shocks)}
        return log | {"y": log["y"] + signal.lfilter([0.03], [1, -0.9], shocks)}

    error, stderr = study(rj.preset(model=second_order_model()), draw, TRUTH, 60)
    assert held(error, stderr) > 0.9
    assert (rms(stderr) < 2.5 * rms(error)).all()
    assert "not white" in str(recwarn.pop().message)


def test_the_errors_allow_for_noise_inside_a_curved_term():
    ts = 0.04 * np.arange(500)
    swing = solve(lambda t, x: [x[1], -0.05 * x[1] - 64 * np.sin(x[0])], [1.5, 0.0], ts)[:, 0]
    model = rj.Equation("y'' + c*y' + k*sin(y) = 0", ["c", "k"], 8.0)
    error, stderr = study(
        rj.preset(model=model),
        lambda random: {"y": random.normal(swing, 0.1)},
        [0.05, 64.0],
        40,
        dt=0.04,
    )
    assert held(error[:, 1], stderr[:, 1]) > 0.9


def test_noise_on_an_input_is_told_from_an_input_that_is_white():
    def measured(random):
        log = step_and_rest(random)
        return log | {"u": random.normal(log["u"], 0.05)}

    def applied(random):
        u = random.normal(size=3000)
        return {"u": u, "y": random.normal(response([2], [0.5, 1], u), 0.01)}

    for draw in (measured, applied):
        error, stderr = study(rj.preset(model=SCALED), draw, [0.5, 2.0], 20)
        assert held(error, stderr) >= 0.9
        assert rms(stderr)[0] < 2 * rms(error)[0]


def test_a_law_that_is_still_on_its_way_has_an_error_bar_that_reaches_the_truth():
    noise = {"y": rj.signals.GaussianNoise(0, 0.01, 0.01)}
    plant = rj.Plant(
        lambda t, x, u, p: p[1] * u - p[0] * x,
        0.0,
        [2.0, 3.0],
        lambda t, x: {"y": x},
        rj.signals.Sinusoid(),
        noise,
    )
    run = rj.simulate(rj.preset("gradient", gamma=0.1, model=LAG), plant, 5.0, ts=[5.0], dt=0.01)
    np.testing.assert_allclose(run.stderr, np.abs(run.error), rtol=0.05)
    assert not run.identified.any()

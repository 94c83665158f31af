import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

import regen_jax as rj
from regen_jax import signals
from tests.support import central_difference, second_order, second_order_model, solve

FIRST_ORDER = rj.Equation("x' = a*x + b*u", ["a", "b"], 5.0)
DECAY = rj.preset("rls", model=rj.Equation("x' = a*x", ["a"], 2.0))
DRIVEN = rj.preset("rls", model=rj.Equation("x' = a*x + u", ["a"], 2.0))


def regulator(key, design):
    return rj.Plant(
        lambda t, x, u, p: p[0] * x + p[1] * u,
        1.0,
        [2.0, 1.0],
        lambda t, x: {"x": x},
        controller=lambda t, measured, estimate: -design["gain"] * measured["x"],
        cost=lambda t, x, u: x**2 + u**2,
    )


def decay(theta=-1.0, **changes):
    parts = {"dynamics": lambda t, x, u, p: p * x, "measure": lambda t, x: {"x": x}}
    return rj.Plant(**{"initial": 1.0, "theta": theta, **parts, **changes})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"dt": 0.005}, {}, {"dt": 0.005, "solver": "sampled"}], ids=str
)
def test_a_pendulum_from_an_unknown_state(options):
    def field(t, x, u, p):
        return jnp.array([x[1], -p[0] * x[1] - p[1] * jnp.sin(x[0])])

    plant = rj.Plant(field, [2.0, -1.0], [0.3, 30.0], lambda t, x: {"y": x[0]})
    model = rj.Equation("y'' + c*y' + k*sin(y) = 0", ["c", "k"], 6.0)
    run = rj.simulate(rj.preset(model=model), plant, 3.0, ts=[1.0, 3.0], **options)
    np.testing.assert_allclose(run.theta[-1], [0.3, 30.0], rtol=1e-5)
    wanted = solve(lambda t, x: [x[1], -0.3 * x[1] - 30 * np.sin(x[0])], [2.0, -1.0], [1.0, 3.0])
    np.testing.assert_allclose(run.state, wanted, atol=1e-5)
    np.testing.assert_array_equal(run.measured["y"], run.state[:, 0])


@pytest.mark.slow
def test_equations_share_parameters_and_have_derivatives_inside_terms():
    def field(t, x, u, p):
        drag = p[1] * jnp.abs(x[1]) * x[1]
        return jnp.array([x[1], (u[0] - drag) / (p[0] * (2 + jnp.cos(x[0]))), u[1] - p[0] * x[2]])

    drive = signals.Sinusoid([3.0, 1.0], [1.5, 0.7])
    plant = rj.Plant(field, [0.5, 0.3, 1.0], [0.8, 0.4], lambda t, x: {"q": x[::2]}, drive)
    texts = ["m*(2 + cos(q1))*q1'' + d*abs(q1')*q1' = u1", "q2' + m*q2 = u2"]
    estimator = rj.preset("rls", model=rj.Equation(texts, ["m", "d"], 10.0))
    run = rj.simulate(estimator, plant, 6.0, ts=[6.0], dt=0.005, solver="sampled")
    np.testing.assert_allclose(run.theta[-1], [0.8, 0.4], rtol=3e-4)


@pytest.mark.slow
def test_tuning_the_bandwidth_comes_near_the_cramer_rao_bound():
    def response(theta):
        return signal.step((theta[2:], [1, *theta[:2]]), T=np.arange(1001) * 0.005)[1][1::2]

    truth, options = np.array([2.0, 25.0, 50.0]), {"t1": 5.0, "dt": 0.01}
    slopes = np.array(
        [central_difference(lambda s, e=e: response(truth + s * e), 0.0) for e in np.eye(3)]
    )
    bound = 0.1 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    start = rj.preset(model=second_order_model(30.0, from_rest=True))
    tuning = rj.tune(start, second_order, key=0, steps=50, batch=32, validation=128, **options)
    before, after = (
        rj.monte_carlo(estimator, second_order, runs=512, key=1, **options)
        for estimator in (start, tuning.estimator)
    )
    np.testing.assert_allclose(after.bound, bound, rtol=1e-3)
    assert (
        np.linalg.norm(after.rmse) < 1.4 * np.linalg.norm(bound) < np.linalg.norm(before.rmse) / 2
    )
    again = rj.replay(tuning.estimator, second_order, 7, key=1, ts=[5.0], **options)
    np.testing.assert_allclose(again.theta[-1], after.theta[7], rtol=1e-9)


@pytest.mark.slow
def test_an_unknown_initial_state_widens_the_bound():
    noise = {"x": signals.GaussianNoise(0, 0.1, 0.01)}
    run = rj.simulate(DECAY, decay(noise=noise), 20.0, ts=[20.0], dt=0.01)
    # The slopes are t·exp(−t) and exp(−t), whose integrated products are 1/4, 1/4 and 1/2.
    assert run.bound == pytest.approx(0.1 * (0.01 * 8) ** 0.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_tuning_the_cost_finds_the_regulators_gain(tmp_path):
    estimator = rj.preset("rls", model=FIRST_ORDER)
    options = {"key": 0, "t1": 8.0, "dt": 0.01, "design": {"gain": 9}}
    tuning = rj.tune(estimator, regulator, loss="cost", steps=80, batch=4, validation=4, **options)
    assert tuning.design["gain"] == pytest.approx(2 + 5**0.5, rel=0.01)
    assert list(tuning.knobs) == ["design.gain"]

    gains = np.array([-30.0, 3.0, 4.2, 9.0])
    with pytest.warns(rj.EstimationWarning, match="blew up"):
        sweep = rj.sweep(estimator, regulator, {"gain": gains}, runs=4, **options)
    np.testing.assert_allclose(sweep.cost[1:], ((1 + gains**2) / (2 * gains - 4))[1:], rtol=1e-4)
    assert (sweep.best, list(sweep.failed)) == ({"gain": 4.2}, [4, 0, 0, 0])
    rj.save_study(tmp_path / "study.npz", sweep.studies[1])
    loaded = rj.load_study(tmp_path / "study.npz")
    assert (loaded.names, loaded.mean_cost) == (("a", "b"), sweep.cost[1])


@pytest.mark.slow
def test_gradients_through_an_adaptive_loop():
    def cost(knobs):
        def controller(t, measured, estimate):
            return measured["r"] - (estimate.theta + knobs[0]) * measured["x"]

        plant = decay(
            1.0,
            dynamics=lambda t, x, u, p: p * x + u,
            input=signals.Sinusoid(),
            noise={"x": signals.GaussianNoise(3, 0.02, 0.02)},
            controller=controller,
            cost=lambda t, x, u: x**2 + 0.1 * u**2,
        )
        estimator = rj.preset(
            "gradient", gamma=knobs[1], model=rj.Equation("x' = a*x + u", ["a"], knobs[2])
        )
        return rj.simulate(estimator, plant, 3.0, ts=[3.0], dt=0.02).cost

    both, knobs = jax.jit(jax.value_and_grad(cost)), jnp.array([2.0, 8.0, 4.0])
    wanted = [
        central_difference(lambda s, e=e: both(knobs + s * e)[0], 0.0, 1e-5) for e in np.eye(3)
    ]
    assert np.abs(wanted).min() > 1e-5
    np.testing.assert_allclose(both(knobs)[1], wanted, rtol=1e-5)


@pytest.mark.slow
def test_runs_that_blow_up_are_in_no_average():
    def family(key):
        start = jax.random.uniform(key, minval=-1, maxval=1)
        return decay(
            1.0, dynamics=lambda t, x, u, p: p * x**2, initial=start, cost=lambda t, x, u: x**2
        )

    estimator = rj.preset("rls", model=rj.Equation("x' = a*x^2", ["a"], 2.0))
    with pytest.warns(rj.EstimationWarning, match="blew up"):
        study = rj.monte_carlo(estimator, family, runs=32, key=0, t1=4.0, dt=0.01)
    starts = np.array([family(jax.random.fold_in(jax.random.key(0), i)).initial for i in range(32)])
    np.testing.assert_array_equal(study.ok, starts < 1 / 4)
    np.testing.assert_allclose(
        study.cost[study.ok], (starts / (1 - 4 * starts) - starts)[study.ok], 1e-3
    )
    assert study.rmse < 1e-6
    assert "nan" not in repr(study)


@pytest.mark.slow
def test_a_step_too_coarse_for_the_loop_fails_with_a_better_one():
    estimator, plant = rj.preset("rls", model=FIRST_ORDER), regulator(None, {"gain": 250.0})
    with pytest.warns(rj.EstimationWarning, match="too coarse"):
        run = rj.simulate(estimator, plant, 1.0, ts=[1.0], dt=0.01)
    assert not run.ok
    assert run.suggested_dt <= 0.002


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "sampled"])
def test_a_restart_forgets_what_the_filter_holds_of_the_old_theta(solver):
    plant = decay(signals.Step(2.0, -1.0, -0.2), initial=0.0, dynamics=lambda t, x, u, p: p * x + 1)
    model = rj.Equation("x' = a*x + 1", ["a"], 2.0, from_rest=True)
    estimator = rj.preset("rls", model=model, restart_times=[2.0])
    run = rj.simulate(estimator, plant, 6.0, ts=[1.9, 6.0], dt=0.01, solver=solver)
    np.testing.assert_allclose(run.theta, run.truth, rtol=1e-5)
    assert np.isnan(run.bound)


@pytest.mark.slow
def test_a_digital_controller_keeps_its_rate_whatever_jumps_in_between():
    plant = rj.Plant(
        lambda t, x, u, p: p[0] * x + p[1] * u,
        1.0,
        [-1.0, 1.0],
        lambda t, x: {"x": x},
        input=signals.Step(0.15, 0.0, 1e-12),
        noise={"x": signals.GaussianNoise(0, 1e-12, 0.013)},
        controller=lambda t, measured, estimate: measured["r"] - 15 * measured["x"],
    )
    estimator = rj.preset("rls", model=dataclasses.replace(FIRST_ORDER, hold="next"))
    run = rj.simulate(estimator, plant, 1.0, ts=[0.3, 0.37, 1.0], dt=0.1, solver="sampled")
    pole = np.exp(-0.1) - 15 * (1 - np.exp(-0.1))
    np.testing.assert_allclose(run.input, -15 * pole ** np.array([3, 3, 10]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller", [None, lambda t, measured, estimate: 0.0], ids=["open", "closed"]
)
def test_small_errors_that_add_up_in_a_plant_fail_the_run(controller):
    def field(t, x, u, p):
        return jnp.array([x[1], u - 0.01 * x[1] - p[0] * x[0]])

    @jax.jit
    def ringing(omega):
        plant = rj.Plant(
            field, [1.0, 0], [omega**2], lambda t, x: {"y": x[0]}, controller=controller
        )
        model = rj.Equation("y'' + 0.01*y' + k*y = 0", ["k"], 5.0)
        run = rj.simulate(rj.preset("rls", model=model), plant, 100.0, ts=[100.0], dt=0.01)
        return run.ok, jnp.hypot(run.state[0, 0], run.state[0, 1] / omega), run.suggested_dt

    ok, amplitude, _ = ringing(15.0)
    assert ok
    assert amplitude == pytest.approx(np.exp(-0.5), rel=0.002)
    for omega in (30.0, 45.0, 200.0):  # the last is damped away in the repeated run too
        ok, _, shorter = ringing(omega)
        assert not ok
        assert shorter <= 0.002


@pytest.mark.slow
def test_chaos_is_not_blamed_on_the_step():
    def field(t, x, u, p):
        return jnp.array([p * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    plant = rj.Plant(field, np.ones(3), 10.0, lambda t, x: {"x": x[0], "y": x[1]})
    model = rj.Equation("x' = s*(y - x)", ["s"], 60.0)  # so fast that the run is repeated
    run = rj.simulate(rj.preset("rls", model=model), plant, 60.0, ts=[60.0], dt=0.01)
    assert run.ok
    assert run.theta[0] == pytest.approx(10)


@pytest.mark.slow
def test_a_signal_inside_a_function_is_resolved_or_fails_the_run():
    def dithered(t, measured, estimate):
        return jnp.sin(600 * t)

    plant = decay(dynamics=lambda t, x, u, p: p * x + u, initial=0.0, controller=dithered)
    with pytest.warns(rj.EstimationWarning, match="too coarse"):
        assert not rj.simulate(DRIVEN, plant, 1.0, ts=[1.0], dt=0.01).ok

    plant = decay(dynamics=lambda t, x, u, p: p * x + (abs(t - 4.5) < 0.002), initial=0.0)
    run = rj.simulate(DECAY, plant, 5.0, ts=[5.0])
    assert run.state[0] == pytest.approx(2 * np.sinh(0.002) * np.exp(-0.5), rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tuning has not converged")
def test_tuning_leaves_the_minimum_where_a_bias_changes_its_sign():
    def family(key):
        noise = {"y": signals.GaussianNoise(key, 0.02, 5e-4)}
        parts = {"theta": [120.0, 1e4, 3e3], "input": 2.0, "noise": noise}
        return dataclasses.replace(second_order(key), **parts)

    start = rj.preset("rls", model=second_order_model(600.0, from_rest=True))
    tuning = rj.tune(start, family, key=0, t1=0.3, dt=5e-4, steps=3, batch=8, validation=64)
    assert 50 < tuning.estimator.model.bandwidth < 200


@pytest.mark.slow
def test_a_sweep_of_the_input_moves_the_bound_and_one_key_is_not_for_two_signals():
    def family(key, size):
        noise = {"x": signals.GaussianNoise(key, 0.01, 0.05)}
        drive = signals.BinaryNoise(key, 1.0, 0.05) * size["u"]
        return decay(dynamics=lambda t, x, u, p: p * x + u, initial=0.0, input=drive, noise=noise)

    options = {"design": {"u": 1.0}, "runs": 2, "key": 0, "t1": 2.0, "dt": 0.05}
    with pytest.warns(rj.EstimationWarning, match="same key"):
        sweep = rj.sweep(DRIVEN, family, {"design.u": [1.0, 10.0]}, **options)
    bound = rj.plot.sweep(sweep, Figure()).axes[0].lines[-1].get_ydata()
    assert bound[0] == pytest.approx(10 * bound[1])


@pytest.mark.slow
def test_regressor_noise_shrinks_least_squares_and_leaves_the_bound():
    def family(key):
        ours, theirs = (signals.GaussianNoise(one, 0.5, 0.01) for one in jax.random.split(key))
        return rj.Problem(1.0, 3.0, ours, regressor_noise=theirs)

    study = rj.monte_carlo(rj.preset("rls"), family, runs=64, key=0, t1=25.0, dt=0.01)
    assert study.theta.mean() == pytest.approx(3 / 1.25, rel=0.005)
    assert study.bound == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dynamics": lambda t, x, u, p: jnp.ones(2)}, "dynamics gives shape"),
        ({"dynamics": lambda t, x, u, p: np.sin(x)}, "dynamics must be traceable"),
        ({"dynamics": 1.0}, "must be a function"),
        ({"measure": lambda x: {"x": x}}, r"measure must take the arguments \(t, x\)"),
        ({"measure": lambda t, x: x}, "dictionary"),
        ({"measure": lambda t, x: {"y": x}}, "not measured"),
        ({"theta": [1.0, 2.0]}, "theta has 2"),
        ({"noise": {"z": 0.1}}, "noise for 'z'"),
        ({"noise": signals.GaussianNoise(0)}, "maps the name"),
        ({"controller": lambda t, measured, estimate: measured["r"]}, "asks for 'r'"),
        ({"cost": lambda t, x, u: jnp.ones(2)}, "one number"),
    ],
)
def test_a_mistake_in_a_plant_is_named(changes, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.simulate(DECAY, decay(**changes), 1.0, dt=0.1)


@pytest.mark.parametrize(
    ("estimator", "family", "options", "cause"),
    [
        (rj.preset(), lambda key: decay(), {}, "needs an estimator with a model"),
        (DECAY, lambda key: rj.Problem(1.0, 1.0), {}, "needs a Plant"),
        (
            rj.preset(),
            lambda key: rj.Problem([1.0, 2.0], [1.0, 1.0], regressor_noise=0.1),
            {},
            "has shape",
        ),
        (DECAY, regulator, {}, "give design="),
        (DECAY, lambda key: decay(), {"design": 1.0}, "two arguments"),
        (DECAY, regulator, {"design": {"gain": "high"}}, "design.gain must be"),
    ],
)
def test_what_does_not_go_together(estimator, family, options, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.monte_carlo(estimator, family, runs=2, key=0, t1=1.0, dt=0.1, **options)

"""Observers in simulations, studies, tunings and closed loops."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import linalg

import regen_jax as rj
from regen_jax import signals
from regen_jax.core.knobs import knob
from regen_jax.core.ranges import POSITIVE
from regen_jax.observers.model import SystemModel

TEXT = "x' = u - x\ny = x + 0.5*u"
LAG = rj.System(TEXT, inputs=["u"])
STD, HOLD = 0.1, 0.05


class Kalman(rj.AbstractEstimator):
    """The filter of `LAG` under a held input, from a vague start. It counts its readings."""

    model: SystemModel = SystemModel(LAG)
    noise: dict = knob(POSITIVE, default_factory=lambda: {"y": jnp.asarray(STD)})
    prior: float = eqx.field(static=True, default=1e6)

    def init(self, given, *, sampled):
        return jnp.array([0.0, self.prior, 0.0, 0.0, 0.0], given.dtype)

    def step(self, t, dt, state, given):
        (x, variance, then, held, count), (y, u) = state, given
        decay, read = jnp.exp(then - t), jnp.isfinite(y)
        x, variance = decay * x + (1 - decay) * (held + u) / 2, decay**2 * variance
        gain = read * variance / (variance + self.noise["y"] ** 2)
        x += gain * (jnp.where(read, y, 0) - x - 0.5 * u)
        return jnp.array([x, (1 - gain) * variance, t, u, count + read])

    def output(self, t, state, given):
        found = {"x": state[0], "readings": state[4]}
        return rj.Estimate(state[:0], observed=found, observed_stderr={"x": state[1] ** 0.5})


def family(key):
    keys = jax.random.split(key, 3)
    noise = {"y": signals.GaussianNoise(keys[0], STD, HOLD)}
    drive = signals.BinaryNoise(keys[1], 1.0, 0.13)
    return LAG.plant(initial={"x": jax.random.normal(keys[2])}, input=drive, noise=noise)


@pytest.mark.parametrize("dt", [None, 0.01, 0.03])
def test_each_reading_counts_once_and_the_estimate_is_for_its_time(dt):
    plant, ts = family(jax.random.key(0)), np.array([0.0, 0.02, 0.05, 0.333, 1.0, 1.02])
    run = rj.simulate(Kalman(), plant, 1.02, ts=ts, dt=dt)
    np.testing.assert_array_equal(run.observed["readings"], [1, 1, 2, 7, 21, 21])
    # The error is least squares' in x(0), from the noise so far, and decays with it.
    times = np.arange(21) * HOLD
    weights = np.exp(-times) * (times <= ts[:, None] + 1e-9)
    start = weights @ np.asarray(plant.noise["y"](times + 1e-6)) / (weights**2).sum(axis=1)
    np.testing.assert_allclose(run.observed_error["x"], start * np.exp(-ts), atol=1e-7)
    np.testing.assert_array_equal(run.observed_truth["x"], run.state[:, 0])
    bound = STD * np.exp(-1.02) * (2 * HOLD / (1 - np.exp(-2.04))) ** 0.5
    np.testing.assert_allclose(run.observed_bound["x"], bound, rtol=1e-6)
    assert run.observed_identified["x"].all()
    assert run.observed_truth.keys() == {"x"}
    assert f"truth: {run.state[-1, 0]:.6g}" in str(run)


def test_a_study_has_the_errors_of_the_states(tmp_path):
    options = {"runs": 400, "key": 0, "t1": 1.0, "quantiles": [0.5], "settle": 0.02}
    study = rj.monte_carlo(Kalman(), family, checkpoint=tmp_path / "kept", chunk=128, **options)
    assert study.dt == HOLD
    assert study.theta.shape == (400, 0)
    errors, stderr = study.observed_error["x"], study.observed_stderr["x"]
    assert np.mean(np.abs(errors) < 1.96 * stderr) == pytest.approx(0.95, abs=0.035)
    assert study.observed_rmse["x"] == pytest.approx(study.observed_bound["x"], rel=0.15)
    assert study.observed_bands["x"][0, -1] == pytest.approx(np.median(abs(errors)), rel=0.04)
    np.testing.assert_array_equal(np.isinf(study.settling), np.abs(errors) > 0.02)
    assert f"{study.observed_rmse['x']:.4g}" in str(study)
    assert len(rj.plot.study(study, Figure()).axes) == 3

    rj.save_study(tmp_path / "study.npz", study)
    again = rj.monte_carlo(Kalman(), family, checkpoint=tmp_path / "kept", chunk=128, **options)
    for other in (again, rj.load_study(tmp_path / "study.npz")):
        np.testing.assert_array_equal(other.observed_error["x"], errors)
        assert str(other) == str(study)


@pytest.mark.slow
def test_tuning_finds_the_noise_level_that_suits_the_prior():
    start, options = Kalman(noise={"y": jnp.asarray(2.0)}, prior=1.0), {"key": 0, "t1": 0.3}
    tuning = rj.tune(start, family, steps=60, batch=128, validation=256, **options)
    assert tuning.estimator.noise["y"] < 3 * STD
    grid = rj.sweep(start, family, {"noise.y": [2.0, STD, 1.0]}, runs=100, **options)
    assert grid.best == {"noise.y": STD}
    assert grid.observed_rmse["x"].argmin() == 1
    assert len(rj.plot.sweep(grid, Figure()).axes) == 1


def test_a_controller_has_the_present_reading():
    def controller(t, measured, estimate):
        return estimate.observed["readings"] + estimate.observed["x"]

    plant = LAG.plant(initial={"x": 2.0}, controller=controller)
    run = rj.simulate(Kalman(), plant, 0.25, ts=[0.0, 0.05, 0.1, 0.25], dt=0.1)
    x, inputs = 2.0, []
    for count in (1, 2, 3):
        inputs.append(count + x)
        x = inputs[-1] + (x - inputs[-1]) * np.exp(-0.1)
    np.testing.assert_allclose(run.input, np.array(inputs)[[0, 0, 1, 2]], rtol=1e-6)
    np.testing.assert_allclose(run.observed_error["x"], 0, atol=1e-6)


def test_a_plant_by_hand_has_the_truths_that_it_measures():
    system = rj.System("x' = u - x", inputs=["u"], measured=["x"])
    noise = {"y": signals.Sampled(np.arange(5) * 0.25, np.zeros(5))}

    def measure(t, x):
        return {"y": x + 0.5, "x": x}

    plant = rj.Plant(lambda t, x, u, p: u - x, 2.0, [], measure, input=1.0, noise=noise)
    run = rj.simulate(Kalman(), plant, 0.9, ts=[0.9])
    assert run.observed["readings"] == 4
    np.testing.assert_allclose(run.observed_truth["x"], 1 + np.exp(-0.9))
    with pytest.raises(rj.InputError, match="y"):
        rj.simulate(Kalman(), system.plant(), 1.0)


@pytest.mark.slow
def test_the_bound_knows_the_starts_that_the_text_gives():
    text = "x' = -a*x + z\nz' = -2*z\nhidden' = -hidden\nx(0) = 3*a"
    system, noise = rj.System(text, measured=["x"]), {"x": signals.GaussianNoise(0, STD, 0.01)}
    plant = system.plant({"a": 0.5}, {"z": 1.0, "hidden": 1.0}, noise=noise)
    run = rj.simulate(rj.preset("ekf", model=system), plant, 2.0)

    def states(a, z):
        ts = (np.arange(2001) - 0.5).clip(0) / 1000
        return np.array(
            [linalg.expm(np.array([[-a, 1], [0, -2]]) * t) @ [3 * a, z] for t in [*ts[1:], 2]]
        )

    slopes = (
        np.stack([states(0.5 + a, 1 + z) - states(0.5 - a, 1 - z) for a, z in np.eye(2) * 1e-5])
        / 2e-5
    )
    seen = slopes[:, :-1, 0]
    covariance = np.linalg.inv(seen @ seen.T * 1e-3 / (STD**2 * 0.01))
    np.testing.assert_allclose(run.bound, covariance[0, 0] ** 0.5, rtol=1e-4)
    for name, last in zip("xz", slopes[:, -1].T, strict=True):
        np.testing.assert_allclose(
            run.observed_bound[name], (last @ covariance @ last) ** 0.5, 1e-4
        )
    assert np.isinf(run.observed_bound["hidden"])
    assert "(not revealed), truth: 0.135335" in str(run)
    assert [x.get_ylabel() for x in rj.plot.run(run, Figure()).axes[2:5]] == list(system.states)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["ekf", "gpebo"])
def test_feedback_of_observed_states_holds_an_unstable_plant(preset):
    model = rj.System("x'' = 4*x + u + load\nload' = ?", inputs=["u"], measured=["x"])
    truth = rj.System("x'' = 4*x + u + load\nload' = 1 - load", inputs=["u"], measured=["x"])

    def controller(t, measured, estimate):
        x = estimate.observed
        return -20 * x["x"] - 8 * x["x'"] - x["load"]

    noise = {"x": signals.GaussianNoise(0, 1e-3, 0.01)}
    plant = truth.plant(initial={"x": 0.3}, noise=noise, controller=controller)
    run = rj.simulate(rj.preset(preset, model=model), plant, 8.0)
    assert np.abs(run.state[-50:, 0]).max() < 0.02
    np.testing.assert_allclose(run.observed_truth["load"], 1 - np.exp(-run.ts), atol=1e-6)
    assert np.abs(run.observed_error["load"][-50:]).max() < 0.1
    assert np.isnan(run.observed_bound["load"])


def test_a_wandering_state_follows_its_signal_across_a_jump():
    system = rj.System(f"{TEXT} + 0*load\nz' = load\nload' = ?", inputs=["u"])
    plant = system.plant(initial={"load": signals.Step(0.55, 0.0, 2.0)}, cost=lambda t, x, u: x[2])
    run = rj.simulate(Kalman(), plant, 1.0, ts=[1.0], dt=0.1)
    np.testing.assert_allclose([*run.state[0], run.cost], [0, 0.9, 2, 0.9])


@pytest.mark.slow
def test_a_chain_behind_an_observer_gives_what_fit_does():
    system = rj.System("x' = v\nv' = push - drag", inputs=["push"], measured=["x"])
    noise = {"x": signals.GaussianNoise(0, STD, HOLD)}
    plant = system.plant({"drag": 1.0}, input=signals.Sinusoid(), noise=noise)
    estimator = rj.preset("gradient", model=system)
    run = rj.simulate(estimator, plant, 5.0, ts=np.arange(101) * HOLD)
    fit = rj.fit(estimator, run.measured, dt=HOLD, cov_type="nonrobust")
    for field in ("theta", "stderr"):
        np.testing.assert_allclose(getattr(run, field)[-1], getattr(fit, field)[-1], rtol=1e-6)
    np.testing.assert_allclose(run.observed["v"][10:], fit.observed["v"][10:], atol=1e-6)
    assert [axes.get_ylabel() for axes in rj.plot.fit(fit, Figure()).axes] == ["drag", "x", "v"]


@pytest.mark.slow
def test_the_gradient_in_an_observers_noise_levels():
    plant = family(jax.random.key(1))

    def loss(levels):
        given = {"noise": {"y": levels[0]}, "process_noise": {"x": levels[1]}}
        run = rj.simulate(rj.preset("ekf", model=LAG, **given), plant, 1.0, ts=[0.52, 1.0])
        return (run.errors**2).sum()

    levels, steps = np.array([0.2, 0.3]), np.eye(2) * 1e-6
    differences = [(loss(levels + step) - loss(levels - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(loss)(levels), differences, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tuning has not converged")
def test_an_observer_with_no_levels_given_is_tuned_by_its_caution():
    estimator = rj.preset("ekf", model=LAG, caution=20.0)
    tuned = rj.tune(estimator, family, key=0, t1=0.5, batch=4, validation=4, steps=20)
    assert list(tuned.knobs) == ["caution"]
    assert tuned.validation_losses.min() < tuned.validation_losses[0]

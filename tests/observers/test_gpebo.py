"""GPEBO against a Kalman filter in NumPy, exact simulations and closed forms."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import regen_jax as rj
from regen_jax.observers.gpebo.transition import increment
from tests.support import central_difference

L, C, H = 1e-3, 470e-6, 50e-6
BOOST = f"{L}*i' = source - (1 - d)*v\n{C}*v' = (1 - d)*i - load*v\n"
K = np.arange(2000)
DUTIES = {
    "constant": lambda t: 0.5 + 0 * t,
    "stepped": lambda t: 0.4 + 0.2 * (np.floor(t / H + 1e-6) // 400 % 2),
    "sinusoidal": lambda t: 0.5 + 0.1 * np.sin(300 * t),
}
SPRING = rj.System("v' = b*u + g - v - 4*x\nx' = v", inputs=["u"], measured=["x"])


def boost(more=""):
    return rj.System(BOOST + more, inputs=["d"], measured=["v"])


@functools.cache
def boosted(duty, later_load=0.1, rows=2000, start=(0.0, 12.0), ramp=0.0, held=False):
    """The current, and the log. The load steps after 2,000 rows, and grows by `ramp` a row."""
    x, states = np.array([*start, 1.0]), []
    for k in range(rows):
        states.append(x)
        on = 1 - DUTIES[duty]((k if held else k + 0.5) * H)
        load = (0.1 if k < 2000 else later_load) + ramp * k
        x = expm(H * np.array([[0, -on / L, 12 / L], [on / C, -load / C, 0], [0, 0, 0]])) @ x
    current, voltage, _ = np.transpose(states)
    return current, {"v": voltage, "d": DUTIES[duty](np.arange(rows) * H)}


def noisy(log, name, std, seed=0):
    return log | {name: log[name] + std * np.random.default_rng(seed).normal(size=len(log[name]))}


def sprung(ts, u):
    """The transitions of (v, x, b, g), and its true values."""
    steps, states = [], [np.array([0.5, 1.0, 2.0, -3.0])]
    for h, held in zip(np.diff(ts), u, strict=False):
        steps.append(expm(h * np.array([[-1, -4, held, 1], [1, 0, 0, 0], [0] * 4, [0] * 4])))
        states.append(steps[-1] @ states[-1])
    return steps, np.array(states)


def test_with_no_forgetting_it_is_a_kalman_filter():
    random = np.random.default_rng(0)
    ts, u = np.cumsum(random.uniform(0.05, 0.15, 200)), random.normal(size=200)
    steps, states = sprung(ts, u)
    y = states[:, 1] + 0.1 * random.normal(size=200)
    y[[20, 50, 51]] = np.nan
    estimator = rj.preset("gpebo", model=SPRING, forgetting=1, noise={"x": 0.1}, hold="next")
    fitted = rj.fit(estimator, {"x": y, "u": u}, ts=ts)

    # With no prior, the filter starts from the four rows that determine it.
    flows = [functools.reduce(lambda a, b: b @ a, steps[:k], np.eye(4)) for k in range(4)]
    solver = flows[3] @ np.linalg.inv([flow[1] for flow in flows])
    mean, factor = solver @ y[:4], 0.1 * solver
    assert not fitted.observed_identified["v"][:3].any()
    for k in range(3, 200):
        if k > 3:
            mean, factor = steps[k - 1] @ mean, steps[k - 1] @ factor
        if k > 3 and np.isfinite(y[k]):  # Potter's update
            variance = factor[1] @ factor[1] + 0.01
            gain = factor @ factor[1] / variance
            mean = mean + gain * (y[k] - mean[1])
            factor = factor - np.outer(gain, factor[1]) / (1 + np.sqrt(0.01 / variance))
        found = [fitted.observed["v"][k], fitted.observed["x"][k], *fitted.theta[k]]
        np.testing.assert_allclose(found, mean, rtol=1e-9, atol=1e-10)
        stderr = [fitted.observed_stderr[name][k] for name in "vx"]
        np.testing.assert_allclose(stderr, np.linalg.norm(factor[:2], axis=1), rtol=1e-9)


@pytest.mark.parametrize("duty", DUTIES)
def test_the_boost_converter_is_found_from_its_voltage(duty):
    current, log = boosted(duty)
    fitted = rj.fit(rj.preset("gpebo", model=boost()), log, dt=H)
    np.testing.assert_allclose(fitted.theta[-1], [12, 0.1], rtol=1e-3)
    assert fitted.observed["i"][-1] == pytest.approx(current[-1], rel=1e-3)


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.parametrize("held", [False, True])
def test_a_duty_that_looks_smooth_may_have_been_held(held):
    (current, log), estimator = boosted("sinusoidal", held=held), rj.preset("gpebo", model=boost())
    fitted = rj.fit(estimator, log, dt=H)
    found = [*fitted.theta[-1], fitted.observed["i"][-1]]
    np.testing.assert_allclose(found, [12, 0.1, current[-1]], rtol=1e-3)

    fits = [rj.fit(estimator, noisy(log, "v", 0.1, seed), dt=H) for seed in range(40)]
    errors, stderr = np.transpose([(x.theta[-1, 1] - 0.1, x.stderr[-1, 1]) for x in fits])
    told = rj.preset("gpebo", model=boost(), hold="next" if held else "linear")
    least = rj.fit(told, noisy(log, "v", 0.1), dt=H).stderr[-1, 1]
    assert np.sqrt(np.mean(errors**2)) < 1.5 * least
    assert np.sqrt(np.mean((errors / stderr) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("duty", ["stepped", "sinusoidal"])
def test_missing_cells_dropped_rows_and_a_gap_do_no_harm(duty):
    (current, log), random = boosted(duty), np.random.default_rng(0)
    estimator = rj.preset("gpebo", model=boost())
    holes = {
        name: np.where((random.random(2000) < 0.1) | (K < 3), np.nan, log[name]) for name in log
    }
    holes["d"][::400] = np.where(K[::400] > 0, log["d"][::400], np.nan)  # the steps are logged
    kept = (K % 400 != 0) & (K % 7 != 3) & ((K < 500) | (K > 1100))
    dropped = rj.fit(estimator, {name: x[kept] for name, x in log.items()}, ts=H * K[kept])
    sparse = log | {"v": np.where(K % 10 == 0, log["v"], np.nan)}
    for fitted in dropped, *(rj.fit(estimator, x, dt=H) for x in (holes, sparse)):
        np.testing.assert_allclose(fitted.theta[-1], [12, 0.1], rtol=3e-3)
        assert fitted.observed["i"][-1] == pytest.approx(current[-1], rel=3e-3)


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_the_intervals_hold_although_the_reading_is_in_the_matrices():
    (current, log), estimator = boosted("constant"), rj.preset("gpebo", model=boost())
    fits = [rj.fit(estimator, noisy(log, "v", 0.1, seed), dt=H) for seed in range(60)]
    errors = np.array([[x.observed["i"][-1] - current[-1], x.theta[-1, 1] - 0.1] for x in fits])
    stderr = np.array([[x.observed_stderr["i"][-1], x.stderr[-1, 1]] for x in fits])
    np.testing.assert_allclose(np.sqrt(np.mean((errors / stderr) ** 2, axis=0)), 1, atol=0.3)


def test_a_steady_state_does_not_reveal_the_load():
    estimator = rj.preset("gpebo", model=boost())
    log = {"v": np.full(20_000, 24.0), "d": np.full(20_000, 0.5)}
    fitted = rj.fit(estimator, log, dt=H)
    assert fitted.identified[-1].tolist() == [True, False]
    assert not fitted.observed_identified["i"].any()
    # Noise on the reading in load*v must not pass for excitation.
    for seed in range(5):
        fitted = rj.fit(estimator, noisy(log, "v", 0.1, seed), dt=H)
        assert (fitted.identified[100:] == np.array([True, False])).all()
        assert np.isinf(fitted.stderr[100:, 1]).all()
        assert not fitted.observed_identified["i"][100:].any()


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_step_after_a_steady_state_reveals_the_load():
    current, log = boosted("stepped", start=(10 / 3, 20.0))
    fitted = rj.fit(rj.preset("gpebo", model=boost()), noisy(log, "v", 0.1), dt=H)
    assert fitted.identified[[399, -1], 1].tolist() == [False, True]
    np.testing.assert_allclose(fitted.theta[-1], [12, 0.1], rtol=5e-3)
    assert fitted.observed["i"][-1] == pytest.approx(current[-1], rel=5e-3)


@pytest.mark.slow
def test_a_later_trial_at_rest_keeps_what_the_first_has_taught():
    moving = noisy(boosted("stepped")[1], "v", 0.1) | {"t": H * K}
    resting = noisy({"v": np.full(2000, 24.0), "d": np.full(2000, 0.5), "t": H * K}, "v", 0.1)
    resting["v"][0] = -9999
    fitted = rj.identify([moving, resting], system=boost(), time="t", estimator="gpebo")
    found = [fitted.system.known[name] for name in ("source", "load")]
    np.testing.assert_allclose([*found, fitted.observed["i"][-1]], [12, 0.1, 4.8], rtol=5e-3)


@pytest.mark.parametrize(
    ("rows", "value"), [(0, -9999), (1, -9999), (500, -9999), (500, 0), (slice(500, 560), -9999)]
)
def test_a_gross_outlier_is_left_out(rows, value):
    log, estimator = noisy(boosted("stepped")[1], "v", 0.1), rj.preset("gpebo", model=boost())
    clean = rj.fit(estimator, log, dt=H)
    log["v"][rows] = value
    fitted = rj.fit(estimator, log, dt=H)
    assert (abs(fitted.theta[-1] - clean.theta[-1]) < clean.stderr[-1]).all()
    np.testing.assert_allclose(fitted.stderr[-1], clean.stderr[-1], rtol=0.1)


@pytest.mark.slow
def test_the_answer_to_a_brief_pulse_is_no_outlier():
    system = rj.System("x' = -x\ny = x + b*u", inputs=["u"])
    u = 1.0 * (K[:200] == 100)
    log = noisy({"u": u, "y": np.exp(-0.01 * K[:200]) + 50 * u}, "y", 0.01)
    fitted = rj.fit(rj.preset("gpebo", model=system), log, dt=0.01)
    assert fitted.theta[-1, 0] == pytest.approx(50, abs=0.05)


@pytest.mark.slow
def test_a_start_is_used_unless_the_readings_contradict_it():
    log = noisy(boosted("stepped")[1], "v", 0.1)
    for start in (0.0, 12.0), (0.3, 12.0), (5.0, 12.0), (0.0, 0.0):
        system = boost().given(**{"i(0)": start[0], "v(0)": start[1]})
        fitted = rj.fit(rj.preset("gpebo", model=system), log, dt=H)
        assert (abs(fitted.theta[-1] - np.array([12, 0.1])) < 3 * fitted.stderr[-1]).all()
        assert fitted.stderr[-1, 1] < 1e-4
        assert fitted.observed_identified["i"][2:200].all() == (start == (0.0, 12.0))


@pytest.mark.slow
@pytest.mark.parametrize("std", [0, 0.01])
def test_the_error_bar_covers_the_fault_of_a_stable_model(std):
    system = rj.System("x'' + 20*x' + 30*x = 40*u", inputs=["u"], measured=["x"])
    log = noisy({"u": np.full(2000, 0.63), "x": np.full(2000, 0.805)}, "x", std)
    fitted = rj.fit(rj.preset("gpebo", model=system), log, dt=0.01)
    error, stderr = abs(fitted.observed["x"] - 0.805), fitted.observed_stderr["x"]
    assert np.mean(error < 2 * stderr) > 0.9
    assert stderr[-1] < 0.035  # the model alone says 0.84


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.parametrize("normalise", [True, False])
def test_a_generator_converges_in_a_short_run_with_gains_to_suit(normalise):
    current, log = boosted("stepped")
    drem = rj.Drem(normalise=normalise)

    def fitted(alpha, gamma):
        chain = {"generator": rj.Generator(alpha=alpha), "law": rj.Gradient(gamma)}
        return rj.fit(rj.preset("gpebo", model=boost(), drem=drem, **chain), log, dt=H)

    np.testing.assert_allclose(fitted(100.0, 2000.0).theta[-1], [12, 0.1], rtol=1e-4)
    slow = fitted(1.0, 2.0)
    assert not slow.identified[-1].any()
    assert not slow.observed_identified["i"][-1]
    assert (abs(slow.theta[-1] - np.array([12, 0.1])) < 2 * slow.stderr[-1]).all()
    assert abs(slow.observed["i"][-1] - current[-1]) < 2 * slow.observed_stderr["i"][-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_parameter_does_not_take_the_blame_for_a_state_that_jumps():
    system = rj.System("x' = u - a*x - load\nload' = ?", inputs=["u"], measured=["x"])
    t = 0.01 * np.arange(200)
    step = 5 / 3 * np.expm1(-3 * np.maximum(t - 1, 0))
    log = {"u": 10 * np.cos(10 * t) + 3 * np.sin(10 * t), "x": np.sin(10 * t) + step}
    fitted = rj.fit(rj.preset("gpebo", model=system), noisy(log, "x", 0.005), dt=0.01)
    assert abs(fitted.theta[-1, 0] - 3) < min(2 * fitted.stderr[-1, 0], 0.15)


@pytest.mark.slow
def test_forgetting_follows_a_load_that_steps():
    (current, log), system = boosted("stepped", 0.15, 4000), boost("source' = 0\nload' = ?")
    log = noisy(log, "v", 0.1)
    fitted = rj.fit(rj.preset("gpebo", model=system), log, dt=H)
    assert fitted.theta.shape == (4000, 0)
    found = [fitted.observed[name][-1] for name in ("i", "source", "load")]
    np.testing.assert_allclose(found, [current[-1], 12, 0.15], rtol=0.01)
    stuck = rj.fit(rj.preset("gpebo", model=system, forgetting=1), log, dt=H)
    assert stuck.observed["load"][-1] < 0.14

    log, held = boosted("stepped", rows=4000, ramp=1e-5)[1], []
    for seed in range(8):
        fitted = rj.fit(rj.preset("gpebo", model=system), noisy(log, "v", 0.1, seed), dt=H)
        error = abs(fitted.observed["load"] - 0.1 - 1e-5 * np.arange(4000))
        held.append(error < 1.96 * fitted.observed_stderr["load"])
    assert np.mean(held) > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_nothing_overflows_in_float32_and_what_is_unseen_stays_marked():
    text = """
        fast' = 1e7*(b*u - fast)
        x' = 2*x + fast
        runaway' = 0.5*runaway + x
        drift' = x
        energy := drift^2
        tiny = 1e-6*x
        huge = 1e5*fast
    """
    t, random = 0.01 * np.arange(100_000), np.random.default_rng(0)
    x, fast = np.sin(t), np.cos(t) - 2 * np.sin(t)
    log = {
        "u": fast / 3,
        "tiny": 1e-6 * random.normal(x, 0.01),
        "huge": 1e5 * random.normal(fast, 1),
    }
    estimator = rj.preset("gpebo", model=rj.System(text, inputs=["u"]))
    fitted = rj.fit(estimator, {name: np.float32(y) for name, y in log.items()}, dt=0.01)
    assert all(np.isfinite(values).all() for values in fitted.observed.values())
    assert fitted.theta[-1, 0] == pytest.approx(3, rel=1e-3)
    errors = (fitted.observed["x"] - x) / fitted.observed_stderr["x"]
    assert np.std(errors[100:]) == pytest.approx(1, abs=0.2)
    for name in ("runaway", "drift", "energy"):
        assert not fitted.observed_identified[name].any()
        assert np.isinf(fitted.observed_stderr[name]).all()


@pytest.mark.slow
def test_a_gradient_chain_converges_untuned_and_its_error_bars_hold_meanwhile():
    ts, u = 0.02 * K, 1.0 * (K // 75 % 2)
    states = sprung(ts, u)[1]
    log = noisy({"x": states[:, 1], "u": u}, "x", 0.01)
    fitted = rj.fit(rj.preset("paper", model=SPRING), log, dt=0.02)
    np.testing.assert_allclose(fitted.theta[-1], [2, -3], rtol=0.01)
    assert abs(fitted.theta[100, 1] + 3) > 0.5
    assert np.mean(abs(fitted.observed["v"] - states[:, 0]) < 2 * fitted.observed_stderr["v"]) > 0.9


@pytest.mark.slow
def test_known_starts_restarts_and_bounds():
    system = rj.System("x' = v\nv' = b*u\nx(0) = 2*b", inputs=["u"], measured=["v"])
    t = 0.01 * np.arange(200)
    log = {"u": np.ones(200), "v": np.where(t < 1, 3 * t, 2 + t)}
    estimator = rj.preset("gpebo", model=system, restart_times=[1.0], lower=1.5)
    fitted = rj.fit(estimator, log, dt=0.01)
    np.testing.assert_allclose(fitted.observed["x"][1:99], 6 + 1.5 * t[1:99] ** 2)
    np.testing.assert_allclose(fitted.theta[[98, -1], 0], [3, 1.5])
    assert abs(fitted.observed["v"][-1] - log["v"][-1]) <= fitted.observed_stderr["v"][-1] * 1.001


@pytest.mark.slow
def test_the_forgetting_has_a_gradient():
    system, t = rj.System("x' = -x + u", inputs=["u"], measured=["x"]), 0.01 * np.arange(300)
    log = {"u": np.zeros(300), "x": np.sin(t)}

    @jax.jit
    @jax.value_and_grad
    def last(forgetting):
        fitted = rj.fit(rj.preset("gpebo", model=system, forgetting=forgetting), log, dt=0.01)
        return fitted.observed["x"][-1]

    assert last(0.97)[1] == pytest.approx(central_difference(lambda x: last(x)[0], 0.97), rel=1e-4)


def test_a_step_is_exact_for_a_ramp_at_any_stiffness():
    a, start, end = (
        np.array([[-1.0, 3.0], [0.5, -40.0]]),
        np.array([1.0, 2.0]),
        np.array([-1.0, 5.0]),
    )
    step = jax.jit(increment)
    for h in (1e-3, 1.0, 1e5):
        whole = np.zeros((4, 4))
        whole[:2], whole[3, 2] = h * np.column_stack([a, start, end - start]), 1
        path = [h * np.column_stack([a, b]) for b in (start, (start + end) / 2, end)]
        expected = expm(whole)[:2, :3] - np.eye(2, 3)
        np.testing.assert_allclose(step(np.array(path)), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("z' = u - a*z\nx' = z", "a*z"),
        ("tau*x' + x = u", "tau*x'"),
        ("x' = z\nf := sin(z)\nz' = u - f", "sin(z)"),
        ("x' = u/a", "u/a"),
        ("x' = a*b*x + u", "a*b*x"),
        ("x' = z\nz' = u\ny = z^2", "z^2"),
    ],
)
def test_another_form_is_refused_with_its_term(text, term):
    with pytest.raises(rj.InputError, match="observer") as refusal:
        rj.preset("robust", model=rj.System(text, inputs=["u"], measured=["x"]))
    assert f"the term {term}." in str(refusal.value)


def test_an_output_may_stand_for_its_state():
    assert rj.Gpebo(rj.System("q'' = -k*sin(q)\ny = 2*q + 1")).parameters == ("k",)


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("gpebo", {"model": None}, "must be a System"),
        ("gpebo", {"noise": {"v": 0.1}}, "no output"),
        ("gpebo", {"noise": 0.1}, "dictionary"),
        ("gpebo", {"forgetting": 2}, "at most 1"),
        ("gpebo", {"model": rj.Gpebo(SPRING), "hold": "next"}, "Gpebo already"),
        ("iv", {}, "need an Equation"),
    ],
)
def test_bad_settings_are_refused(name, settings, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.preset(name, **{"model": SPRING} | settings)

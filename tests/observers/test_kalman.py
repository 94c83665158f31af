"""The presets ekf and observer, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy
from scipy.integrate import odeint

import regen_jax as rj
from regen_jax.observers import factor

OSCILLATOR = "x' = v; v' = -4*x - 0.4*v + u; -3 < x(0) < 3; -6 < v(0) < 6"
LOADED = rj.System("y' = load - 1.5*y; load' = ?", measured=["y"])
PENDULUM = rj.System(
    "q'' + b*q' + g*sin(q) = k*u; 0.08 < b < 2; 2 < g < 50; 0.4 < k < 10", ["u"], ["q"]
)
DT = 0.02


def held(slope, start, inputs, dt=DT):
    states = [np.array(start, float)]
    for u in inputs[:-1]:
        states.append(odeint(slope, states[-1], [0, dt], (u,), rtol=1e-10, atol=1e-12)[-1])
    return np.array(states)


def swing(seed, theta, rows=500):
    random, (b, g, k) = np.random.default_rng(seed), theta
    u = np.repeat(random.uniform(-1, 1, rows // 25), 25)
    x = held(lambda x, _, u: [x[1], k * u - b * x[1] - g * np.sin(x[0])], [1.0, 0.0], u)
    return {"u": u, "q": x[:, 0] + 0.02 * random.normal(size=rows)}, x


def assert_holds(result, truth, errors=3.5):
    np.testing.assert_array_less(
        abs(result.theta[-1] - np.array(truth)), errors * result.stderr[-1]
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_is_updated_as_its_covariance_would_be(seed):
    random = np.random.default_rng(seed)
    root, h, noise = np.triu(random.normal(size=(4, 4))), *random.normal(size=(2, 4))
    covariance = root @ root.T
    informed = np.asarray(factor.informed(root, h @ root, 3.0))
    widened = np.asarray(factor.widened(root, noise[:3]))
    assert not np.tril(informed, -1).any()
    assert not np.tril(widened, -1).any()
    expected = np.linalg.inv(np.linalg.inv(covariance) + 3 * np.outer(h, h))
    np.testing.assert_allclose(informed @ informed.T, expected, atol=1e-9)
    np.testing.assert_allclose(widened @ widened.T, covariance + np.diag([*noise[:3], 0]) ** 2)
    np.testing.assert_allclose(factor.inverse(root) @ root, np.eye(4), atol=1e-10)


def test_ekf_is_a_kalman_filter_with_missing_cells_and_uneven_steps():
    random, rows = np.random.default_rng(0), 200
    steps, u = random.uniform(0.005, 0.015, rows), random.normal(size=rows)
    plant = np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, 0]])
    x, mean, covariance, log, expected = [1.0, 2.0], np.zeros(2), np.diag([3.0, 12.0]), [], []
    for row in range(rows):
        if row:
            move = scipy.linalg.expm(plant * steps[row])[:2]
            x, mean = move @ [*x, u[row - 1]], move @ [*mean, u[row - 1]]
            covariance = move[:, :2] @ covariance @ move[:, :2].T + np.diag([0, 0.09 * steps[row]])
        readings = np.where(random.random(2) < 0.3, np.nan, x + random.normal(size=2) * [0.1, 0.5])
        for i in np.flatnonzero(np.isfinite(readings)):
            gain = covariance[i] / (covariance[i, i] + [0.01, 0.25][i])
            mean = mean + gain * (readings[i] - mean[i])
            covariance = covariance - np.outer(gain, covariance[i])
        log.append(readings)
        expected.append([*mean, *np.diag(covariance) ** 0.5])
    estimator = rj.preset(
        "ekf",
        model=rj.System(OSCILLATOR, ["u"], ["x", "v"]),
        noise={"x": 0.1, "v": 0.5},
        process_noise={"x": 0.0, "v": 0.3},
        hold="next",
    )
    log = dict(zip("xv", np.transpose(log), strict=True), u=u)
    result = rj.fit(estimator, log, ts=np.cumsum(steps))
    found = [field[name] for field in (result.observed, result.observed_stderr) for name in "xv"]
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-7)


def test_a_wandering_state_is_followed_through_a_step():
    load = np.repeat([1.0, 3.0], 1000)
    y = held(lambda y, _, load: load - 1.5 * y, [0.0], load)[:, 0]
    y += 0.01 * np.random.default_rng(0).normal(size=len(y))
    result = rj.fit(rj.preset("ekf", model=LOADED), {"y": y}, dt=DT)
    error, stderr = result.observed["load"] - load, result.observed_stderr["load"]
    assert abs(error[np.r_[900:1000, 1900:2000]]).max() < 0.1  # it has settled
    assert abs(error[1100:]).max() < 0.2  # a tenth of the step, after three time constants
    assert (abs(error) < 1.96 * stderr).mean() > 0.9
    assert stderr[999] < 0.01 < stderr[1100] < 0.2  # it has found that the load now wanders


def test_a_quantised_reading_at_rest_is_not_taken_for_exact():
    u = np.r_[np.zeros(1000), np.repeat(np.random.default_rng(0).normal(size=50), 20)]
    x = held(lambda x, _, u: 2 * (u - x), [0.0], u)[:, 0]
    system = rj.System("x' = g*u - k*(x - c); 0.4 < k < 10; 0.1 < g < 10", ["u"], ["x"])
    log = {"u": u, "x": 0.02 * np.round((20.013 + x) / 0.02)}
    result = rj.fit(rj.preset("ekf", model=system), log, dt=DT)
    np.testing.assert_allclose(result.theta[-1], [2, 2, 20.013], rtol=0.01)


@pytest.mark.slow
def test_whole_turns_of_an_angle_are_no_error_in_a_run():
    wheel = rj.System("angle' = 40; x = cos(angle); y = sin(angle)")
    noise = {k: rj.signals.GaussianNoise(i, std=0.01, dt=0.01) for i, k in enumerate("xy")}
    plant = wheel.plant(initial={"angle": 7.0}, noise=noise)
    run = rj.simulate(rj.preset("ekf", model=wheel), plant, t1=3.0)
    assert abs(run.observed["angle"]).max() < 1.1 * np.pi
    assert abs(run.observed_error["angle"][50:]).max() < 0.02


def test_a_stiff_state_and_a_long_gap_are_stepped_through():
    system = rj.System("1e-3*fast' + fast = slow; slow' = -0.1*slow; y = fast")
    t = np.r_[np.arange(50) * 0.1, 9.0]
    log = {"y": np.r_[np.exp(-0.1 * t[:-1]), np.nan]}
    result = rj.fit(rj.preset("ekf", model=system), log, ts=t)
    np.testing.assert_allclose(result.observed["y"][-1], np.exp(-0.9), rtol=1e-4)


@pytest.mark.parametrize("name", ["ekf", pytest.param("observer", marks=pytest.mark.slow)])
def test_what_no_sensor_reveals_is_marked_and_keeps_its_error_bar(name):
    text = "place' = v; v' = a*b*u - v; 0 < place(0) < 10; 1 < a < 4; 1 < b < 4; gain := a*b"
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=60), 20)
    v = held(lambda v, _, u: 5 * u - v, [0.0], u)[:, 0] + 0.01 * random.normal(size=len(u))
    estimator = rj.preset(name, model=rj.System(text, ["u"], ["v"]))
    result = rj.fit(estimator, {"u": u, "v": v}, dt=DT)
    marks = {name: bool(x[-1]) for name, x in result.observed_identified.items()}
    assert marks == {"place": False, "v": True, "gain": True}
    assert not result.identified[-1].any()
    assert result.observed_stderr["place"].min() > 0.99 * 10 / 12**0.5
    assert result.stderr[-1].min() > 0.5
    np.testing.assert_allclose(result.observed["gain"][-1], 5, rtol=0.02)


@pytest.mark.slow
class TestTheBank:
    estimator = rj.preset("observer", model=PENDULUM)

    @pytest.mark.parametrize("theta", [(0.1, 3.0, 9.0), (0.3, 45.0, 5.0), (1.5, 20.0, 0.8)])
    def test_it_reaches_least_squares_from_the_ends_of_the_ranges(self, theta):
        log, _ = swing(1, theta)

        def errors(p):
            def slope(x, _, u):
                return [x[1], p[2] * u - p[0] * x[1] - p[1] * np.sin(x[0])]

            return (held(slope, p[3:], log["u"])[:, 0] - log["q"]) / 0.02

        best = scipy.optimize.least_squares(errors, [*theta, 1.0, 0.0], diff_step=1e-5, max_nfev=3)
        stderr = np.diag(np.linalg.inv(best.jac.T @ best.jac))[:3] ** 0.5
        result = rj.fit(self.estimator, log, dt=DT)
        np.testing.assert_array_less(abs(result.theta[-1] - best.x[:3]), stderr)
        np.testing.assert_allclose(result.stderr[-1], stderr, rtol=0.25)
        assert result.identified[-1].all()

    @pytest.mark.parametrize("fault", ["spikes", "input", "sparse", "coloured", "gap"])
    def test_its_error_bars_hold_on_a_faulty_log(self, fault):
        theta = 0.3, 12.0, 4.0
        (log, x), kept = swing(2, theta, rows=1200), np.arange(1200)
        if fault == "spikes":
            log["q"][[3, 200, 700, 701]] = -9999
        elif fault == "input":
            log["u"][610] = -9999
        elif fault == "sparse":
            log["q"][kept % 5 > 0] = np.nan
        elif fault == "coloured":
            log["q"] = x[:, 0] + scipy.signal.lfilter([0.5], [1, -0.85], log["q"] - x[:, 0])
        else:
            kept = np.r_[:400, 600:1200]
        result = rj.fit(self.estimator, {k: v[kept] for k, v in log.items()}, ts=kept * DT)
        assert_holds(result, theta)
        np.testing.assert_allclose(result.theta[-1], theta, rtol=0.1)
        assert abs(result.observed["q'"][-1] - x[-1, 1]) < 3.5 * result.observed_stderr["q'"][-1]


@pytest.mark.slow
def test_a_motor_under_feedback_gives_its_angle_through_a_reversal():
    text = """
        6e-4*ia' = va - 0.4*ia + 8e-3*speed*sin(angle)
        6e-4*ib' = vb - 0.4*ib - 8e-3*speed*cos(angle)
        angle' = speed
        speed' = ?
    """
    random, dt, x, rows = np.random.default_rng(0), 1e-4, np.zeros(2), []

    def slope(i, t, v):
        emf = 8e-3 * 700 * np.cos(15 * t) * 1j * np.exp(1j * angle(t))
        return (v - 0.4 * i - [emf.real, emf.imag]) / 6e-4

    def angle(t):
        return 2.5 + 700 / 15 * np.sin(15 * t)

    for t in np.arange(2000) * dt:
        reading = x + 0.03 * random.normal(size=2)
        v = 5 * np.array([-np.sin(angle(t)), np.cos(angle(t))]) - reading
        rows.append([*reading, *v, angle(t)])
        x = odeint(slope, x, [t, t + dt], (v,))[-1]
    log = dict(zip(["ia", "ib", "va", "vb", "truth"], np.transpose(rows), strict=True))
    estimator = rj.preset("observer", model=rj.System(text, ["va", "vb"], ["ia", "ib"]))
    result = rj.fit(estimator, log, dt=dt)
    error = np.angle(np.exp(1j * (result.observed["angle"] - log["truth"])))[300:]
    assert np.degrees(np.sqrt(np.mean(error**2))) < 1


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 2])
def test_the_gradient_with_respect_to_a_knob_is_that_of_differences(members):
    log, x = swing(0, (0.3, 12.0, 4.0), rows=50)
    system = PENDULUM.given(b=0.3, k=4.0)

    def loss(noise):
        estimator = rj.Observer(system, members, noise={"q": noise}, hold="next")
        return ((rj.fit(estimator, log, dt=DT).observed["q'"] - x[:, 1])[20:] ** 2).sum()

    expected = (loss(0.05 + 1e-7) - loss(0.05 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.grad(loss)(0.05), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": None}, "must be a System"),
        ({"model": rj.System("x' = -x")}, "nothing is measured"),
        ({"noise": 0.1}, "noise must be a dictionary"),
        ({"noise": {"u": 0.1}}, "noise has 'u'"),
        ({"noise": {"q": 0.0}}, r"noise\['q'\] must be"),
        ({"process_noise": {"q": [1, 2]}}, "single number"),
        ({"initial": {"g": 100}}, "outside its range of 2 to 50"),
        ({"initial": {"g": "ten"}}, "must be numeric"),
        ({"members": 0}, "members"),
        ({"hold": "zoh"}, "hold must be one of"),
        ({"gamma": 1}, "no setting 'gamma'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(rj.InputError, match=message):
        rj.preset("observer", **{"model": PENDULUM} | settings)

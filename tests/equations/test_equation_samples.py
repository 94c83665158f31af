"""Equations on samples, against SciPy's solutions of the plants."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import regen_jax as rj
from regen_jax.models import lags
from tests.support import PLAIN_PRESETS, central_difference, second_order_model

SWING = rj.Equation("y'' + c*y' + k*sin(y) = 0", ["c", "k"], 8.0)
ROBUST, TRUTH, ROWS = rj.preset(model=SWING), np.array([0.3, 64.0]), 600


def solution(field, start, ts):
    return solve_ivp(field, (0, ts[-1]), start, "DOP853", ts, rtol=1e-12, atol=1e-13).y


def swing(ts):
    return solution(lambda t, x: [x[1], -TRUTH @ [x[1], np.sin(x[0])]], [1.5, -2.0], ts)[0]


def error(result):
    return np.abs(result.theta[-1] / TRUTH - 1).max()


def binary_record(rows, std, runs=1, hold=30):
    random = np.random.default_rng(0)
    u = np.repeat(np.sign(random.normal(size=(runs, rows // hold + 1))), hold, axis=1)[:, :rows]
    return {"u": u, "y": response([2.0, 25.0, 50.0], u) + std * random.normal(size=u.shape)}


def response(theta, u):
    top, bottom, _ = signal.cont2discrete((theta[2:], [1, *theta[:2]]), 0.01)
    return signal.lfilter(top[0], bottom, u)


@pytest.mark.parametrize("span", [0.0, 1e-6, 0.3, 1.99, 2.01, 40.0])
def test_a_step_of_the_lags_is_exact(span):
    start, path = np.array([0.3, -1.0, 2.0, 0.5]), np.array([1.0, -2.0, 0.7])
    parabola = np.polyfit([0, 0.5, 1], path, 2)
    wanted = solution(
        lambda s, z: -span * np.diff(z, prepend=np.polyval(parabola, s)), start, [1.0]
    )
    found = lags.stepped(jnp.array(start[:, None]), jnp.array(span), jnp.array(path[:, None]))
    np.testing.assert_allclose(found, wanted, atol=1e-11)


def test_the_error_falls_with_the_fourth_power_of_the_step():
    coarse, fine = (
        error(rj.fit(ROBUST, {"y": np.where(t <= 3, swing(t), np.nan)}, ts=t))
        for t in (np.arange(ROWS) * dt for dt in (0.01, 0.005))
    )
    assert fine < 1e-5
    assert 12 < coarse / fine < 22


@pytest.mark.parametrize("trouble", ["jitter", "gap", "missing", "repeats"])
def test_an_awkward_clock(trouble):
    random, ts = np.random.default_rng(1), np.arange(ROWS) * 0.005
    ts += 0.002 * random.random(ROWS) * (trouble == "jitter") + 1.3 * (ts > 1) * (trouble == "gap")
    y = swing(ts)
    y[random.random(ROWS) < 0.1 * (trouble == "missing")] = np.nan
    if trouble == "repeats":
        ts[5::50], y[5::50] = ts[4::50], y[4::50]
    assert error(rj.fit(ROBUST, {"y": y}, ts=ts)) < 2e-3


@pytest.mark.slow
def test_online_and_a_saved_state_give_what_one_fit_gives(tmp_path):
    frame = pd.DataFrame({"other": "text", "y": swing(np.arange(120) * 0.01)})
    frame.loc[70, "y"] = np.nan
    whole = rj.fit(ROBUST, frame, dt=0.01)
    assert list(whole.to_frame()) == ["c", "k"]
    assert error(whole) < 1e-2
    rj.save_estimator(tmp_path / "e.toml", ROBUST)
    loaded = rj.load_estimator(tmp_path / "e.toml")
    rj.save_state(tmp_path / "s.npz", rj.fit(ROBUST, frame[:60], dt=0.01).state)
    online = rj.Online(loaded, dt=0.01, state=rj.load_state(tmp_path / "s.npz", loaded))
    rest = [online.update({"y": y}).theta for y in frame.y[60:]]
    np.testing.assert_allclose(rest, whole.theta[60:], rtol=1e-9)
    other = rj.preset(model=rj.Equation("y'' + c*y' + k*y = 0", ["c", "k"], 8.0))
    with pytest.raises(rj.InputError, match="another estimator"):
        rj.load_state(tmp_path / "s.npz", other)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PLAIN_PRESETS, "iv"])
def test_every_preset_takes_a_model(name):
    t = np.arange(3000) * 0.01
    u = 3 * np.sin(2 * t)
    y = solution(lambda t, y: 3 * np.sin(2 * t) * 2 - y, [4.0], t)[0]
    estimator = rj.preset(name, model=rj.Equation("y' + a*y = b*u", ["a", "b"], 3.0))
    np.testing.assert_allclose(rj.fit(estimator, {"y": y, "u": u}, dt=0.01).theta[-1], [1, 2], 1e-3)


@pytest.mark.slow
def test_inputs_that_move_in_steps_are_held():
    record = {name: x[0] for name, x in binary_record(ROWS, 0.0, hold=7).items()}

    def worst(**options):
        found = rj.fit(rj.preset("rls", model=second_order_model(**options)), record, dt=0.01)
        return np.abs(found.theta[-1] / np.array([2, 25, 50]) - 1).max()

    assert worst(from_rest=True) < 2e-3 < 1e-2 < worst(hold="linear")


@pytest.mark.slow
def test_friction_from_a_quantised_position():
    def force(t):
        return 150 * np.sin(3 * t) + 100 * np.sin(7.3 * t)

    truth, h, q, v, positions = np.array([95.0, 203.0, 20.4]), 1e-4, 0.2, 0.1, []
    for push in force((np.arange(60_000) + 0.5) * h).tolist():
        positions.append(q)
        after = v + h * (push - 203.0 * v - 20.4 * ((v > 0) - (v < 0))) / 95.0
        q, v = q + h * (v + after) / 2, after
    log = {"q": np.round(positions[::10], 5), "F": force(np.arange(6000) * 1e-3)}
    model = rj.Equation("M*q'' + Fv*q' + Fc*sign(q') = F", ["M", "Fv", "Fc"], 50.0)
    np.testing.assert_allclose(rj.fit(rj.preset(model=model), log, dt=1e-3).theta[-1], truth, 5e-3)


@pytest.mark.slow
def test_instruments_come_nearer_the_bound_than_least_squares():
    record, truth = binary_record(6000, 1.0, runs=64), np.array([2.0, 25.0, 50.0])
    slopes = [
        central_difference(lambda s, way=way: response(truth + s * way, record["u"]), 0.0, 1e-4)
        for way in np.eye(3)
    ]
    information = np.einsum("irt,jrt->ij", slopes, slopes) / 64
    bound = np.sqrt(np.diag(np.linalg.inv(information)))

    def errors(name):
        estimator = rj.preset(name, model=second_order_model(15.0))
        runs = ({name: x[run] for name, x in record.items()} for run in range(64))
        found = [rj.fit(estimator, run, dt=0.01) for run in runs]
        theta, stderr = (
            np.array([getattr(x, name)[-1] for x in found]) for name in ("theta", "stderr")
        )
        return theta - truth, np.median(stderr, axis=0)

    (error, stderr), (plain, _) = errors("iv"), errors("robust")
    assert (np.abs(error.mean(axis=0)) < 0.5 * error.std(axis=0)).all()
    assert (np.sqrt((error**2).mean(axis=0)) < 1.6 * bound).all()
    np.testing.assert_allclose(stderr, error.std(axis=0), rtol=0.3)
    assert (plain.std(axis=0) > 1.2 * error.std(axis=0)).all()


def test_a_row_outside_a_functions_domain_is_skipped():
    x = np.linspace(-1, 4, 21)
    model = rj.Equation("y = a*sqrt(x) + b", ["a", "b"])
    found = rj.fit(rj.preset("rls", model=model), {"x": x, "y": 3 * np.abs(x) ** 0.5 - 1})
    assert found.rows_skipped == 4
    np.testing.assert_allclose(found.theta[-1], [3, -1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: rj.fit(ROBUST, {"y": y}), "needs the time"),
        (lambda y: rj.fit(ROBUST, y, y, dt=1.0), "by name"),
        (lambda y: rj.fit(rj.preset(), {"y": y}), "with a model"),
        (lambda y: rj.fit(rj.preset("iv"), y, y), "linear Equation"),
        (lambda y: rj.preset("iv", model=SWING), "not linear in y"),
        (lambda y: rj.fit(rj.preset(model=second_order_model()), {"y": y, "u": y[1:]}), "shapes"),
        (lambda y: rj.Online(rj.preset(model=second_order_model(None))), "needs a bandwidth"),
        (lambda y: rj.Estimator(SWING), "drem must be"),
    ],
)
def test_misuse_is_named(call, cause):
    with pytest.raises(rj.InputError, match=cause):
        call(np.ones(5))


@pytest.mark.slow
def test_the_corners_of_a_digital_loop_are_not_rounded_off():
    x, u, pole = [1.0], [], np.exp(-0.4)
    for t in np.arange(40) * 0.1:
        u.append(0.1 * np.sin(t) - 8 * x[-1])
        x.append(pole * x[-1] + (1 - pole) / 4 * u[-1])
    model = rj.Equation("x' = a*x + b*u", ["a", "b"], 2.0, hold="next")
    found = rj.fit(rj.preset("rls", model=model), {"x": x[:-1], "u": u}, dt=0.1)
    np.testing.assert_allclose(found.theta[-1], [-4.0, 1.0], rtol=0.01)


@pytest.mark.slow
def test_a_term_of_a_derivative_that_has_no_value_is_a_gap():
    t = np.arange(2000) * 0.01
    position = np.where(t < 15, -4 / (1 + t / 2), -4 / 8.5 - 0.01 * (t - 15))  # then backwards
    model = rj.Equation("q'' + c*q'^1.5 = 0", ["c"], 5.0)
    found = rj.fit(rj.preset("rls", model=model), {"q": position}, dt=0.01)
    assert found.theta[-1] == pytest.approx(0.5**0.5, rel=0.01)


def test_an_input_with_as_high_a_derivative_is_still_an_input():
    assert rj.Equation("tau*y' + y = K*u + L*u'", ["tau", "K", "L"]).form.outputs == ("y",)

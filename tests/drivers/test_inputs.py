"""Samples as users have them: in any precision, masked, timed by durations, or from threads."""

import copy
import datetime
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.sampled import stepper
from regen_jax.kernels.streams import jitted
from tests.support import PLAIN_PRESETS

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(2, 200))
PSI = np.column_stack([np.ones(200), X])
W = 3 + 0.2 * X + 0.01 * NOISE
ROBUST = rj.preset()
LAG = rj.preset(model=rj.Equation("y' + a*y = b*u + c", ["a", "b", "c"], 3.0))
QUARTERS = [
    np.timedelta64(250, "ms"),
    np.timedelta64(250_000_000, "ns"),
    datetime.timedelta(seconds=0.25),
    pd.Timedelta("250ms"),
]


def least_squares(rows=slice(None), w=W):
    return np.linalg.lstsq(PSI[rows], w[rows])[0]


def fed(online, *columns):
    return [online.update(*row) for row in zip(*columns, strict=True)][-1]


@pytest.mark.parametrize("backend", ["any", pytest.param("jax", marks=pytest.mark.slow)])
def test_float64_needs_no_configure(backend, tmp_path, monkeypatch):
    if backend == "jax":
        monkeypatch.setattr(stepper.streams, "compiled", jitted.JittedStream)
        monkeypatch.setattr(stepper, "_settings", lambda: backend)
    w = 1e7 + 0.2 * X
    with jax.enable_x64(False):
        first = rj.fit(ROBUST, PSI[:100], w[:100])
        rj.save_state(tmp_path / "state.npz", first.state)
        online = rj.Online(ROBUST, 2, state=rj.load_state(tmp_path / "state.npz", ROBUST))
        middle = fed(copy.copy(online), PSI[100:], w[100:])
        last = rj.fit(ROBUST, PSI[100:], w[100:], state=online.state)
        alone = fed(rj.Online(ROBUST, 2), PSI, w)
        for theta in (first.theta[-1], middle.theta, last.theta[-1], alone.theta):
            np.testing.assert_allclose(theta - np.array([1e7, 0.2]), 0, atol=1e-7)
        assert last.identified[-1].all()
        with pytest.raises(rj.InputError, match="configure"):
            jax.jit(lambda w: rj.fit(ROBUST, PSI, w, state=first.state))(w)


@pytest.mark.slow
def test_a_knob_made_before_configure_is_what_was_typed():
    with jax.enable_x64(False):
        pinned = rj.preset(lower=[100000.1, -np.inf], upper=[100000.1, np.inf])
        theta = rj.fit(pinned, PSI, 100000.1 + 0.2 * X).theta[-1]
    np.testing.assert_allclose(theta, [100000.1, 0.2], rtol=1e-9)


@pytest.mark.slow
def test_under_jit_without_configure_a_slope_that_is_rounded_away_is_not_identified():
    with jax.enable_x64(False):
        identified = jax.jit(lambda w: rj.fit(ROBUST, PSI, w).identified[-1])
        assert identified(W).all()
        assert not identified(1e7 + 0.2 * X)[1]


@pytest.mark.filterwarnings("ignore:the residuals are not white")
@pytest.mark.parametrize("x", [X, np.sign(X), np.sin(np.arange(200) / 9)])
@pytest.mark.parametrize("offset", 10.0 ** np.arange(9))
def test_float32_is_right_or_not_identified(x, offset):
    psi, w = np.float32(np.column_stack([np.ones(200), x])), np.float32(offset + 0.2 * x)
    fitted = rj.fit(ROBUST, psi, w)
    theta, stderr, identified = (
        float(y[-1, 1]) for y in (fitted.theta, fitted.stderr, fitted.identified)
    )
    assert identified or offset > 1e3
    assert not identified or abs(theta - 0.2) < max(4 * stderr, 2e-4)


def test_float32_that_is_rounded_away_is_not_trusted_in_float64():
    w = np.float32(1e7 + 0.4 * X)
    assert not rj.fit(ROBUST, PSI, np.float32(1e8 + 0.4 * X)).identified[-1, 1]
    assert not fed(rj.Online(ROBUST, 2), PSI, w).identified[1]
    assert fed(rj.Online(ROBUST, 2), PSI, np.float32(W)).identified.all()
    with pytest.raises(rj.InputError, match="rounded the changes away"):
        rj.fit(ROBUST, PSI, w)
    with pytest.raises(rj.InputError, match="rounded the changes away"):
        rj.identify({"x": X, "w": w}, output="w", inputs="x", intercept=True)
    with pytest.raises(rj.InputError, match="cannot tell these times apart"):
        rj.fit(ROBUST, PSI, W, ts=np.float32(1.7e9 + np.arange(200)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the residuals are not white")
@pytest.mark.parametrize("offset", 10.0 ** np.arange(8))
def test_an_equation_in_float32_is_right_or_not_identified(offset):
    u, pole = np.repeat(np.sign(X[:30]), 20), np.exp(-0.1)
    y = offset + signal.lfilter([0, 2 * (1 - pole)], [1, -pole], u)
    fitted = rj.fit(LAG, {"y": np.float32(y), "u": np.float32(u)}, dt=0.05)
    identified = np.asarray(fitted.identified[-1])
    assert identified.all() or offset > 1e3
    truth = np.array([2, 4, 2 * offset])
    np.testing.assert_allclose(fitted.theta[-1][identified], truth[identified], rtol=0.01)


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", PLAIN_PRESETS)
def test_a_row_that_would_overflow_is_passed_over(name):
    estimator = rj.preset(name)
    for dtype, huge in [(np.float64, 1e308), (np.float32, 3e38)][: 1 + (name == "adaptive")]:
        psi, w = PSI.astype(dtype), W.astype(dtype)
        expected = rj.fit(estimator, psi, np.where(np.isin(np.arange(200), [50, 90]), np.nan, w))
        psi[50, 1], w[90] = huge, -huge
        with pytest.warns(rj.EstimationWarning, match="passed over"):
            found = rj.fit(estimator, psi, w)
        assert found.ok and found.rows_skipped == 2
        np.testing.assert_array_equal(found.theta, expected.theta)
        np.testing.assert_array_equal(found.identified, expected.identified)


class Broken(rj.laws.AbstractLaw):
    """It claims that a NaN is identified."""

    def init(self, regression):
        return np.full(1, np.nan)

    def vector_field(self, t, state, regression):
        return state

    def output(self, t, state, regression):
        return rj.Estimate(state, np.ones(1), np.ones(1, bool))


def test_what_is_not_finite_is_never_identified():
    with pytest.warns(rj.EstimationWarning, match="not finite"):
        assert not rj.fit(rj.Estimator(law=Broken()), np.ones(5), np.ones(5)).identified.any()


def test_masked_values_are_missing():
    hidden = np.arange(200) % 7 == 3
    w = np.ma.array(np.where(hidden, -999.0, W), mask=hidden)
    psi = np.ma.masked_equal(np.where(hidden[:, None] & [False, True], -999.0, PSI), -999.0)
    dates = np.ma.array(np.where(hidden, 0, np.arange(200)).astype("M8[s]"), mask=hidden)
    line = rj.identify({"x": X, "w": w}, output="w", inputs="x", intercept=True)
    for theta in (
        rj.fit(ROBUST, PSI, w).theta[-1],
        rj.fit(ROBUST, list(psi), W).theta[-1],
        rj.fit(ROBUST, PSI, W, ts=dates).theta[-1],
        fed(rj.Online(ROBUST, 2), PSI, w).theta,
        fed(rj.Online(ROBUST, 2), psi, W).theta,
        fed(rj.Online(ROBUST, 2), map(list, psi), W).theta,
        fed(rj.Online(ROBUST, 2), PSI, W, np.ma.array(np.arange(200.0), mask=hidden)).theta,
        [parameter.value for parameter in line.parameters],
    ):
        np.testing.assert_allclose(theta, least_squares(~hidden))
    with pytest.raises(rj.InputError, match="values must be a finite number"):
        signals.Sampled(np.arange(200), w)


@pytest.mark.parametrize("dt", QUARTERS, ids=repr)
def test_a_duration_is_its_seconds(dt):
    gradient, ones = rj.Estimator(law=rj.Gradient(1.0)), np.ones(4)
    for theta in (
        rj.fit(gradient, ones, ones, dt=dt).theta[-1],
        fed(rj.Online(gradient, 1, dt=dt), ones, ones).theta,
        fed(rj.Online(gradient, 1), ones, ones, [k * dt for k in range(4)]).theta,
    ):
        np.testing.assert_allclose(theta, 1 - np.exp(-1))
    assert signals.GaussianNoise(0, dt=dt).dt == 0.25
    date = datetime.datetime(2024, 3, 1)
    date = np.datetime64(date) if isinstance(dt, np.timedelta64) else date
    dated = fed(rj.Online(gradient, 1), ones, ones, [date + k * dt for k in range(4)])
    np.testing.assert_allclose(dated.theta, 1 - np.exp(-1))


@pytest.mark.parametrize("dt", [np.timedelta64(1, "M"), np.timedelta64(1, "Y")])
def test_a_duration_of_no_fixed_length_is_refused(dt):
    with pytest.raises(rj.InputError, match="no fixed length"):
        rj.fit(ROBUST, PSI, W, dt=dt)


def test_series_with_different_indexes_are_refused():
    x, w = pd.Series(X), pd.Series(W)
    with pytest.raises(rj.InputError, match="different indexes"):
        rj.identify({"x": x, "w": w[::-1]}, output="w", inputs="x")
    with pytest.raises(rj.InputError, match="different indexes"):
        rj.fit(ROBUST, x, w, ts=pd.Series(np.arange(200), index=x.index[::-1]))


def test_threads_take_turns():
    online, rows = rj.Online(ROBUST, 2), np.arange(20_000) % 200
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda own: fed(online, PSI[own], W[own]), np.split(rows, 4)))
    assert online.state.monitor.counts == len(rows)
    np.testing.assert_allclose(online.update(PSI[0], np.nan).theta, least_squares())


@pytest.mark.slow
def test_threads_that_race_to_feed_an_equation_are_refused():
    online = rj.Online(LAG, dt=0.1)

    class Interrupted(dict):
        def keys(self):
            with ThreadPoolExecutor(1) as pool, pytest.raises(rj.InputError, match="two threads"):
                pool.submit(online.update, dict(self.items())).result()
            return super().keys()

    online.update(Interrupted(y=1.0, u=1.0))
    assert online.state.clock.used == 1

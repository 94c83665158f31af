import re

import jax
import numpy as np
import pandas as pd
import pytest

import regen_jax as rj

RANDOM = np.random.default_rng(0)
PSI = RANDOM.normal(size=(50, 2))
W = PSI @ [2.0, -3.0] + 0.1 * RANDOM.normal(size=50)


def test_the_first_row_and_the_last_both_count():
    ts = np.array([10.0, 10.5, 12.0])
    fitted = rj.fit(rj.Estimator(law=rj.Gradient(1.0)), np.ones(3), np.ones(3), ts=ts)
    np.testing.assert_allclose(fitted.theta, 1 - np.exp([-0.5, -1.0, -2.5]))


@pytest.mark.slow
def test_a_schedule_that_reads_a_changed_variable_is_not_stale():
    level = 0.0

    def alpha(t):
        return level

    estimator = rj.preset("paper", alpha=alpha)
    assert rj.fit(estimator, np.ones(50), np.ones(50), dt=0.1).theta[-1] == 0
    level = 1.0
    assert rj.fit(estimator, np.ones(50), np.ones(50), dt=0.1).theta[-1] > 0.9


def test_pandas_keeps_its_names_dates_and_missing_values():
    frame = pd.DataFrame(PSI, columns=["speed", "load"]).astype("Float64")
    frame.iloc[7, 0] = pd.NA
    dates = pd.Series(pd.date_range("2024-03-01", periods=50, freq="250ms", tz="UTC"))
    estimator = rj.preset("rls", forgetting=0.5)
    fitted = rj.fit(estimator, frame, pd.Series(W), ts=dates)
    plain = rj.fit(estimator, PSI, np.where(np.arange(50) == 7, np.nan, W), ts=np.arange(50) / 4)
    np.testing.assert_allclose(fitted.to_frame()[["speed", "load"]], plain.theta, rtol=1e-12)
    shown = dict(re.findall(r"(\w+) = (\S+) ±", repr(fitted)))
    assert list(shown) == ["speed", "load"]
    np.testing.assert_allclose([float(x) for x in shown.values()], plain.theta[-1], rtol=1e-5)
    assert fitted.rows_skipped == 1


def test_an_estimator_that_has_not_converged_says_so():
    fitted = rj.fit(rj.preset("gradient", gamma=1e-3), PSI, W)
    assert fitted.determined[-1].all()
    assert not fitted.identified[-1].any()
    np.testing.assert_allclose(
        fitted.stderr[-1], np.abs(fitted.theta[-1] - np.array([2, -3])), rtol=0.05
    )


def test_traced_time_that_goes_backwards_fails():
    ok = jax.jit(lambda ts: rj.fit(rj.preset(), PSI, W, ts=ts).ok)
    assert ok(np.arange(50.0))
    assert not ok(np.arange(50.0)[::-1])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PSI, W[:-1]), {}, "does not go with"),
        ((PSI.T, W), {}, "does not go with"),
        ((PSI[:0], W[:0]), {}, "number of rows"),
        ((PSI[:, :0], W), {}, "1 to 64 parameters"),
        ((PSI + 1j, W), {}, "real numbers"),
        ((PSI, ["a"] * 50), {}, "real numbers"),
        (([[1, 2], [3]], [1, 2]), {}, "array of numbers"),
        ((PSI, W), {"ts": np.arange(50), "dt": 1.0}, "not both"),
        ((PSI, W), {"ts": np.arange(49)}, "one time a row"),
        ((PSI, W), {"dt": 0}, "dt must be a positive"),
        ((PSI, W), {"cov_type": "HC0"}, "cov_type must be"),
        ((PSI, W), {"state": "state.npz"}, "state must be"),
        ((pd.DataFrame(PSI), pd.Series(W)[::-1]), {}, "different indexes"),
    ],
)
def test_a_mistake_is_named(arguments, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.fit(rj.preset(), *arguments, **options)


@pytest.mark.slow
def test_online_refuses_a_bad_sample_and_loses_nothing():
    online = rj.Online(rj.preset("paper"), 2)
    for row in range(25):
        online.update(PSI[row], W[row], row)
    for sample, message in [
        ((PSI[0], W[0], 3), "backwards"),
        (([1.0], 1.0, 99), "expected 2"),
        (("a", 1, 99), "numbers"),
    ]:
        with pytest.raises(rj.InputError, match=message):
            online.update(*sample)
    online.update(PSI[25], W[25], 25)
    later = rj.fit(rj.preset("paper"), PSI[26:], W[26:], ts=np.arange(26, 50), state=online.state)
    np.testing.assert_allclose(
        later.theta, rj.fit(rj.preset("paper"), PSI, W).theta[26:], rtol=1e-12
    )


def test_online_passes_over_a_sample_that_would_ruin_it():
    online = rj.Online(rj.preset(), 2)
    for row in range(49):
        online.update(PSI[row], W[row])
    with pytest.warns(rj.EstimationWarning, match="passed over"):
        online.update([1e200, 1.0], 1.0)
    np.testing.assert_allclose(online.update(PSI[49], W[49]).theta, np.linalg.lstsq(PSI, W)[0])


def test_a_state_remembers_its_columns(tmp_path):
    frame = pd.DataFrame(PSI, columns=["speed", "load"])
    rj.save_state(tmp_path / "state.npz", rj.fit(rj.preset(), frame, W).state)
    state = rj.load_state(tmp_path / "state.npz", rj.preset())
    with pytest.raises(rj.InputError, match="for the columns"):
        rj.fit(rj.preset(), frame[["load", "speed"]], W, state=state)
    assert rj.Online(rj.preset(), 2, state=state).state.names == ("speed", "load")


class Explicit(rj.laws.AbstractLaw):
    """The gradient law, with no `step` of its own."""

    gamma: float

    def init(self, regression):
        return np.zeros(1)

    def vector_field(self, t, state, regression):
        return self.gamma * (regression.output - state)

    def output(self, t, state, regression):
        return state


@pytest.mark.parametrize(
    ("gamma", "too_far_apart"), [(0.01, False), (1.0, False), (2.7, True), (5, True), (1e30, True)]
)
def test_a_users_stage_is_right_on_samples_or_says_so(gamma, too_far_apart, recwarn):
    theta = rj.fit(rj.Estimator(law=Explicit(gamma)), np.ones(8), np.ones(8), dt=1.0).theta[-1]
    assert (theta != pytest.approx(1 - np.exp(-8 * gamma), rel=0.01)) == too_far_apart
    assert any("too far apart" in str(warning.message) for warning in recwarn) == too_far_apart

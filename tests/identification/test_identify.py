"""`identify` from end to end. Most fits have 2 or 4 unknowns, so that few programs compile."""

import re

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import regen_jax as rj

ROWS = 240
TIMES = 0.5 * np.arange(ROWS)
SWITCHING = np.repeat(np.random.default_rng(0).choice([0.0, 1.0], 16), 15)
LAG = {"output": "y", "inputs": "u", "time": "t", "model": "tf:1"}
ARX = LAG | {"model": "arx:1,1,1"}
LINE = {"output": "y", "inputs": "u", "intercept": True}


def lag(seed=0, noise=0.02, inputs=SWITCHING):
    """Gain 2 and time constant 5 s, about a level of 10."""
    pole = np.exp(-0.5 / 5)
    output = 10 + signal.lfilter([0, 2 * (1 - pole)], [1, -pole], inputs)
    output += np.random.default_rng(seed).normal(0, noise, ROWS)
    return pd.DataFrame({"t": TIMES, "u": inputs, "y": output})


def arx(seed=0):
    shocks = np.random.default_rng(seed).normal(0, 0.01, ROWS)
    output = signal.lfilter([1], [1, -0.8], shocks + 0.5 * np.append(0, SWITCHING[:-1]))
    return pd.DataFrame({"t": TIMES, "u": SWITCHING, "y": output})


def values(fitted):
    return np.array([parameter.value for parameter in fitted.parameters])


def assert_nominal_coverage(covered):
    """That 95% intervals cover as often as they should, within the 99.9% binomial range."""
    low, high = stats.binom.interval(0.999, len(covered), 0.95)
    assert low <= sum(covered) <= high


@pytest.mark.filterwarnings("ignore:the model fits only")
def test_a_line_is_scipys():
    data = lag()
    data.loc[[3, 50], "y"] = np.nan
    data["y"] = np.random.default_rng(1).permutation(data["y"]) + 3 * data["u"]
    fitted, clean = rj.identify(data, **LINE), data.dropna()
    line = stats.linregress(clean["u"], clean["y"])
    assert [parameter.name for parameter in fitted.parameters] == ["intercept", "u"]
    np.testing.assert_allclose(values(fitted), [line.intercept, line.slope], rtol=1e-10)
    errors = [parameter.stderr for parameter in fitted.parameters]
    np.testing.assert_allclose(errors, [line.intercept_stderr, line.stderr], rtol=1e-10)
    assert fitted.fit_percent == pytest.approx(100 * (1 - np.sqrt(1 - line.rvalue**2)))
    assert (fitted.rows_used, fitted.rows_skipped) == (ROWS - 2, 2)


def test_arx_is_least_squares_with_a_free_run():
    data = arx()
    fitted, y = rj.identify(data, **ARX), data["y"].to_numpy()
    a, b = np.linalg.lstsq(np.column_stack([y, SWITCHING])[:-1], y[1:])[0]
    np.testing.assert_allclose(values(fitted), [a, b], rtol=1e-10)
    assert fitted.derived["gain"] == pytest.approx(b / (1 - a))
    assert fitted.derived["time_constants"] == pytest.approx([-0.5 / np.log(a)])
    run = signal.lfilter([0, b], [1, -a], SWITCHING) + y[0] * a ** np.arange(ROWS)
    np.testing.assert_allclose(fitted.predicted[1:], run[1:], atol=1e-10)
    np.testing.assert_allclose(signal.dlsim(fitted.to_scipy(), SWITCHING)[1][-1], run[-1])
    assert fitted.to_control().dt == 0.5


def test_arx_delay_and_order_of_the_terms():
    inputs = np.random.default_rng(0).normal(size=ROWS)
    data = {"u": inputs, "y": signal.lfilter([0, 0, 0, 2, -1], [1, -1.2, 0.5], inputs)}
    fitted = rj.identify(data, output="y", inputs="u", model="arx:2,2,3")
    np.testing.assert_allclose(values(fitted), [1.2, -0.5, 2, -1], rtol=1e-9)
    np.testing.assert_allclose(
        signal.dlsim(fitted.to_scipy(), inputs)[1][:, 0], data["y"], atol=1e-8
    )
    assert "natural_frequency" not in fitted.derived  # there is no clock


def test_arx_warns_that_output_noise_biases_it():
    data = lag(noise=0.1)
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(data.assign(y=data["y"] - 10), **ARX)
    assert any("biases an arx model" in str(warning.message) for warning in caught)


def test_a_lag_converts_to_scipy_and_control():
    data = lag(noise=0)
    fitted = rj.identify(data, **LAG)
    assert fitted.derived["gain"] == pytest.approx(2)
    assert fitted.derived["time_constants"] == pytest.approx([5])
    assert fitted.derived["offset"] == pytest.approx(10)
    assert fitted.warnings == ()
    run = signal.lsim(fitted.to_scipy(), SWITCHING, TIMES, interp=False)[1]
    np.testing.assert_allclose(run + 10, data["y"], rtol=1e-8)
    system = fitted.to_control()
    assert control.dcgain(system) == pytest.approx(2)
    assert (system.input_labels, system.output_labels) == (["u"], ["y"])


def test_a_constant_input_needs_from_rest():
    data = lag(noise=1e-3, inputs=np.ones(ROWS))
    with pytest.warns(rj.EstimationWarning, match="`from_rest=True`"):
        fitted = rj.identify(data, **LAG)
    assert fitted.to_dict()["derived"]["gain"] is None
    assert fitted.derived["time_constants"] == pytest.approx([5], rel=0.01)
    with pytest.raises(rj.InputError, match="b0 was not identified"):
        fitted.to_scipy()
    at_rest = rj.identify(lag(noise=0, inputs=np.ones(ROWS)), **ARX, from_rest=True)
    assert at_rest.derived["gain"] == pytest.approx(2)


def test_an_integrator_has_no_gain():
    output = 0.3 * 0.5 * np.cumsum(np.append(0, SWITCHING[:-1]))
    with pytest.warns(rj.EstimationWarning, match="integrator"):
        fitted = rj.identify({"t": TIMES, "u": SWITCHING, "y": output}, **LAG)
    assert np.isnan(fitted.derived["gain"])
    assert fitted.derived["integrator_gain"] == pytest.approx(0.3)


@pytest.mark.filterwarnings("ignore:a constant term", "ignore:the model fits only")
def test_equal_columns_are_not_identified():
    data = lag().assign(v=SWITCHING)
    with pytest.warns(rj.EstimationWarning, match="cannot tell its effect from that of [uv]"):
        fitted = rj.identify(data, output="y", inputs=["u", "v"])
    assert np.isnan(values(fitted)).all()


@pytest.mark.parametrize("bandwidth", [20.0, 1e-3])
def test_a_bad_bandwidth_is_reported(bandwidth):
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(lag(noise=0.2), **LAG, bandwidth=bandwidth)
    assert any("another `bandwidth`" in str(warning.message) for warning in caught)


def test_a_fault_value_is_pointed_out():
    data = lag().assign(y=lambda frame: frame["u"] + 0.01 * frame["y"])
    data.loc[60, "y"] = -9999
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(data, **LINE, time="t")
    assert any("at 30 s, where y is -9999" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("column", "factor", "message"),
    [("y", 1e200, "change its unit"), ("t", 1e-200, "steps must be"), ("t", 0, "never advances")],
)
def test_unusable_scales_are_refused(column, factor, message):
    data = lag()
    with pytest.raises(rj.InputError, match=message):
        rj.identify(data.assign(**{column: data[column] * factor}), **LAG)


@pytest.mark.slow
def test_errors_of_a_time_constant_cover_the_truth():
    fits = [rj.identify(lag(seed, noise=0.1), **LAG, hold="next") for seed in range(60)]
    errors = [
        (fit.derived["time_constants"][0] - 5) / fit.derived_stderr["time_constants"][0]
        for fit in fits
    ]
    assert not any(fit.warnings for fit in fits)
    assert_nominal_coverage(np.abs(errors) < 1.96)
    assert stats.chi2.ppf(0.0005, 60) < np.sum(np.square(errors)) < stats.chi2.ppf(0.9995, 60)


def test_errors_allow_for_correlated_residuals():
    covered = []
    for seed in range(300):
        shocks = np.random.default_rng(seed).normal(0, 0.01, ROWS + 50)
        output = 1 + 2 * SWITCHING + signal.lfilter([1], [1, -0.7], shocks)[50:]
        slope = rj.identify({"u": SWITCHING, "y": output}, **LINE).parameters[1]
        covered.append(abs(slope.value - 2) < 1.96 * slope.stderr)
    assert_nominal_coverage(covered)  # white-noise errors would cover about 65%


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.parametrize(
    "options", [LINE, ARX, LAG | {"bandwidth": 0.3}], ids=["line", "arx", "tf"]
)
def test_resuming_equals_one_pass(options, tmp_path):
    data = lag().drop(range(92, 99))
    data.loc[[100, 101], "y"] = np.nan
    data["t"] = pd.Timestamp("2024-03-01 23:59") + pd.to_timedelta(data["t"], unit="s")
    state = None
    for part in (data.loc[:100], data.loc[101:102], data.loc[103:]):
        fitted = rj.identify(part, **options, state=state)
        rj.save_state(tmp_path / "state.npz", fitted.state)
        state = rj.load_state(tmp_path / "state.npz", rj.preset("robust"))
    np.testing.assert_allclose(values(fitted), values(rj.identify(data, **options)), rtol=1e-9)


def test_a_state_from_another_fit_is_refused():
    state = rj.identify(arx(), **ARX).state
    for changes, message in [
        ({}, "has reached 119.5 s"),
        ({"model": "arx:1,1,2"}, "the state is for the fit"),
        ({"output": "u", "inputs": "y"}, "the state is for the fit"),
        ({"model": "tf:1"}, "give `bandwidth`"),
    ]:
        with pytest.raises(rj.InputError, match=message):
            rj.identify(arx(), **ARX | changes, state=state)


def test_an_index_of_dates_is_the_time():
    data = arx().set_index(pd.date_range("2024-03-01", periods=ROWS, freq="500ms"))
    fitted = rj.identify(data, **ARX | {"time": None}, start="2024-03-01 00:00:10")
    expected = rj.identify(arx(), **ARX, start=10).derived["time_constants"]
    assert fitted.derived["time_constants"] == pytest.approx(expected)
    assert fitted.rows_used == ROWS - 21


def test_names_stay_text_in_reports():
    name = "<b>$x\x1b[31m"
    fitted = rj.identify({name: SWITCHING, "y": SWITCHING + 1}, **LINE | {"inputs": name})
    assert "&lt;b&gt;$x" in fitted._repr_html_()
    assert "\x1b" not in repr(fitted) + fitted._repr_html_()
    assert fitted.to_frame()[name].iloc[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output": "z"}, "the columns are 't', 'u', 'y'"),
        ({"inputs": ["u", "u"]}, "given twice"),
        ({"dt": 1.0}, "not both"),
        ({"time": None}, "needs a time column"),
        ({"time": "u"}, "time goes backwards at row"),
        ({"model": "tf:1,2"}, "zeros must be from 0 to 1"),
        ({"model": "arx:1"}, "must be linear, arx"),
        ({"model": "arx:60,60,1"}, "parameters must be from 1 to 64"),
        ({"bandwidth": float("nan")}, "positive number"),
        ({"start": 500}, "no row lies between"),
        ({"stop": 1.0}, "needs more than 4 usable rows"),
        ({"estimator": 3}, "must be an Estimator"),
        ({"parameters": ["a"]}, "no equation is given"),
        ({"delay": np.array(-1.0)}, "must be seconds"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(rj.InputError, match=message):
        rj.identify(lag(), **LAG | changes)


def test_an_estimator_that_has_not_converged_gets_no_credit():
    with pytest.warns(rj.EstimationWarning) as caught:
        fitted = rj.identify(arx(), **ARX, estimator=rj.preset("gradient", gamma=1e-9))
    assert any("had not converged" in str(warning.message) for warning in caught)
    assert np.isnan(values(fitted)).all()
    assert fitted.fit_percent < 0


def test_tracking_reports_the_plant_after_a_change():
    data = arx()
    data["y"] += signal.lfilter([0, 0.5], [1, -0.8], SWITCHING * (TIMES >= 60))
    with pytest.warns(rj.EstimationWarning, match="restarted 1 time"):
        fitted = rj.identify(data, **ARX, estimator="tracking")
    assert fitted.restarts[0] > 60
    assert values(fitted) == pytest.approx([0.8, 1.0], rel=0.02)


def test_a_log_gives_what_its_table_gives(tmp_path):
    data = lag()
    data.assign(t=1000 * data.t).rename(columns={"t": "t (ms)"}).to_csv(
        tmp_path / "rig.csv", sep=";", decimal=",", index=False
    )
    options = {"output": "y", "inputs": "u", "model": "tf:1", "bandwidth": 0.5}
    fitted = rj.identify(rj.read_log(tmp_path / "rig.csv"), time="t (ms)", stop=50_000, **options)
    expected = rj.identify(data, time="t", stop=50, **options)
    np.testing.assert_allclose(values(fitted), values(expected), rtol=1e-9)
    assert "converted to seconds" in fitted.notes[0]
    frame = data.assign(time_ms=1000 * data.t)
    same = rj.identify(frame, time="time_ms", stop=50_000, **options)
    np.testing.assert_allclose(values(same), values(expected), rtol=1e-9)
    counted = rj.identify(data.assign(sample=range(ROWS)), time="sample", **options)
    assert "`dt`" in counted.notes[0]


@pytest.mark.parametrize("rows", [1, 4])
def test_a_dead_time_is_pointed_out(rows):
    data = lag().assign(u=np.append(SWITCHING[rows:], SWITCHING[-rows:]))
    with pytest.warns(rj.EstimationWarning, match="`delay='auto'`") as caught:
        rj.identify(data, **LAG)
    hint = re.findall(r"delayed by about (\S+) s", str(caught[0].message))[0]
    assert float(hint) == pytest.approx(rows / 2, abs=0.05)  # a tenth of a row


@pytest.mark.filterwarnings("ignore:the free run fits only")
def test_a_steady_start_is_not_taken_for_rest():
    data = lag(inputs=np.arange(ROWS) > 20.0)
    with pytest.warns(rj.EstimationWarning, match="already applied"):
        rj.identify(data.assign(u=data["u"] + 5.0), **LAG, from_rest=True)
    assert not rj.identify(lag(inputs=SWITCHING + 1), **LAG, from_rest=True).warnings


def test_a_missing_intercept_is_pointed_out():
    data = {"u": TIMES, "y": 2 * TIMES + 20 + 0.1 * SWITCHING}
    with pytest.warns(rj.EstimationWarning, match="`intercept=True`"):
        rj.identify(data, output="y", inputs="u")


def test_a_quantised_baseline_identifies_nothing():
    data = lag(noise=0, inputs=np.arange(ROWS) >= 40.0).round({"y": 1})
    identified = rj.identify(data, **LAG).to_frame()["a1 identified"]
    assert not identified[:40].any()
    assert identified[50:].all()

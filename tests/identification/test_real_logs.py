"""`identify` on the traits of real logs. Each plant is simulated, so its values are known."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import regen_jax as rj
from regen_jax.records.sparse import with_inputs_held
from tests.identification.simulated import (
    COLUMNS,
    ROWS,
    STEPS,
    TIMES,
    assert_within_errors,
    lags,
    record_of,
    regressed,
    response,
    structure,
    table,
)

pytestmark = pytest.mark.filterwarnings("error::regen_jax.EstimationWarning")

LAG = COLUMNS | {"model": "tf:1"}
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, ROWS))
CLEAN = 20 + response(*lags(0.5, 12), TIMES, STEPS)
TRUTH = {"gain": 0.5, "time_constants": [12], "offset": 20}


@pytest.fixture(scope="module")
def delayed():
    data = table(20 + response(*lags(2, 12), UNEVEN, STEPS, 7.3), times=UNEVEN)
    return data, rj.identify(data, **LAG, delay="auto", from_steady=True)


def test_a_dead_time_and_its_error_are_scipys(delayed):
    data, fitted = delayed

    def run(times, gain, lag, delay, level):
        return level + response(*lags(gain, lag), times, STEPS, delay)

    values, covariance = optimize.curve_fit(run, UNEVEN, data["y"], [2, 12, 7.3, 20])
    for found, expected, tolerance in [
        (fitted.derived, values, 1e-5),
        (fitted.derived_stderr, np.sqrt(np.diag(covariance)), 1e-3),
    ]:
        found = [found["gain"], *found["time_constants"], found["dead_time"], found["offset"]]
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    assert_within_errors(fitted, gain=2, dead_time=7.3)


def test_a_conversion_keeps_the_dead_time(delayed):
    _, fitted = delayed
    gain, (lag,), delay = (fitted.derived[key] for key in ("gain", "time_constants", "dead_time"))
    s = 1j * np.array([0.01, 0.1, 0.4])
    with pytest.warns(rj.EstimationWarning, match="Padé"):
        system = fitted.to_control()
    np.testing.assert_allclose(system(s), gain * np.exp(-delay * s) / (lag * s + 1), rtol=1e-4)
    approximate = signal.freqresp(fitted.to_scipy(pade=1), s.imag)[1]
    np.testing.assert_allclose(
        approximate, gain * control.tf(*control.pade(delay, 1))(s) / (lag * s + 1)
    )
    assert len(fitted.to_scipy(pade=0).poles) == 1


@pytest.mark.parametrize(("second", "unit"), [(1e-6, 1e9), (1e5, 1e-9)])
def test_a_dead_time_of_many_rows_is_found_in_any_units_across_a_pause(second, unit):
    input_, kept = np.repeat(np.random.default_rng(1).normal(size=24), 10), TIMES % 60 < 55
    output = unit * response(*lags(2, 1.1), TIMES, input_, 33.0)
    fit = regressed(
        "tf:1", table(output, input_, second * TIMES, noise=0)[kept], delay="auto"
    ).solution.fit
    np.testing.assert_allclose(
        [fit.delays[0], -1 / fit.poles[0]], [33 * second, 1.1 * second], rtol=1e-5
    )


def test_inputs_from_before_the_record_do_not_bias_a_dead_time():
    input_ = np.random.default_rng(2).normal(size=ROWS)
    data = table(response(*lags(2, 4), TIMES, input_, 15.4), input_, noise=0.001)[40:]
    regression = regressed("tf:1", data, delay="auto")
    np.testing.assert_allclose(
        [*regression.solution.fit.values[:2], *regression.solution.fit.delays],
        [0.25, 0.5, 15.4],
        rtol=1e-3,
    )
    assert any("earlier inputs" in note for note in regression.notes)


def test_inputs_that_a_gap_hides_bias_neither_a_dead_time_nor_its_validation():
    input_ = np.repeat(np.random.default_rng(4).normal(size=24), 10)
    data = table(20 + response(*lags(2, 12), TIMES, input_, 7.3), input_)
    fitted = rj.identify(
        data.drop(range(105, 133)), **LAG, delay="auto", from_steady=True, validate=data[52:]
    )
    assert_within_errors(fitted, gain=2, time_constants=[12], dead_time=7.3)
    assert min(fitted.fit_percent, fitted.validation.fit_percent) > 97


def test_a_dead_time_says_what_it_hangs_on_between_the_rows():
    fine = np.arange(0, ROWS, 0.1)
    output = signal.lsim(lags(2, 12), np.sin((fine - 7.3) / 9) + np.sin((fine - 7.3) / 4), fine)[1]
    smooth = table(output[::10], np.sin(TIMES / 9) + np.sin(TIMES / 4), noise=0.005)
    assert "`hold='linear'`" in regressed("tf:1", smooth, delay="auto").warnings[0]
    assert regressed(
        "tf:1", smooth, delay="auto", hold="linear"
    ).solution.fit.delays == pytest.approx(7.3, abs=0.05)
    holes = table(CLEAN, np.where(TIMES % 40 == 0, np.nan, STEPS))
    assert (
        "often changes in rows that were skipped"
        in regressed("tf:1", holes, delay="auto").warnings[0]
    )


def test_an_output_that_jumps_gives_its_dead_time_to_within_a_row():
    fitted = rj.identify(
        table(response([1, 0.2], [1, 0.1], TIMES, STEPS, 7.3)),
        **COLUMNS,
        model="tf:1,1",
        delay="auto",
    )
    assert (fitted.derived["dead_time"], fitted.derived_stderr["dead_time"]) == (
        7.5,
        pytest.approx(12**-0.5),
    )
    assert_within_errors(fitted, gain=2, time_constants=[10])


@pytest.mark.slow
def test_an_input_with_no_effect_has_no_dead_time():
    data = table(CLEAN, v=np.repeat(np.random.default_rng(5).normal(size=24), 10))
    with pytest.warns(rj.EstimationWarning) as caught:
        fitted = rj.identify(data, **LAG | {"inputs": ["u", "v"]}, delay="auto", from_steady=True)
    assert "dead time (s) from v, because no response" in str(caught[0].message)
    assert np.isnan(fitted.derived["dead_time"]).tolist() == [False, True]


@pytest.mark.slow
def test_each_input_has_its_own_dead_time_and_poles():
    other = np.roll(STEPS[::-1], 17) + 1
    output = response(*lags(0.25, 6), TIMES, STEPS, 2.5, 0) + response(
        *lags(-0.1, 25), TIMES, other, 11.2, 0
    )
    data, options = (
        table(20 + output, v=other, noise=0.003),
        LAG | {"inputs": ["u", "v"], "from_rest": True},
    )
    fitted = rj.identify(data, **options, own_poles=True, delay="auto")
    assert_within_errors(
        fitted, gain=[0.25, -0.1], time_constants=[[6], [25]], dead_time=[2.5, 11.2]
    )
    assert control.dcgain(fitted.to_control(pade=3))[0] == pytest.approx(fitted.derived["gain"])
    assert -1 / fitted.to_scipy("v", pade=0).poles == pytest.approx(
        fitted.derived["time_constants"][1]
    )
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(data, **options, delay={"u": 2.5, "v": 11.2})
    assert any("`own_poles=True`" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_short_lead_gives_its_gain_or_says_what_it_hangs_on():
    input_ = 40 + 10.0 * (TIMES >= 5)
    data = table(60 + response(*lags(2, 40, 6), TIMES, input_, 2.0), input_, noise=0.1)
    with pytest.warns(rj.EstimationWarning, match="hangs on the initial state.*`from_steady=True`"):
        rj.identify(data, **COLUMNS, model="tf:2")
    fitted = rj.identify(data, **COLUMNS, model="tf:2", from_steady=True, delay=2.0)
    assert_within_errors(fitted, gain=2, time_constants=[40, 6], offset=-20)


@pytest.mark.parametrize(
    "options", [{"model": "arx:1,1,1"}, {"bandwidth": 0.1}, {"no_offset": True}]
)
def test_each_model_can_start_steady(options):
    data = table(2.5 + response(*lags(0.5, 12), TIMES, STEPS), STEPS + 5, noise=0)
    derived = rj.identify(data, **LAG | options, from_steady=True).derived
    found = [derived["gain"], *derived["time_constants"], derived["offset"]]
    np.testing.assert_allclose(found, [0.5, 12, 0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.05}, {"model": "arx:1,1,1"}])
def test_physics_fixes_a_gain_and_the_offset(options):
    outdoor = 10 + np.round(np.sin(TIMES / 30), 1)
    output = response(*lags(1, 30), TIMES, outdoor, before=0) + response(
        *lags(0.02, 30), TIMES, 100 * STEPS
    )
    data = table(output + 7 * np.exp(-TIMES / 30), 100 * STEPS, outdoor=outdoor, noise=0)
    options = LAG | options | {"inputs": ["outdoor", "u"], "no_offset": True}
    fitted = rj.identify(data, **options, fix={"gain[outdoor]": 1})
    np.testing.assert_allclose(
        [*fitted.derived["gain"], *fitted.derived["time_constants"]], [1, 0.02, 30], rtol=1e-3
    )
    assert fitted.derived["gain"][0] == pytest.approx(1, rel=1e-12)
    assert fitted.derived_stderr["gain"][0] == fitted.derived.get("offset", 0) == 0


@pytest.mark.parametrize(
    "model",
    [
        {"output": "y", "inputs": ["u", "v"], "fix": {"u": -2}},
        {"equation": "y = a*u + b*v", "fix": {"a": -2}},
    ],
)
def test_a_fixed_parameter_gives_constrained_least_squares(model):
    u, wobble = np.random.default_rng(3).normal(size=(2, ROWS))
    data = table(-2 * u + 3 * (v := u + 0.02 * wobble), u, v=v, noise=0.1)
    fitted = rj.identify(data, **model)
    fixed, free = sorted(fitted.parameters, key=lambda one: not one.fixed)
    assert (fixed.value, fixed.stderr, fixed.to_dict()["fixed"]) == (-2, 0, True)
    assert free.value == pytest.approx(v @ (data["y"] + 2 * u) / (v @ v), rel=1e-10)
    assert fitted.to_frame()[free.name].iloc[-1] == free.value


def trials(levels=(20, 20, 20), noise=0.02):
    """Each starts at its own distance from its steady state, and with a clock of its own."""
    times, input_ = TIMES[:80], np.append(STEPS[25:65], STEPS[105:145])
    return [
        table(
            level + response(*lags(0.5, 12), times, size * input_) + size * np.exp(-times / 12),
            size * input_,
            times + 1e6 * size,
            noise,
            seed,
        )
        for seed, (level, size) in enumerate(zip(levels, (1, -2, 3), strict=True))
    ]


def test_several_logs_and_a_trial_column_give_one_model():
    fitted = rj.identify(trials(), **LAG)
    assert_within_errors(fitted, **TRUTH)
    stacked = pd.concat([one.assign(run=name) for one, name in zip(trials(), "cab", strict=True)])
    same = rj.identify(stacked, **LAG, trial="run")
    assert same.derived == fitted.derived
    np.testing.assert_array_equal(same.to_frame()["time"], stacked["t"])
    with pytest.raises(rj.InputError, match=r"backwards at row 80.*`trial`"):
        rj.identify(stacked, **LAG)


def test_trials_at_different_levels_get_an_offset_each():
    fitted = rj.identify(trials(levels=(20, 23, 18)), **LAG)
    assert_within_errors(fitted, **TRUTH)
    assert any("offset of its own" in note for note in fitted.notes)


@pytest.mark.parametrize(
    "model",
    [
        COLUMNS | {"model": "arx:1,1,1", "intercept": True},
        pytest.param(
            {"time": "t", "equation": "T*y' + y = K*u + c", "bandwidth": 0.1},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_other_models_start_afresh_in_each_trial(model):
    fitted = rj.identify(trials(noise=0), **model)
    found = (
        [fitted.derived[key] for key in ("time_constants", "gain", "offset")]
        if fitted.derived
        else [one.value for one in fitted.parameters]
    )
    np.testing.assert_allclose(np.hstack(found), [12, 0.5, 20], rtol=3e-3)
    assert fitted.fit_percent > 99.5


def test_validation_runs_the_fitted_model_on_other_rows():
    *seen, unseen = trials()
    fitted = rj.identify(seen, **LAG, validate=unseen, compare=["tf:1,1", "arx:1,1,1"])
    np.testing.assert_allclose(fitted.validation.predicted, trials(noise=0)[2]["y"], atol=0.03)
    assert fitted.to_dict()["validation"] == {
        "fit_percent": fitted.validation.fit_percent,
        "rows_used": 80,
    }
    assert [row.model for row in fitted.comparison] == ["tf:1,0", "tf:1,1", "arx:1,1,1"]
    assert 0 == fitted.comparison[0].bic < fitted.comparison[1].bic < fitted.comparison[2].bic
    assert "validation (%)" in fitted.summary()
    with pytest.warns(rj.EstimationWarning, match="on the validation log"):
        rj.identify(seen, **LAG, validate=unseen.assign(u=2 * unseen["u"]))


def test_a_log_may_name_its_trials_in_words(tmp_path):
    stacked = pd.concat(
        [one.assign(run=name) for one, name in zip(trials(), ["cold", "hot", "2"], strict=True)]
    )
    stacked.to_csv(tmp_path / "runs.csv", index=False)
    fitted = rj.identify(rj.read_log(tmp_path / "runs.csv"), **LAG, trial="run")
    assert [trial.name for trial in fitted.record.trials] == ["trial cold", "trial hot", "trial 2"]
    assert_within_errors(fitted, **TRUTH)


def test_a_step_that_was_not_logged_gives_its_lags_and_its_size():
    output = 20 + response(*lags(-30, 25, 6), TIMES, 1.0 * (TIMES >= 90), 0.4)
    fitted = rj.identify(table(output, times=TIMES + 1000), time="t", output="y", model="tf:2")
    assert_within_errors(fitted, step_size=-30, time_constants=[25, 6], step_time=1090.4, offset=20)
    from_the_step = rj.identify(
        table(5 - 3 * np.exp(-TIMES / 25)), time="t", output="y", model="tf:1"
    )
    assert_within_errors(from_the_step, step_size=3, time_constants=[25], offset=5)


@pytest.mark.parametrize(
    "faults",
    [
        {30: -127, 100: -127, 101: -127},
        dict.fromkeys(range(50, 75), 9.9e37),
        {0: 0, 121: 23, 239: 85},
        {},
    ],
)
def test_faults_are_left_out_and_counted(faults):
    data = table(CLEAN)
    blank = data.assign(y=data["y"].mask(data.index.isin(list(faults))))
    data.loc[list(faults), "y"] = list(faults.values())
    fitted = rj.identify(data, **LAG, drop_outliers=True)
    assert (fitted.rows_dropped, fitted.rows_skipped) == (len(faults), 0)
    assert fitted.derived == rj.identify(blank, **LAG).derived


def test_a_fault_in_an_input_is_left_out_but_a_misfit_is_not():
    data = table(CLEAN)
    data.loc[50, "u"] = -9999
    fitted = rj.identify(data, **LAG, drop_outliers=True)
    assert fitted.rows_dropped == 1
    assert_within_errors(fitted, **TRUTH)
    pulse = 100.0 * (TIMES // 40 == 1) + 0.1 * (TIMES % 2) * (TIMES // 40 != 1)
    real = table(response(*lags(0.02, 12), TIMES, pulse), pulse)
    assert rj.identify(real, **LAG, drop_outliers=True).rows_dropped == 0
    late = table(response(*lags(2, 3), TIMES, STEPS, 2.0), noise=0.001)
    with pytest.warns(rj.EstimationWarning, match="`delay='auto'`"):
        assert rj.identify(late, **LAG, drop_outliers=True).rows_dropped == 0


@pytest.mark.parametrize(
    "model", [LAG, COLUMNS | {"model": "arx:1,1,1", "intercept": True}], ids=["tf", "arx"]
)
def test_an_input_that_is_written_on_change_or_on_its_own_rows_is_held(model):
    data = table(CLEAN, noise=0)
    on_change = data.assign(u=data["u"].where(data["u"].diff() != 0))
    interleaved = pd.concat([data[["t", "u"]], data[["t", "y"]]]).sort_values("t", kind="stable")
    for sparse in (on_change, interleaved):
        fitted = rj.identify(sparse, **model)
        assert fitted.derived == {key: pytest.approx(value) for key, value in TRUTH.items()}
        assert "no value of u" in fitted.notes[0]
    assert rj.identify(on_change, **model, start=50).rows_skipped == 0


@pytest.mark.parametrize(
    ("logged", "gaps"), [("densely", 1), ("on its own rows", 1), ("slowly", 1), ("on change", 0)]
)
def test_a_pause_hides_an_input_unless_it_is_written_on_change(logged, gaps):
    """Beside v, which is written on change. Only if u is too does it stay still in the pause."""
    u = np.repeat(np.random.default_rng(4).normal(size=24), 10)
    u[100:140] = u[100:140] if gaps else u[100]
    v = np.roll(STEPS, 20)
    output = response(*lags(2, 12), TIMES, u) + response(*lags(0.5, 12), TIMES, v)
    data = table(output, u, v=v, noise=0).drop(range(105, 135))
    written = {"slowly": data["t"] % 5 == 0, "on change": data["u"].diff() != 0}
    data["u"] = data["u"].where(written.get(logged, data["t"] >= 0))
    data["v"] = data["v"].where(data["v"].diff() != 0)
    if logged == "on its own rows":
        data = pd.concat([data[["t", "u", "v"]], data[["t", "y"]]]).sort_values("t", kind="stable")
    record = with_inputs_held(record_of(data, inputs=("u", "v")), print, dynamic=True)
    regression = structure("tf:1", record).regress(record, {})
    assert len(regression.solution.fit.experiment.gaps) == gaps
    np.testing.assert_allclose(regression.solution.fit.values[:3], np.divide([1, 2, 0.5], 12), 1e-6)


def test_a_smooth_input_that_is_logged_slowly_is_joined_by_lines():
    input_ = np.interp(TIMES, TIMES[::10], np.sin(TIMES[::10] / 15))
    data = table(
        signal.lsim(lags(0.5, 12), input_, TIMES)[1], np.where(TIMES % 10, np.nan, input_), noise=0
    )
    assert rj.identify(data[:231], **LAG).derived["time_constants"] == pytest.approx([12])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay": -1}, "from 0 up, or auto"),
        ({"delay": [1, 2]}, "2 values for 1 input"),
        ({"delay": {"v": 1}}, "names 'v', but the inputs are u"),
        ({"delay": 1e4}, "longer than the record"),
        ({"delay": "auto", "bandwidth": 1}, "leave out `bandwidth`"),
        ({"delay": 1, "model": "arx:1,1,1"}, "has NK"),
        ({"from_rest": True, "from_steady": True}, "not both"),
        ({"fix": {"c": 1}}, "this model has a1, b0, gain"),
        ({"fix": {"gain": np.nan}}, "finite number"),
        ({"fix": {"gain": 1, "b0": 1}}, "cannot both be fixed"),
        ({"fix": {"offset": 1}, "no_offset": True}, "contradicts"),
        ({"fix": {"u": 1}, "model": "linear"}, "no parameter to estimate"),
        ({"trial": "u", "bandwidth": 1, "drop_outliers": True}, "several trials need"),
        ({"trial": "y"}, "changes in most rows"),
        ({"validate": {"t": TIMES}}, "the validation log: there is no column"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(rj.InputError, match=message):
        rj.identify(table(CLEAN), **LAG | changes)

"""A system through the pipeline, against closed forms and SciPy."""

import codecs
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import regen_jax as rj
from regen_jax.cli.main import main
from regen_jax.identification.structures.system import structure
from regen_jax.identification.structures.system.experiments import Experiments
from regen_jax.records.sources import RowSelection, record_of

LAG = "x' = -a*x + b*u  # in °C\ny = x\ngain := b/a"
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.8, 90))
INPUT = np.repeat(np.random.default_rng(1).normal(size=9), 10)


def lag(a=0.4, b=0.8, start=1.0):
    x = [start]
    for step, u in zip(np.diff(TIMES), INPUT, strict=False):
        x.append(b / a * u + (x[-1] - b / a * u) * np.exp(-a * step))
    return np.array(x)


def log(start=1.0, seed=2):
    y = np.random.default_rng(seed).normal(lag(start=start), 0.01)
    return pd.DataFrame({"t": TIMES, "u": INPUT, "y": y})


def values(fitted, field="value"):
    return [getattr(one, field) for one in fitted.parameters]


def codes(fitted):
    return [finding.code for finding in fitted.warnings]


@pytest.fixture(scope="module")
def fitted():
    return rj.identify(log(), system=LAG, time="t", validate=log(-2.0, seed=3))


@pytest.mark.slow
def test_the_values_and_their_covariance_are_those_of_least_squares(fitted):
    best, covariance = optimize.curve_fit(lambda _, *x: lag(*x), TIMES, log().y, [1, 1, 1])
    assert [*values(fitted), fitted.initial["x"]] == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(fitted.covariance, covariance[:2, :2], rtol=0.1)
    assert fitted.initial_stderr["x"] == pytest.approx(covariance[2, 2] ** 0.5, rel=0.1)
    slopes = np.array([-best[1] / best[0] ** 2, 1 / best[0], 0])
    assert fitted.derived["gain"] == pytest.approx(best[1] / best[0], rel=1e-5)
    error = np.sqrt(slopes @ covariance @ slopes)
    assert fitted.derived_stderr["gain"] == pytest.approx(error, rel=0.1)
    assert fitted.rmse["y"] == pytest.approx(np.sqrt(np.mean((lag(*best) - log().y) ** 2)))
    assert fitted.validation.rmse["y"] == pytest.approx(0.01, rel=0.25)
    assert fitted.system.known == dict(zip("ab", values(fitted), strict=True))
    assert not fitted.warnings
    assert "output error" in fitted.summary()


@pytest.mark.slow
def test_a_fitted_system_runs_on_other_rows(fitted):
    fitted, blind = pickle.loads(pickle.dumps(fitted)), log()[["t", "u"]]
    for start, run in [
        (fitted.initial["x"], fitted.simulate(blind)),
        (3.0, fitted.simulate(blind, initial={"x": 3})),
    ]:
        np.testing.assert_allclose(run["x"], lag(*values(fitted), start), atol=1e-5)
    assert fitted.simulate(log(-5.0))["y"][0] == pytest.approx(-5, abs=0.03)
    with pytest.raises(rj.InputError, match="'z' is no state"):
        fitted.simulate(blind, initial={"z": 1})


@pytest.mark.slow
def test_a_start_from_the_first_reading_serves_rows_with_none():
    fitted = rj.identify(log(), system=f"{LAG}\nx(0) = y", time="t")
    assert fitted.initial == {"x": pytest.approx(log().y[0])}
    np.testing.assert_allclose(fitted.simulate(log()[["t", "u"]])["y"], fitted.predicted, atol=1e-6)
    assert fitted.simulate(other := log(-2.0))["y"][0] == pytest.approx(other.y[0])


@pytest.mark.slow
def test_the_figure_has_a_smooth_curve_through_the_readings(fitted):
    panels = rj.plot.fit(fitted, Figure()).axes
    assert [axes.get_ylabel() for axes in panels[:6]] == ["y", "misfit", "y", "misfit", "x", "u"]
    times, curve = panels[0].lines[1].get_data()
    assert len(times) > 3 * len(TIMES)
    np.testing.assert_allclose(np.interp(TIMES, times, curve), fitted.predicted, atol=1e-5)


@pytest.mark.slow
def test_interleaved_trials_have_their_own_starts_blanks_and_faults():
    first, second = log().assign(run="p"), log(-2.0, seed=3).assign(run="q")
    first.loc[[0, 31], "y"], second.loc[[13, 57], "u"] = np.nan, np.nan
    second.loc[[25, 66], "y"] = -9999, 7
    data = pd.concat([first, second]).sort_values("t", kind="stable")
    data["t"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(data.t, unit="min")
    fitted = rj.identify(data, system=LAG, time="t", trial="run", drop_outliers=True)
    assert values(fitted) == pytest.approx([0.4 / 60, 0.8 / 60], rel=0.01)
    assert fitted.initial["x"] == pytest.approx([1, -2], abs=0.03)
    assert (fitted.rows_used, fitted.rows_skipped, fitted.rows_dropped) == (176, 2, 2)
    run = fitted.simulate(data.drop(columns="y"), initial={"x": [1, -2]})
    np.testing.assert_allclose(run["y"].reshape(-1, 2).T, [lag(), lag(start=-2)], atol=0.02)


@pytest.mark.slow
def test_what_is_not_determined_has_no_value():
    with pytest.warns(rj.EstimationWarning, match=r"determine only b\*c|x\(0\)"):
        fitted = rj.identify(log(), system="x' = -a*x + b*u\ny = c*x", time="t")
    assert values(fitted, "identified") == [True, False, False]
    assert np.isfinite(fitted.covariance).sum() == 1
    shown = json.loads(json.dumps(fitted.to_dict(), allow_nan=False))
    assert [one["value"] for one in shown["parameters"]][1:] == [None, None]
    assert shown["initial"] == {"x": None}
    ((known,),) = (one["known"] for one in shown["combinations"])
    assert (known["name"], known["value"]) == ("b*c", pytest.approx(0.8, rel=0.01))
    with pytest.raises(rj.InputError, match="come from a fit on line"):
        _ = fitted.state


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_dose_in_the_first_row_and_two_optima():
    t, rows = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), []
    for dose in 4.0, 6.0:
        curve = dose / 0.5 * 1.5 / 1.4 * (np.exp(-0.1 * t) - np.exp(-1.5 * t))
        doses = np.where(t, np.nan, dose)
        rows.append({"t": t + dose, "dose": doses, "c": curve + 0.01 * np.cos(9 * t + dose)})
    lines = ["gut' = -ka*gut", "x' = ka*gut - ke*x", "c = x/v", "gut(0) = dose", "x(0) = 0"]
    fitted = rj.identify(rows, system=lines, time="t", guess={"ka": 2})
    assert values(fitted) == pytest.approx([1.5, 0.1, 0.5], rel=0.01)
    assert fitted.initial["gut"] == [4, 6]
    assert fitted.other_optima[0] == pytest.approx({"ka": 0.1, "ke": 1.5, "v": 0.5 / 15}, rel=0.01)
    assert codes(fitted) == ["other_optima"]


@pytest.mark.slow
def test_weights_multiply_the_errors_of_a_curve_with_no_time():
    t = np.random.default_rng(0).uniform(1, 5, 30)
    y, z = 2 * t + np.cos(9 * t) / 50, 2.1 * t + np.sin(9 * t) / 50
    data, text = {"t": t, "y": y, "z": np.exp(z)}, "y = k*t\nlog(z) = k*t"
    for weights, share in ("equal", 1 / 2), ({"y": 3}, 9 / 10), ({"log(z)": 0}, 1):
        fitted = rj.identify(data, system=text, weights=weights)
        assert values(fitted) == pytest.approx([t @ (share * y + (1 - share) * z) / (t @ t)])
    assert list(fitted.rmse) == ["y", "log(z)"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_each_doubt_of_the_search_is_a_finding(monkeypatch):
    search = structure.fit_system
    monkeypatch.setattr(
        structure, "fit_system", lambda *given: replace(search(*given), confirmed=False)
    )
    fitted = rj.identify(log(), system=f"{LAG}\na > 0.42", time="t")
    assert codes(fitted) == ["unconfirmed_optimum", "at_bound"]
    assert fitted.warnings[1].figures == {"names": "a"}
    assert fitted.system.known["a"] == pytest.approx(0.42)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_system_goes_on_line_when_asked_or_when_it_must(fitted):
    on_line = rj.identify(log(), system=LAG, time="t", estimator="robust")
    assert "equation error" in on_line.summary()
    assert values(on_line) == pytest.approx([0.4, 0.8], rel=0.02)
    assert fitted.history.values[-1] == pytest.approx(values(on_line))
    later = rj.identify(
        log(lag()[-1]).assign(t=TIMES + 99), system=LAG, time="t", state=fitted.state
    )
    assert values(later, "stderr")[0] < values(on_line, "stderr")[0]
    with pytest.raises(rj.InputError, match="only for a `system` that was fitted by its output"):
        on_line.simulate(log())
    with_zero = rj.identify(log(), system="y' = -a*y + b*u + c*u'", time="t")
    assert "cannot be simulated" in with_zero.summary()
    assert values(with_zero) == pytest.approx([0.4, 0.8, 0], abs=0.02)


@pytest.mark.slow
def test_the_command_reads_a_file_as_windows_saves_it(fitted, tmp_path, capsys):
    def printed(*model):
        with pytest.raises(SystemExit) as stop:
            main(["fit", str(path), "--time", "t", "--validate", str(path), "--json", *model])
        out, err = capsys.readouterr()
        assert (stop.value.code, err) == (0, "")
        return json.loads(out)

    log().to_csv(path := tmp_path / "log.csv", index=False)
    text = LAG.replace("\n", "\r\n")
    by_lines = printed(*(f"--equation={line}" for line in LAG.splitlines()))
    assert [one["value"] for one in by_lines["parameters"]] == pytest.approx(values(fitted))
    assert by_lines["validation"]["rmse"] == pytest.approx(by_lines["rmse"])
    for data in codecs.BOM_UTF8 + text.encode(), text.encode("utf-16"), text.encode("cp1252"):
        (tmp_path / "lag.txt").write_bytes(data)
        assert printed("--system", str(tmp_path / "lag.txt")) == by_lines


@pytest.mark.parametrize(
    ("given", "hold", "filled"),
    [
        ([np.nan, 1, 1, np.nan, 3, 3, np.nan], None, [1, 1, 1, 1, 3, 3, 3]),
        ([np.nan, 1, 1, np.nan, 3, 3, np.nan], "previous", [1, 1, 1, 3, 3, 3, 3]),
        ([0, 1, 2, np.nan, 4, 5, 6], None, [0, 1, 2, 3, 4, 5, 6]),
    ],
)
def test_blank_inputs_are_filled_in_within_each_experiment(given, hold, filled):
    logs = [{"y": np.ones(7), "u": np.add(given, 10)}, {"u": given}]
    record = record_of(logs, ["y", "u"], RowSelection(dt=2.0), print, readings=1)
    _, second = Experiments(rj.System(LAG, inputs=["u"]), record, hold).each
    assert second.inputs[:, 0].tolist() == filled
    assert second.times.tolist() == list(range(0, 14, 2))
    assert np.isnan(second.outputs).all()


def test_one_of_several_files_may_have_no_readings_of_an_output(tmp_path):
    for name, cells in {"a": ("5", "6"), "b": ("", "NA")}.items():
        (tmp_path / name).write_text("t,y,u\n0,{},1\n1,{},2\n".format(*cells))
    logs = [rj.read_log(tmp_path / name) for name in "ab"]
    record = record_of(logs, ["y", "u"], RowSelection("t"), print, readings=1)
    np.testing.assert_array_equal(record.output, [5, 6, np.nan, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("blank", [None, ["u"]])
def test_the_states_start_afresh_after_rows_that_were_lost_while_the_input_moved(blank):
    def lossy(data):
        data.loc[25:54, blank or ["u", "y"]] = np.nan
        return data if blank else data.dropna()

    fitted = rj.identify(lossy(log()), system=LAG, time="t", validate=lossy(log(-2.0, seed=3)))
    assert values(fitted) == pytest.approx([0.4, 0.8], abs=0.006)
    assert fitted.initial["x"] == pytest.approx(1.0, abs=0.02)
    assert max(fitted.rmse["y"], fitted.validation.rmse["y"]) < 0.012
    assert "the states were estimated afresh after 1 gap(s)" in fitted.notes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_gap_is_bridged_if_the_input_held_or_the_start_is_known():
    paused = rj.identify(log().drop(index=range(21, 30)), system=LAG, time="t")
    assert not paused.warnings and not any("afresh" in note for note in paused.notes)
    lossy = rj.identify(log().drop(index=range(25, 55)), system=LAG, time="t", fix={"x(0)": 1})
    assert "bridged_gaps" in codes(lossy)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_a_clipped_sensor_and_a_fault_in_an_input_are_named():
    clipped = log().assign(y=lambda data: data.y.clip(upper=1.2))
    assert "clipped_output" in codes(rj.identify(clipped, system=LAG, time="t"))
    right = rj.identify(clipped, system=LAG.replace("y = x", "y = min(x, 1.2)"), time="t")
    assert not right.warnings
    faulty = log().assign(u=np.where(np.arange(90) == 44, -999, INPUT), pump=1.0)
    assert {"fault_values", "unread_columns"} <= {*codes(rj.identify(faulty, system=LAG, time="t"))}


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
def test_an_input_that_a_system_does_not_list_is_warned_of():
    fitted = rj.identify(
        log().assign(y=lambda x: x.t + x.y / 9), system=rj.System("y = u*t"), time="t"
    )
    assert codes(fitted) == ["unread_columns"]


def test_the_models_name_has_whole_statements_and_no_comments():
    data = log().assign(**{"pump #1": INPUT, "y": lambda x: 2 * x.u + x.y / 99})
    fitted = rj.identify(data, system="y = a*  # the gain\n  `pump #1`\n\na > 0")
    assert fitted.model == "y = a* `pump #1`; a > 0"


def test_a_long_gap_in_a_moving_input_is_warned_of():
    t = np.delete(np.arange(60.0), slice(20, 40))
    for u, expected in (np.sin(t), ["bridged_gaps"]), (1.0 * (t > 30), []):
        record = record_of({"t": t, "y": t, "u": u}, ["y", "u"], RowSelection("t"), print)
        findings = Experiments(rj.System(LAG, inputs=["u"]), record).warnings()
        assert [finding.code for finding in findings] == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "tf:1"}, "takes no `model`"),
        ({"from_steady": True}, "takes no `from_steady`"),
        ({"equation": "y = a*u"}, "not both"),
        ({"system": None, "output": "y", "guess": {"a": 1}}, "`guess` is for a `system`"),
        ({"system": "lag.txt"}, "has no equation"),
        ({"system": "y' = -a*y + b*U"}, "Did you mean the column u"),
        ({"system": rj.System("x' = -a*x")}, "nothing in this System is measured"),
        ({"system": rj.System("Y = a*u", inputs=["u"])}, "no column 'Y'. Did you mean y"),
        ({"system": "y' = a*y + b*u'", "weights": "equal"}, "can be simulated"),
        ({"time": None}, "needs the time"),
        ({"weights": "equal", "bandwidth": 1.0}, "not for a fit on line"),
        ({"weights": "same"}, "must be equal"),
        ({"weights": {"x": 1}}, "no measured output"),
        ({"weights": {"y": -1}}, "from 0 up"),
        ({"weights": {"y": 0}}, "no output to fit"),
        ({"guess": {"c": 1}}, "`guess`: 'c' is no parameter"),
        ({"guess": {"a": 1}, "fix": {"a": 1}}, "known already"),
        ({"system": f"{LAG}\na > 0", "guess": {"a": -1}}, "outside its range"),
        ({"fix": {"a": 1, "b": 1, "x(0)": 0}}, "nothing to estimate"),
        ({"hold": "zero"}, "must be one of"),
        ({"validate": log().drop(columns="y")}, "validation log: there are no readings of y"),
    ],
)
def test_misuse_is_named(options, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.identify(log(), **{"system": LAG, "time": "t", **options})

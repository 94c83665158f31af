import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal

import regen_jax as rj
from regen_jax.cli.main import main
from tests.support import solve

TEXT, TRUTH = "y'' + c*y' + k*sin(y) = 0", np.array([0.2, 40.0])
LINEAR = "y'' + a1*y' + a0*y = b*u"
TS = np.arange(1000) * 0.01


@pytest.fixture(scope="module")
def swing():
    return solve(lambda t, x: [x[1], -TRUTH @ [x[1], np.sin(x[0])]], [1.8, 0.0], TS)[:, 0]


def noisy(swing, seed=0, std=0.01):
    return pd.DataFrame({"t": TS, "y": swing + std * np.random.default_rng(seed).normal(size=1000)})


def values(fitted, field="value"):
    return np.array([getattr(parameter, field) for parameter in fitted.parameters])


def printed(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["fit", *map(str, arguments)])
    assert not stop.value.code, capsys.readouterr().err
    return capsys.readouterr()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_bandwidth_is_chosen_and_the_errors_hold(swing):
    first = rj.identify(noisy(swing), equation=TEXT, time="t", estimator="robust")
    assert "on line" in first.summary()
    assert "chosen from the data" in first.summary()
    assert 2 < first.equation.bandwidth < 15
    assert first.fit_percent > 97
    assert len(rj.plot.fit(first, Figure()).axes) == 8
    fits = [
        rj.identify(noisy(swing, seed), equation=first.equation, time="t") for seed in range(24)
    ]
    errors = np.array([(values(one) - TRUTH) / values(one, "stderr") for one in fits])
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), 0.85, atol=0.45)


@pytest.mark.slow
def test_the_choice_is_not_a_filter_that_shrinks_every_estimate():
    u = np.sign(np.sin(2 * TS) + np.sin(4.7 * TS))
    y = signal.lsim(([2.0], [0.04, 0.08, 1.0]), u, TS, interp=False)[1]
    log = noisy(y, std=0.1).assign(u=u)
    fitted = rj.identify(log, equation="m*y'' + c*y' + k*y = u", time="t", estimator="robust")
    np.testing.assert_allclose(values(fitted), [0.02, 0.04, 0.5], rtol=0.03)


@pytest.mark.slow
def test_a_wrong_term_is_warned_of_and_a_fast_filter_does_not_bias(swing):
    with pytest.warns(rj.EstimationWarning, match="missing or wrong"):
        linear = TEXT.replace("sin(y)", "y")
        rj.identify(noisy(swing, std=0.001), equation=linear, time="t", estimator="robust")
    fitted = rj.identify(noisy(swing, std=0.2), equation=TEXT, time="t", bandwidth=40.0)
    assert (np.abs(values(fitted) - TRUTH) < 2.5 * values(fitted, "stderr")).all()
    assert abs(values(fitted)[1] - 40) < 2


def warned(log, equation, **options):
    with pytest.warns(rj.EstimationWarning):
        fitted = rj.identify(log, equation=equation, time="t", **options)
    return fitted, "\n".join(fitted.warnings)


@pytest.mark.slow
def test_rows_that_are_too_far_apart_are_in_the_errors(swing):
    fitted, text = warned(noisy(swing, std=1e-4)[::10], TEXT, bandwidth=5.0)
    assert "too far apart" in text
    errors = np.abs(values(fitted) - TRUTH) / values(fitted, "stderr")
    assert 0.5 < errors.max() < 1.5


@pytest.mark.slow
def test_what_noise_does_not_explain_and_what_it_only_seems_to():
    steady = noisy(np.imag(50 / (25 - 64 + 16j) * np.exp(8j * TS))).assign(u=np.sin(8 * TS))
    assert "noise passes for most" in warned(steady, LINEAR, estimator="robust")[1]
    u = np.sign(np.sin(2 * TS) + np.sin(4.7 * TS))
    y = signal.lsim(([50.0], [1.0, 2.0, 25.0]), u, TS, interp=False)[1]
    offset = noisy(y + 1, std=0.02).assign(u=u)
    assert "missing or wrong" in warned(offset, LINEAR, bandwidth=50.0)[1]
    with pytest.raises(rj.InputError, match="in bunches"):
        rj.identify(offset.assign(t=np.floor(TS * 10)), equation=LINEAR, time="t", bandwidth=5.0)
    with pytest.raises(rj.InputError, match="contradict"):
        moving = noisy(y, std=0.02).assign(u=u)[50:]
        rj.identify(moving, equation=LINEAR, time="t", bandwidth=5.0, from_rest=True)


@pytest.mark.slow
def test_instruments_after_a_step():
    u = 1.0 * (TS > 1.5)
    y = 1 + signal.lsim(([1.5], [0.015, 0.35, 1.0]), u, TS, interp=False)[1]
    log, text = noisy(y, std=0.005).assign(u=u), "a*y'' + b*y' + y = g*u + level"
    fitted = rj.identify(log, equation=text, time="t", bandwidth=8.0, estimator="iv")
    np.testing.assert_allclose(values(fitted), [0.015, 0.35, 1.5, 1.0], rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("from_rest", [False, True])
def test_several_trials_are_compensated_too(from_rest):
    random, trials = np.random.default_rng(0), []
    for trial in range(4):
        u = np.full(1000, 1.0 + trial)
        y = signal.lsim(([50.0], [1.0, 2.0, 25.0]), u, TS)[1]
        trials.append(pd.DataFrame({"t": TS, "u": u, "y": random.normal(y, 0.3), "trial": trial}))
    options = {"time": "t", "trial": "trial", "bandwidth": 25.0, "from_rest": from_rest}
    fitted = rj.identify(pd.concat(trials), equation=LINEAR, **options)
    assert (np.abs(values(fitted) - [2, 25, 50]) < 3 * values(fitted, "stderr")).all()
    assert values(fitted, "stderr")[1] < 1.5


@pytest.mark.slow
def test_following_waits_for_the_plant_to_move(tmp_path, capsys):
    t = np.arange(1800) * 0.01
    y = signal.lsim(([50.0], [1.0, 2.0, 25.0]), t > 12, t, interp=False)[1]
    log = {"t": t, "u": 1.0 * (t > 12), "y": np.random.default_rng(0).normal(y, 0.02)}
    pd.DataFrame(log).to_csv(tmp_path / "idle.csv", index=False)
    flags = "--time", "t", "--equation", LINEAR, "--follow", "--every", 1800
    last = printed(capsys, tmp_path / "idle.csv", *flags).out.splitlines()[-1].split(",")
    np.testing.assert_allclose(np.array(last[1:7:2], float), [2.0, 25.0, 50.0], rtol=0.05)


@pytest.mark.slow
def test_the_command_follows_and_resumes(swing, tmp_path, capsys):
    log, flags = noisy(swing), ["--time", "t", "--equation", TEXT, "--json"]
    for name, rows in {"all": log, "first": log[:400], "rest": log[400:]}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    state = ["--state", tmp_path / "state.npz"]
    assert "chosen from" in printed(capsys, tmp_path / "first.csv", *flags, *state, "--follow").err
    resumed = json.loads(printed(capsys, tmp_path / "rest.csv", *flags, *state).out)
    given = ["--bandwidth", resumed["bandwidth"]]
    whole = json.loads(printed(capsys, tmp_path / "all.csv", *flags, *given).out)
    assert [one["name"] for one in whole["parameters"]] == ["c", "k"]
    for one, other in zip(resumed["parameters"], whole["parameters"], strict=True):
        assert one["value"] == pytest.approx(other["value"], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"equation": TEXT, "output": "y"}, "takes no `output`"),
        ({"equation": TEXT, "time": None}, "needs the time"),
        ({"equation": "y' = k*sin(z)", "bandwidth": 1.0}, "k, z were taken for parameters"),
        ({"equation": "y' = k*z", "parameters": ["k"], "bandwidth": 1.0}, "not measured"),
        ({"equation": "y' = y"}, "no parameter"),
        ({"equation": "y' = k*t", "time": "y"}, "is a column too"),
        ({}, "column to explain"),
    ],
)
def test_misuse_is_named(options, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.identify({"t": TS, "y": np.sin(TS)}, **{"time": "t", **options})

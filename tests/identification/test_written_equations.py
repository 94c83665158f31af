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
    first = rj.identify(noisy(swing), equation=TEXT, time="t")
    assert "chosen from the data" in first.summary()
    assert 2 < first.equation.bandwidth < 15
    assert first.fit_percent > 97
    assert len(rj.plot.fit(first, Figure()).axes) == 6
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
    fitted = rj.identify(log, equation="m*y'' + c*y' + k*y = u", time="t")
    np.testing.assert_allclose(values(fitted), [0.02, 0.04, 0.5], rtol=0.03)


@pytest.mark.slow
def test_a_wrong_term_and_a_biasing_filter_are_warned_of(swing):
    with pytest.warns(rj.EstimationWarning, match="missing or wrong"):
        rj.identify(noisy(swing, std=0.001), equation=TEXT.replace("sin(y)", "y"), time="t")
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(noisy(swing, std=0.2), equation=TEXT, time="t", bandwidth=40.0)
    assert any("noise biases" in str(warning.message) for warning in caught)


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
        ({"equation": "y' = k*sin(z)"}, "k, z were taken for parameters"),
        ({"equation": "y' = k*z", "parameters": ["k"]}, "not measured"),
        ({"equation": "y' = y"}, "no parameter"),
        ({}, "column to explain"),
    ],
)
def test_misuse_is_named(options, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.identify({"t": TS, "y": np.sin(TS)}, **{"time": "t", **options})

"""`regen-jax fit` and `identify` with an observer, on a cart whose motion is known exactly."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import regen_jax as rj
from regen_jax.cli.main import main

CART = "x' = v; v' = b*u; y = x; mass := 1/b; 0.5 < b < 8"
TIMES = np.arange(300) * 0.1
PUSH = np.where(np.arange(300) // 10 % 4 % 3, -1.0, 1.0)
SPEED = 0.5 + 0.2 * np.append(0, PUSH.cumsum())
PLACE = 0.05 * np.append(0, (SPEED[1:] + SPEED[:-1]).cumsum())[:-1]
LOG = pd.DataFrame(
    {"t": TIMES, "u": PUSH, "y": PLACE + np.random.default_rng(0).normal(0, 0.01, 300)}
)
LOG.loc[100:104, "y"] = LOG.loc[123, "u"] = np.nan


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("cart.txt").write_text(CART)
    for name, rows in ("log", LOG), ("early", LOG[:102]), ("late", LOG[102:]):
        rows.to_csv(f"{name}.csv", index=False)

    def run(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *shlex.split(f"{arguments} --time t --hold next")])
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return printed.err if status else printed.out

    return run


def last(printed):
    found = json.loads(printed.splitlines()[-1])
    return {x["name"]: (x["value"], x["stderr"]) for x in found["parameters"] + found["observed"]}


@pytest.mark.parametrize("name", ["ekf", "gpebo"])
def test_a_whole_log_a_stream_and_a_resumed_fit_agree(fit, name):
    given = f"--system cart.txt --estimator {name} --json"
    whole = last(fit(f"log.csv {given}"))
    for key, truth in ("b", 2.0), ("x", PLACE[-1]), ("v", SPEED[-2]):
        assert abs(whole[key][0] - truth) < 4 * whole[key][1] < 0.1
    fit(f"early.csv {given} --state cart.npz --follow")
    for other in "log.csv --follow --every 77", "late.csv --state cart.npz":
        found = last(fit(f"{other} {given}"))
        np.testing.assert_allclose([found[key] for key in whole], [*whole.values()], rtol=1e-6)


@pytest.mark.slow
def test_a_system_with_no_regression_is_followed_by_default(fit):
    lines = "--equation \"x'' = b*u; y = x'; lost' = ?\" --fix b=2"
    LOG.assign(y=SPEED[:-1] + LOG.y - PLACE).to_csv("speed.csv", index=False)
    table = pd.read_csv(io.StringIO(fit(f"speed.csv {lines} --follow")))
    assert len(table) == 300 and (table["b"] == 2).all()
    assert abs(table["x'"] - SPEED[:-1])[50:].max() < 0.05
    assert table.iloc[-1][["x identified", "x' identified"]].tolist() == [0, 1]


@pytest.mark.parametrize("name", ["ekf", "gpebo"])
def test_the_result_has_the_states_of_each_trial(name):
    again = LOG.assign(y=LOG.y + 5 - TIMES)
    fitted = rj.identify([LOG, again], system=CART, time="t", estimator=name, hold="next")
    np.testing.assert_allclose(fitted.observed["v"][[299, 599]], SPEED[-2] - [0, 1], atol=0.02)
    assert fitted.system.known["b"] == pytest.approx(2, rel=0.01)
    assert fitted.derived["mass"] == pytest.approx(0.5, rel=0.01)
    assert {"v", "v stderr", "v identified", "y model", "b"} <= fitted.columns().keys()
    assert (fitted.rows_used, fitted.rows_skipped) == (590, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--output y --model linear --estimator ekf", "an observer needs a --system"),
        ("--system cart.txt --estimator ekf --bandwidth 1", "takes no --bandwidth"),
        ("--system cart.txt --estimator ekf --guess b=9", "outside its range"),
        ("--system cart.txt --estimator gpebo --guess b=1", "gpebo needs no --guess"),
        ("--equation \"y' = w; w' = ?\"", "Follow it with --estimator observer"),
    ],
)
def test_what_an_observer_cannot_take_is_refused(fit, arguments, message):
    assert message in fit(f"log.csv {arguments}", status=2)

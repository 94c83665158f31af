import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import regen_jax as rj
from regen_jax.cli.main import main
from regen_jax.scenarios.bundled import bundled_scenarios
from tests.support import STORED


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_bytes((STORED / "scenario-v1.toml").read_bytes())

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return printed

    return run


def test_every_example_prints_a_scenario_that_loads(command):
    listed = command("example").out
    for name in bundled_scenarios():
        assert name in listed
        Path("copy.toml").write_text(command(f"example {name}").out, "utf-8")
        assert rj.load_scenario("copy.toml").text == rj.load_scenario(name).text


@pytest.mark.slow
def test_the_commands_report_an_observers_states(command):
    run = json.loads(command("simulate battery --estimator ekf --json --out run").out)["observed"]
    last = pd.read_csv("run/run.csv").iloc[-1]
    assert last["observed soc"] - last["observed_truth soc"] == pytest.approx(run["soc"]["error"])
    assert "ekf, soc" in command("study battery --estimator ekf --runs 4 --out study").out
    errors = rj.load_study("study/study.npz").observed_error
    assert errors["soc"][0] == pytest.approx(run["soc"]["error"])


@pytest.mark.slow
def test_paper_draws_five_figures(command):
    ends = json.loads(command("paper --json --out figures --format svg").out)
    assert ends["delta4"]["theta"] == pytest.approx(-4 + 0.147, abs=5e-4)
    panels = {
        path.stem: path.read_text().count('<g id="axes_') for path in Path("figures").iterdir()
    }
    assert panels == {"delta1": 4, "delta2": 4, "delta3": 4, "noise": 2, "delta4": 1}


def test_simulate_warns_of_a_stall_and_writes_every_signal(command):
    printed = command("simulate weak --out run")
    assert "-0.443" in printed.out
    assert "warning: the excitation is over" in printed.err
    table = pd.read_csv("run/run.csv")
    np.testing.assert_allclose(table.y2, -5 * table.phi21, atol=1e-12)


@pytest.mark.slow
def test_a_study_compares_on_the_same_draws_and_a_run_can_be_replayed(command):
    rj.save_estimator("[red]$x^$.toml", rj.preset("rls"))
    printed = command(
        "study small.toml --estimator robust --estimator '[red]$x^$.toml' --out s --settle 0.5"
    )
    assert "[red]$x^$.toml" in printed.out
    robust, rls = (rj.load_study(f"s/study-{n}.npz") for n in (1, 2))
    np.testing.assert_allclose(robust.theta, rls.theta, rtol=1e-10)
    replayed = json.loads(command("simulate small.toml --estimator robust --index 4 --json").out)
    assert replayed["theta"] == pytest.approx(robust.theta[4], rel=1e-10)


@pytest.mark.slow
def test_a_failed_run_ends_with_status_1(command):
    rj.save_estimator("wild.toml", rj.preset("gradient", gamma=1e9))
    assert (
        "error: a state is not finite"
        in command("simulate small.toml --estimator wild.toml", 1).err
    )
    printed = command("study small.toml --estimator wild.toml --out s --json", 1)
    assert json.loads(printed.out)["studies"][0]["rmse"] is None
    assert "6 runs failed" in printed.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study nothing", "nor a bundled scenario: battery"),
        ("study .", "cannot read"),
        ("study reference --runs 0", "--runs must be from 1"),
        ("tune reference --runs 0", "--runs must be from 1"),
        ("study reference --seed -1", "--seed must be from 0"),
        ("study reference --settle nan", "settle must be a positive"),
        ("study reference --estimator wiener", "the presets: gradient"),
        ("study reference --processes 2", "together"),
        ("study reference --coordinator x --processes 2 --process-id 0", "HOST:PORT"),
        ("study reference --out small.toml", "it is a file"),
        ("simulate reference --index -1", "--index must be"),
        ("tune reference --freeze gama", "law.gamma"),
        ("tune reference --loss best", "final, integrated"),
        ("paper --out small.toml/inside", "cannot write"),
        ("example \x1b[2J", "\\x1b[2J"),
    ],
)
def test_bad_input_ends_with_status_2_and_one_message(command, line, message):
    printed = command(line, 2)
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert not printed.out

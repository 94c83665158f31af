"""How near the observers come to the truth and to the bound: python experiments/observers.py [RUNS]

The measured cell is read from the folder in REGEN_JAX_DATA, and skipped without it.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table
from observer_problems import MOTOR, PROBLEMS, Problem, boost, motor_log

import regen_jax as rj

PRESETS = "observer", "ekf"


def ends(name: str, problem: Problem, runs: int, theta: list[float] | None = None) -> np.ndarray:
    """The errors, standard errors, truths and bounds of the parameters and states, in each run."""
    estimator, states, found = rj.preset(name, model=problem.system), problem.system.states, []
    for seed in range(runs):
        trial = problem.trial(1000 + seed, theta)
        result = rj.fit(estimator, trial.log, dt=problem.dt)
        values = np.r_[result.theta[-1], [result.observed[x][-1] for x in states]]
        stderr = np.r_[result.stderr[-1], [result.observed_stderr[x][-1] for x in states]]
        found.append([values - trial.truth, stderr, trial.truth, trial.bound])
    return np.moveaxis(found, 1, 0)


def within_a_factor_of_five(runs: int) -> None:
    rows = []
    for label, problem in PROBLEMS.items():
        q = len(problem.system.parameters)
        for name in PRESETS:
            errors, stderr, truth, bound = ends(name, problem, runs)
            near = (abs(errors / truth)[:, :q] < 0.1).all(axis=1).mean()
            held = (abs(errors) < 1.96 * stderr).mean(axis=0)
            ratio = np.nanmedian(abs(errors / bound)[:, :q]) / 0.6745
            rows.append(
                [label, name, f"{near:.0%}", f"{held.min():.0%} to {held.max():.0%}", ratio]
            )
    print_table(["Plant", "Preset", "Within 10%", "Intervals held", "Error over bound"], rows)


def converter(runs: int) -> None:
    rows = []
    for name in (*PRESETS, "gpebo"):
        errors, _, _, bound = ends(name, boost(), runs, [12.0, 0.1])
        clean, _, truth, _ = ends(name, boost(noise=1e-12), 5, [12.0, 0.1])
        ratios = np.sqrt(np.mean((errors / bound) ** 2, axis=0))
        rows.append([name, *ratios[:3], f"{abs(clean / truth).max():.0e}"])
    print_table(["Preset", "Source", "Load", "Current", "Worst error without noise"], rows)


def motor() -> None:
    speeds = {
        "steady": lambda t: np.full_like(t, 600.0),
        "from rest": lambda t: np.clip(3000 * (t - 0.15), 0, 1200),
        "steps": lambda t: 400 + 300 * np.tanh(20 * np.sin(15 * t)),
        "reversing": lambda t: 700 * np.cos(7 * t),
        "slow, braking": lambda t: -150 + 50 * np.sin(20 * t),
    }
    system = rj.System(MOTOR, ["va", "vb"], ["ia", "ib"]).given(R=0.4, L=6e-4, flux=8e-3)
    rows = []
    for rough in (False, True):
        logs = [[motor_log(seed, x, rough) for seed in range(10, 13)] for x in speeds.values()]
        for name in PRESETS:

            def error(log: dict[str, np.ndarray], name: str = name) -> np.ndarray:
                angle = rj.fit(rj.preset(name, model=system), log, dt=1e-4).observed["angle"]
                return np.angle(np.exp(1j * (angle - log["angle"])), deg=True)[2000:]

            found = [np.sqrt(np.mean(np.square([*map(error, runs)]))) for runs in logs]
            rows.append(["rough" if rough else "as modelled", name, *found])
    print_table(["Motor", "Preset", *speeds], rows)


def cell(folder: Path) -> None:
    """The model is fitted to one drive cycle, and observes another from every 500th row."""
    text, log = (folder / "model.txt").read_text("utf-8"), pd.read_csv(folder / "highway.csv")
    fitted = rj.identify(pd.read_csv(folder / "mixed.csv"), system=text, time="t")
    unknown = text[: text.index("soc(0)")] + "0 < soc(0) < 1"
    system, rows = rj.System(unknown, ["current"]).given(**fitted.system.known), []
    for name in PRESETS:
        errors, bars = [], []
        for start in range(0, len(log) - 900, 500):
            result = rj.fit(rj.preset(name, model=system), log[start:], dt=1.0)
            error = (result.observed["soc"] - log["charge"].to_numpy()[start:])[300:]
            errors.append(100 * np.sqrt(np.mean(error**2)))
            bars.append(100 * np.median(result.observed_stderr["soc"][300:]))
        rows.append([name, errors[0], np.median(errors), max(errors), np.median(bars)])
    print_table(["Preset", "From the first row, %", "Median", "Worst", "Standard error"], rows)


if __name__ == "__main__":
    rj.configure()
    print_machine()
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    within_a_factor_of_five(count)
    converter(5 * count)  # its RMS errors depend on a few runs that are far off
    motor()
    if data := os.environ.get("REGEN_JAX_DATA"):
        cell(Path(data) / "cell")

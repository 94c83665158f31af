"""Runs `regen-jax fit` on measured records, beside reference values. docs/logs.md lists the files.

REGEN_JAX_DATA=FOLDER python experiments/measured_records.py
"""

import contextlib
import io
import json
import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regen_jax.cli.main import main


class Check(NamedTuple):
    """A result, and either a reference with a relative tolerance, or a floor and no tolerance."""

    name: str
    value: float
    reference: float
    tolerance: float | None = None

    @property
    def passed(self) -> bool:
        if self.tolerance is None:
            return self.value >= self.reference
        return abs(self.value / self.reference - 1) <= self.tolerance


def fit(path: Path, options: str) -> dict[str, Any]:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main(["fit", str(path), *options.split(), "--json"])
    return json.loads(printed.getvalue())


def heater(folder: Path) -> Iterator[Check]:
    for poles, gain, slowest in [(1, 0.7893, 170.6), (2, 0.7804, 149.5)]:
        options = f"--time Time --input Q1 --output T1 --from-rest --model tf:{poles}"
        derived = fit(folder / "tclab/tclab_step_test.csv", options)["derived"]
        yield Check(f"heater tf:{poles}, gain", derived["gain"], gain, 0.02)
        yield Check(f"heater tf:{poles}, slow τ (s)", derived["time_constants"][0], slowest, 0.03)


def kit(folder: Path) -> Iterator[Check]:
    path = folder / "heater_kit/data_step_test.csv"
    options = "--time 1 --input 2 --output 3 --stop 200.5 --from-steady --model"
    yield Check("kit tf:2, gain", fit(path, f"{options} tf:2")["derived"]["gain"], 0.309, 0.02)
    derived = fit(path, f"{options} tf:1 --delay auto")["derived"]
    yield Check("kit with a dead time, gain", derived["gain"], 0.345, 0.02)
    yield Check("kit with a dead time, τ (s)", derived["time_constants"][0], 126.0, 0.03)
    yield Check("kit, dead time (s)", derived["dead_time"], 15.75, 0.1)
    options = "--time 1 --input 2 --input 3 --output 5 --model tf:2 --from-rest --own-poles"
    derived = fit(folder / "heater_kit/two_heaters.txt", options)["derived"]
    yield Check("two heaters, the far one's gain", derived["gain"][0], 0.114, 0.02)


def motor(folder: Path) -> Iterator[Check]:
    result = fit(
        folder / "dc_motor/PRBS-FS10.csv", "--dt 0.1 --input u --output y --model arx:1,1,1"
    )
    for parameter, published in zip(result["parameters"], [0.8468, 0.1931], strict=True):
        yield Check(f"motor, {parameter['name']}", parameter["value"], published, 0.01)


def wheel(folder: Path) -> Iterator[Check]:
    options = "--time time --output angular_velocity --model tf:2"
    derived = fit(folder / "bicycle_wheel/ring_down.csv", options)["derived"]
    yield Check("wheel, frequency (rad/s)", derived["natural_frequency"], 14.913, 0.005)
    yield Check("wheel, damping ratio", derived["damping_ratio"], 0.01524, 0.1)


def pendulum(folder: Path) -> Iterator[Check]:
    equation = "y''+c*y'=k*sin(y)".replace("y", "`Y_id.1_1`")
    path = folder / "pendulum/SinglePendulumDataForParameterEstimation.mat"
    result = fit(path, f"--time Time_id.1 --equation {equation}")
    yield Check("pendulum, ω² (1/s²)", result["parameters"][1]["value"], 64.22, 0.01)


def battery(folder: Path) -> Iterator[Check]:
    path, columns = folder / "battery/hppc.csv", "--input Current(A) --output Voltage(V)"
    options = f"--time Time(s) {columns} --start 34485 --stop 34565 --model tf:1,1"
    yield Check("battery, fit (%)", fit(path, options)["fit_percent"], 95.0)
    feedthrough = fit(path, f"{options} --from-rest")["parameters"][1]["value"]
    yield Check("battery from rest, series resistance (Ω)", feedthrough, 1.633e-3, 0.01)


def nist(folder: Path) -> Iterator[Check]:
    for name in ("Norris", "Longley", "Pontius"):
        path = folder / f"nist/{name}.dat"
        certified = np.array(re.findall(r"^ +B\d +(\S+) +(\S+)", path.read_text(), re.M), float)
        inputs = " ".join(f"--input {column + 1}" for column in range(1, len(certified)))
        with tempfile.TemporaryDirectory() as scratch:
            if name == "Pontius":  # a quadratic, and the file has no column of squares
                table, path = np.loadtxt(path, skiprows=60), Path(scratch, "squares.txt")
                np.savetxt(path, np.column_stack([table, table[:, 1] ** 2]))
            result = fit(path, f"--output 1 {inputs} --intercept --model linear --estimator rls")
        found = np.array([[one["value"], one["stderr"]] for one in result["parameters"]])
        errors = np.abs(found / certified - 1).max(axis=0)
        for what, error in zip(["values", "standard errors"], errors, strict=True):
            yield Check(f"NIST {name}, digits of the {what}", -math.log10(max(error, 1e-15)), 9)


RECORDS = (heater, kit, motor, wheel, pendulum, battery, nist)

if __name__ == "__main__":
    if not (data := os.environ.get("REGEN_JAX_DATA")):
        print("skipped: set REGEN_JAX_DATA to the folder of measured records")
        sys.exit(0)
    checks = [check for record in RECORDS for check in record(Path(data))]
    for check in checks:
        wanted = "or more" if check.tolerance is None else f"± {check.tolerance:.1%}"
        verdict = "ok" if check.passed else "MISSED"
        print(f"{check.name:45}{check.value:12.5g}{check.reference:12.5g} {wanted:9}{verdict}")
    sys.exit(not all(check.passed for check in checks))

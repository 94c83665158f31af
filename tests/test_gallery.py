"""The gallery's scripts that end in C: their programs give what `fit` gives, and the truth."""

import runpy
import shutil
import subprocess

import numpy as np
import pytest

import regen_jax as rj
from tests.support import ROOT


def battery(script, found):
    np.testing.assert_allclose(found, np.c_[script["soc"], script["stderr"]], atol=1e-8)
    assert abs(found[300:, 0] - script["charge"][300:]).max() < 0.005


def sensorless(script, found):
    fit = rj.fit(script["ekf"], script["log"], dt=script["DT"])
    # Until the angle is found, the filter magnifies the rounding of float.
    settled = script["ts"] > 0.1
    for expected, degrees in [(fit.observed["angle"], 0.01), (script["angle"], 2.0)]:
        error = np.angle(np.exp(1j * (found[:, 0] - expected)), deg=True)
        assert abs(error[settled]).max() < degrees


@pytest.mark.slow(spared=["battery", "sensorless"])
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize(
    ("check", "name"), [(battery, "battery"), (sensorless, "rotor")], ids=["battery", "sensorless"]
)
def test_the_exported_program_agrees_with_fit(check, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rj, "configure", lambda: None)  # the tests have their own settings
    stem = ROOT / "examples" / check.__name__
    script = runpy.run_path(f"{stem}.py")
    sources = [f"{stem}_main.c", f"firmware/{name}.c"]
    subprocess.run(["cc", "-std=c99", "-I.", *sources, "-lm", "-o", "main"], check=True)
    printed = subprocess.check_output("./main", input=(tmp_path / f"{name}.txt").read_bytes())
    check(script, np.loadtxt(printed.splitlines()))

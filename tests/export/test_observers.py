"""Exported observers against `fit`."""

import re

import numpy as np
import pytest
import scipy.signal

import regen_jax as rj
from regen_jax.cli.main import main
from regen_jax.export.target import identifiers
from tests.compilers import built, needs_c, run
from tests.export.firmware import DT, write_code
from tests.outside import LagFilter

MAIN = """
#include <stdio.h>
#include "rig.h"

int main(void)
{
    static rig_state state;
    rig_real sample[RIG_SAMPLE_SIZE];
    rig_estimate out;
    rig_init(&state);
    while (fread(sample, sizeof sample, 1, stdin)) {
        const int i = RIG_OBSERVED_x;
        rig_update(&state, sample, &out);
        fwrite(&out.observed[i], sizeof(rig_real), 1, stdout);
        fwrite(&out.observed_stderr[i], sizeof(rig_real), 1, stdout);
        fwrite(&out.observed_identified[i], sizeof(bool), 1, stdout);
    }
    return 0;
}
"""
TEXT = "x' = u - a*x\ny = 2*x\n0.2 < a < 5\n-2 < x(0) < 2"


def record():
    t = DT * np.arange(200)
    u = np.sin(t) + np.sin(3 * t)
    y = scipy.signal.lsim(([2.0], [1.0, 1.5]), u, t)[1]
    y += 0.02 * np.random.default_rng(0).normal(size=t.size)
    y[[0, 50, 51]], u[[0, 51, 60]], y[70] = np.nan, np.nan, np.inf
    return {"y": y, "u": u}


def assert_gives_what_fit_does(estimator, folder, dtype):
    log = record()
    (folder / "main.c").write_text(MAIN)
    samples = np.column_stack([log["y"], log["u"]]).astype(dtype).tobytes()
    printed = run(built(folder / "rig.c", folder / "main.c", optimised=True), given=samples)
    found = np.frombuffer(printed, [("x", dtype), ("stderr", dtype), ("mark", bool)])
    expected, tolerance = rj.fit(estimator, log, dt=DT), 1e-8 if dtype is np.float64 else 1e-3
    np.testing.assert_allclose(found["x"], expected.observed["x"], tolerance, tolerance)
    np.testing.assert_allclose(found["stderr"], expected.observed_stderr["x"], tolerance, tolerance)
    np.testing.assert_array_equal(found["mark"], expected.observed_identified["x"])


def test_names_become_distinct_identifiers():
    names = ["x'", "x_dot", "x''", "θ", "theta", "a */ b", "a b", "%", "_x", "x"]
    expected = "x_dot_2 x_dot x_dot_dot theta_2 theta a_b a_b_2 unnamed x_2 x"
    assert identifiers(names) == expected.split()


@needs_c
def test_a_users_observer_with_no_parameter(tmp_path):
    header, source, test = rj.export_c(LagFilter(), tmp_path, dt=DT, name="rig", dtype=np.float32)
    assert "theta" not in header.read_text()
    assert b"passed" in run(built(source, test))
    assert_gives_what_fit_does(LagFilter(), tmp_path, np.float32)
    source.write_text(source.read_text().replace("out->observed[0] = ", "out->observed[0] = 1 + "))
    with pytest.raises(AssertionError, match="FAILED"):
        run(built(source, test))


@needs_c
@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("observer", np.float32), ("gpebo", np.float64)])
def test_the_presets(tmp_path, name, dtype):
    estimator = rj.preset(name, model=rj.System(TEXT, ["u"]))
    header = write_code(estimator, tmp_path, dt=DT, dtype=dtype)[0].read_text()
    # A remainder for each turn that the integrator may take would be far more.
    assert all(int(size) < 4096 for size in re.findall(r"remainders\[(\d+)\]", header))
    assert_gives_what_fit_does(estimator, tmp_path, dtype)


@needs_c
@pytest.mark.slow
def test_the_command_takes_a_system_and_a_log(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.txt").write_text(TEXT)
    np.savetxt(
        "log.csv", np.column_stack([*record().values()]), "%g", ",", header="y,u", comments=""
    )
    with pytest.raises(SystemExit, match="0"):
        main(f"export ekf --system lag.txt --samples log.csv --dt {DT} --name rig --out .".split())
    assert "the signals are y, u, and the parameters are a" in capsys.readouterr().err
    assert b"passed" in run(built(tmp_path / "rig.c", tmp_path / "rig_test.c", optimised=True))
    assert_gives_what_fit_does(rj.preset("ekf", model=rj.System(TEXT, ["u"])), tmp_path, np.float64)

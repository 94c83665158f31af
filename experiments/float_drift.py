"""Run exported C for ten million samples, in float and in double. It needs a compiler, as `cc`."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table

import regen_jax as rj

ROWS, CHECKS, DT = 10_000_000, 10, 0.001
THETA = np.array([2.0, -3.0, 0.5, 10.0])
LOOP = """
#include "rig.c"

void run(long rows, long every, const rig_real *samples, double *theta, double *std_error)
{
    static rig_state state;
    rig_estimate out;
    rig_init(&state);
    for (long row = 1; row <= rows; ++row, samples += RIG_SAMPLE_SIZE) {
        rig_update(&state, samples, &out);
        for (int i = 0; i < RIG_PARAMETERS && row % every == 0; ++i) {
            *theta++ = out.theta[i];
            *std_error++ = out.std_error[i];
        }
    }
}
"""


def regression(noise: float) -> np.ndarray:
    """Rows of ψ and w that float holds exactly. Two columns are correlated, and one is constant."""
    random = np.random.default_rng(0)
    psi = random.normal(size=(ROWS, len(THETA)))
    psi[:, 1], psi[:, 3] = psi[:, 0] + psi[:, 1] + 2, 1
    return np.column_stack([psi, psi @ THETA + noise * random.normal(size=ROWS)]).astype(np.float32)


def in_c(name: str, dtype: Any, samples: np.ndarray) -> np.ndarray:
    """θ̂ and its standard error after each million samples."""
    with tempfile.TemporaryDirectory() as folder:
        rj.export_c(rj.preset(name), folder, len(THETA), dt=DT, name="rig", dtype=dtype)
        (Path(folder) / "loop.c").write_text(LOOP)
        flags = ["-std=c99", "-O2", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, "loop.c", "-lm", "-o", "loop.so"], cwd=folder, check=True)
        run = ctypes.CDLL(str(Path(folder) / "loop.so")).run
    run.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(flags="C")] * 3
    found = np.empty((2, CHECKS, len(THETA)))
    run(ROWS, ROWS // CHECKS, samples.astype(dtype), *found)
    return found


def row(name: str, noise: float) -> list[Any]:
    samples = regression(noise)
    (single, stated), (double, exact) = (in_c(name, x, samples) for x in (np.float32, np.float64))
    errors = [float(np.abs(theta - THETA)[-1].max()) for theta in (single, double)]
    worst = float((np.abs(single - THETA) / stated).max())
    return [f"`{name}`", noise, *errors, worst, float((stated / exact)[-1].max())]


if __name__ == "__main__":
    rj.configure()
    header = ["Estimator", "Noise", "Last error, float", "Last error, double"]
    header += ["Worst error / standard error, float", "Standard error, float / double"]
    print_table(header, (row(name, x) for name in ("robust", "adaptive") for x in (0.1, 0.001)))

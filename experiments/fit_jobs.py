"""The cold fits that `speed.py` times, each as the arguments for a new `python`.

A script prints the seconds that its `fit` took. A command is timed whole.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

_FIRST_FIT = """
import time
import numpy as np
import regen_jax as rj

rj.configure()
random = np.random.default_rng(0)
regressor, theta = random.normal(size=(2000, {q})), random.normal(size={q})
output = regressor @ theta + 0.1 * random.normal(size=2000)
estimator, fit = rj.preset("robust"), rj.fit
began = time.perf_counter()
estimate = np.asarray(fit(estimator, regressor, output, **{options}).theta)[-1]
seconds = time.perf_counter() - began
assert np.allclose(estimate, theta, atol=0.02)
print(seconds)
"""
_EQUATION = "y'' + a*y' + b*y = c*u"


def _write_log(path: Path, trials: int, rows: int) -> str:
    """Trials of two lags in series, of 0.2 s and 0.08 s, driven by steps."""
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=(trials, rows // 25)), 25, axis=1).round(2)
    numerator, denominator, _ = signal.cont2discrete(([62.5], [1, 17.5, 62.5]), 0.01)
    y = random.normal(signal.lfilter(numerator[0], denominator, u), 0.02).round(4)
    trial, row = np.indices(u.shape)
    columns = {"t": row / 100, "u": u, "y": y} | ({"trial": trial} if trials > 1 else {})
    pd.DataFrame({name: x.ravel() for name, x in columns.items()}).to_csv(path, index=False)
    return str(path)


def jobs(folder: Path) -> dict[str, tuple[str, ...]]:
    """Write the logs into the folder, and give each job's label and arguments."""
    long = _write_log(folder / "long.csv", 1, 100_000)
    short = _write_log(folder / "trials.csv", 1000, 100)
    command = "-m", "regen_jax", "fit", "--time", "t", "--equation", _EQUATION
    command += "--estimator", "robust"
    return {
        "the first `fit` with 64 parameters": ("-c", _FIRST_FIT.format(q=64, options={})),
        "the first `fit` with 40 and HAC": (
            "-c",
            _FIRST_FIT.format(q=40, options={"cov_type": "HAC"}),
        ),
        "`fit --equation` on line, 100,000 rows": (*command, long),
        "`fit --equation` on line, 1,000 short trials": (*command, short, "--trial", "trial"),
    }

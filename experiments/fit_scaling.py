"""How the time and the memory of `identify` grow with the rows, and with the trials.

python experiments/fit_scaling.py

Each fit is run once to compile, once for its CPU time, and once for NumPy's peak memory.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal

import regen_jax as rj

ROWS = (10_000, 100_000, 1_000_000)
TRIAL_ROWS = 250


def record(rows: int, lags: tuple[float, ...] = (20.0,), late: int = 7) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    input_ = np.repeat(random.normal(size=rows // 50), 50)
    output = np.append(np.zeros(late), input_)[:rows]
    for pole in np.exp(-1 / np.array(lags)):
        output = signal.lfilter([0, 1 - pole], [1, -pole], output)
    noisy = output + 0.02 * random.normal(size=rows)
    return {"u": input_, "y": noisy, "trial": np.arange(rows) // TRIAL_ROWS}


CASES: dict[str, tuple[Callable[[int], Any], dict[str, Any]]] = {
    "a dead time": (record, {"delay": "auto"}),
    f"trials of {TRIAL_ROWS} rows": (lambda rows: record(rows, late=0), {"trial": "trial"}),
    "outliers dropped": (lambda rows: record(rows, late=0), {"drop_outliers": True}),
    "a poor fit, with its cause": (lambda rows: record(rows, (20.0, 10.0)), {}),
}


def measure(data: Any, options: dict[str, Any]) -> tuple[float, float]:
    def run() -> None:
        with warnings.catch_warnings(action="ignore"):
            rj.identify(data, dt=1.0, inputs="u", output="y", model="tf:1", **options)

    run()
    began = time.process_time()
    run()
    seconds = time.process_time() - began
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    print(f"{'':28}" + "".join(f"{rows:>20,}" for rows in ROWS))
    for name, (make, options) in CASES.items():
        results = (measure(make(rows), options) for rows in ROWS)
        print(f"{name:28}" + "".join(f"{s:9.1f} s{mb:6.0f} MB" for s, mb in results), flush=True)

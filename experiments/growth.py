"""How time and memory grow with the parameters, the rows and the runs. Each case is a process."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from common import DT, STD, T1, print_machine, print_table, reference

import regen_jax as rj

FITS = [(q, 100_000) for q in (4, 8, 16, 32, 64)] + [(4, 10**n) for n in (3, 6, 7)]
STUDIES = [(1, 10**n) for n in (3, 4, 5, 6)] + [(q, 10_000) for q in (2, 4, 8)]


def fit(q: int, rows: int) -> Callable[[], Any]:
    random = np.random.default_rng(0)
    regressor = random.normal(size=(rows, q))
    output = regressor.sum(axis=1) + STD * random.normal(size=rows)
    return lambda: rj.fit(rj.preset("robust"), regressor, output).ok.item()


def study(q: int, runs: int) -> Callable[[], Any]:
    def decays(key: jax.Array) -> rj.Problem:
        theta, noise = jax.random.split(key)
        regressor = rj.signals.Exponential(np.full(q, 3.0), np.geomspace(0.02, 5.0, q))
        return rj.Problem(
            regressor, jax.random.normal(theta, (q,)), rj.signals.UniformNoise(noise, STD, DT)
        )

    options = {"runs": runs, "key": 0, "t1": T1, "dt": DT, "progress": False}
    family = reference if q == 1 else decays
    return lambda: rj.monte_carlo(rj.preset("robust"), family, **options).runs


def measured(job: Callable[[int, int], Callable[[], Any]], q: int, size: int) -> list[float]:
    """The first call's time, the best of the next, and the peak memory of the process in MB."""
    rj.configure()
    run, times = job(q, size), []
    while len(times) < 2 or (len(times) < 8 and sum(times[1:]) < 3):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    unit = 1 if sys.platform == "darwin" else 1024
    return [
        times[0],
        min(times[1:]),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6,
    ]


def growth() -> None:
    spawning = multiprocessing.get_context("forkserver")  # a child's peak starts at its parent's
    for job, cases, noun in ((fit, FITS, "row"), (study, STUDIES, "run")):
        rows = []
        for q, size in cases:
            with ProcessPoolExecutor(1, spawning) as pool:
                first, best, peak = pool.submit(measured, job, q, size).result()
            rows.append((q, f"{size:,}", first, best, best / size * 1e6, round(peak)))
        print_table(
            ["q", f"{noun}s", "first call, s", "later, s", f"µs a {noun}", "peak, MB"], rows
        )


if __name__ == "__main__":
    print_machine()
    growth()

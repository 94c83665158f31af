"""Run every preset with several numbers of parameters through every driver, against the truth.

It looks for hangs and aborts as much as for wrong numbers, so it uses the default devices, and ends
with a traceback if a case takes too long. The exit status is 1 if any result is wrong.
"""

import argparse
import faulthandler
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from common import print_machine, print_table

import regen_jax as rj
from regen_jax import signals
from regen_jax.presets import PRESETS

SIZES, RUNS, PATIENCE_SECONDS = (1, 2, 4, 5, 6, 8, 16), 256, 900
T1, DT = 4.0, 0.05
VALIDATION = 16  # few, since the check for convergence runs them dozens of times


def family_of(q: int) -> Callable[[jax.Array], rj.Problem]:
    """Sinusoids whose frequencies are half a period of the run apart, so ψ is well conditioned."""

    def family(key: jax.Array) -> rj.Problem:
        phase, theta = jax.random.uniform(key, (2, q), minval=1, maxval=2)
        return rj.Problem(signals.Sinusoid(1.0, np.pi / T1 * np.arange(q), phase), theta)

    return family


def timed(job: Callable[[], bool]) -> str:
    faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
    began = time.perf_counter()
    right = job()
    return f"{time.perf_counter() - began:.0f} s" if right else "WRONG"


def case(name: str, q: int) -> list[object]:
    estimator, family = rj.preset(name), family_of(q)
    problem, options = family(jax.random.fold_in(jax.random.key(0), 0)), {"t1": T1, "dt": DT}
    ends = []

    def simulate() -> bool:
        run = rj.simulate(estimator, problem, **options)
        ends.append(run.theta[-1])
        # Slow laws are far from θ at the end, but every law starts at zero and must have gained.
        gained = np.linalg.norm(ends[0] - problem.theta) < np.linalg.norm(problem.theta)
        return bool(run.ok and gained)

    def study() -> bool:
        found = rj.monte_carlo(estimator, family, runs=RUNS, key=0, **options)
        return not found.failed and np.allclose(found.theta[0], ends[0], rtol=1e-6, atol=1e-9)

    def tune() -> bool:
        found = rj.tune(
            estimator, family, key=0, steps=1, batch=RUNS, validation=VALIDATION, **options
        )
        return not found.failed.any() and np.isfinite(found.validation_losses).all()

    def fit() -> bool:
        psi = np.random.default_rng(q).normal(size=(2000, q))
        theta = rj.fit(estimator, psi, psi @ problem.theta, dt=0.1).theta[-1]
        return np.allclose(theta, problem.theta, atol=1e-6)

    row = [name, q, *map(timed, (simulate, study, tune, fit))]
    jax.clear_caches()
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=[name for name in PRESETS if name != "iv"])
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    asked = parser.parse_args()
    rj.configure()
    print_machine()
    warnings.filterwarnings("ignore", "tuning has not converged|this estimator has no free knob")
    done = []

    def rows() -> Iterator[list[object]]:
        for name, q in itertools.product(asked.presets, asked.sizes):
            done.append(case(name, q))
            yield done[-1]

    print_table(["preset", "q", "simulate", "monte_carlo", "tune", "fit"], rows())
    return int(any("WRONG" in row for row in done))


if __name__ == "__main__":
    sys.exit(main())

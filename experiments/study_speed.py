"""Time studies against hand-written loops that do the same work on the same draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import DT, STD, T1, four_decays, print_machine, print_table, race, reference
from peers import c_loop, libraries, numba_loops

import regen_jax as rj

RUNS, VECTOR_RUNS, DIFFRAX_RUNS, SCIPY_RUNS = 16_384, 4096, 2048, 128


def study(name: str, family: Callable, runs: int, **options: Any) -> Callable[[], np.ndarray]:
    options |= {"runs": runs, "key": 0, "t1": T1, "dt": DT, "progress": False}
    estimator = rj.preset(name)
    return lambda: rj.monte_carlo(estimator, family, **options).theta


def draws(family: Callable, runs: int) -> tuple[Any, ...]:
    """What the library draws for each run, for the peers. They are not timed for this."""
    drawn = jax.vmap(lambda i: family(jax.random.fold_in(jax.random.key(0), i)))(np.arange(runs))
    arrays = drawn.regressor.amplitude, drawn.regressor.rate, drawn.theta, drawn.noise.words
    return (*map(np.array, arrays), STD)


def report(entrants: dict[str, tuple[int, Callable]], peer: str) -> tuple[dict, dict[str, float]]:
    """Each entrant's result, and its time for a run."""
    best, first, results = race({name: run for name, (_, run) in entrants.items()})
    each = {name: best[name] / runs for name, (runs, _) in entrants.items()}
    rows = [
        (
            name,
            f"{runs:,}",
            each[name] * DT / T1 * 1e9,
            each[name] / each[peer],
            first[name] - best[name],
        )
        for name, (runs, _) in entrants.items()
    ]
    print_table(["", "runs", "ns a run-step", f"time / {peer}", "first call, extra s"], rows)
    return results, each


def agreement(label: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    difference = np.abs(ours[: len(theirs)] - theirs).max()
    print(f"Largest difference {label}: {difference:.1e}")
    if not difference < 1e-6:
        raise SystemExit("the two do not compute the same thing")


def scalar() -> dict[str, float]:
    """Each entrant's time for a run."""
    given, in_c = draws(reference, RUNS), c_loop.compiled_study()
    quiet = [[x[:runs] for x in given[:3]] for runs in (DIFFRAX_RUNS, SCIPY_RUNS)]
    entrants = {
        "paper": (RUNS, study("paper", reference, RUNS)),
        "robust": (RUNS, study("robust", reference, RUNS)),
        "paper, float32": (RUNS, study("paper", reference, RUNS, dtype=np.float32)),
        "Numba": (RUNS, lambda: numba_loops.scalar_paper(*given)[0]),
        "C": (RUNS, lambda: in_c(*given)),
        "vmapped diffrax, no noise": (DIFFRAX_RUNS, lambda: libraries.plain_diffrax(*quiet[0])),
        "SciPy loop, no noise": (SCIPY_RUNS, lambda: libraries.scipy_loop(*quiet[1])),
    }
    results, times = report(entrants, "Numba")
    for peer in ("Numba", "C"):
        agreement(f"from {peer}", results["paper"], results[peer])
    clean = study("paper", functools.partial(reference, std=0.0), DIFFRAX_RUNS)()
    for peer in ("vmapped diffrax, no noise", "SciPy loop, no noise"):
        agreement(f"from {peer}", clean, np.asarray(results[peer]))
    wide, narrow = (
        np.linalg.norm(results[name] - given[2]) for name in ("paper", "paper, float32")
    )
    print(f"RMS error in float32, relative to float64: {narrow / wide - 1:+.1e}\n")
    return times


def vector() -> dict[str, float]:
    """Each preset's time over Numba's."""
    given, ratios = draws(four_decays, VECTOR_RUNS), {}

    def least_squares() -> np.ndarray:
        upper = numba_loops.vector_least_squares(*given)
        sums = upper + np.triu(upper, 1).mT
        return np.linalg.solve(sums[:, :4, :4], sums[:, :4, 4:])[..., 0]

    peers = {"robust": least_squares, "paper": lambda: numba_loops.vector_paper(*given)[0]}
    for name, peer in peers.items():
        ours = study(name, four_decays, VECTOR_RUNS)
        results, times = report(
            {f"{name}, q = 4": (VECTOR_RUNS, ours), "Numba": (VECTOR_RUNS, peer)}, "Numba"
        )
        agreement("from Numba", *results.values())
        print()
        ratios[name] = times[f"{name}, q = 4"] / times["Numba"]
    return ratios


if __name__ == "__main__":
    rj.configure()
    print_machine()
    scalar()
    vector()

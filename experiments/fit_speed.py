"""Time `fit` and `Online` against other recursive least squares.

With `CC=false` in the environment, it times JAX in place of the C compiler.
"""

from collections.abc import Callable

import numpy as np
from common import print_machine, print_table, race
from peers import streams

import regen_jax as rj

SIZES = (4, 10_000), (4, 1_000_000), (16, 100_000)
# These two take as long for a row at any length, and statsmodels keeps 2 kB for each.
SLOW_PEERS = {"padasip": streams.padasip_fit, "statsmodels": streams.statsmodels_fit}
SAMPLES = 10_000


def record(q: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    regressor = random.normal(size=(rows, q))
    return regressor, regressor @ truth(q) + 0.1 * random.normal(size=rows)


def truth(q: int) -> np.ndarray:
    return np.resize([2.0, -3.0, 0.5, 1.0], q)


def ours(name: str, regressor: np.ndarray, output: np.ndarray) -> Callable[[], np.ndarray]:
    estimator = rj.preset(name)
    return lambda: np.asarray(rj.fit(estimator, regressor, output).theta)[-1].copy()


def one_by_one(name: str, regressor: np.ndarray, output: np.ndarray) -> Callable[[], np.ndarray]:
    def run() -> np.ndarray:
        online = rj.Online(rj.preset(name), regressor.shape[1])
        for row, measured in zip(regressor, output, strict=True):
            estimate = online.update(row, measured)
        return estimate.theta

    return run


def ns_a_row(entrants: dict[str, Callable[[], np.ndarray]], q: int, rows: int) -> dict[str, float]:
    best, _, results = race(entrants)
    if not all(np.allclose(theta, truth(q), atol=0.01) for theta in results.values()):
        raise SystemExit(f"some estimate is wrong: {results}")
    return {name: seconds / rows * 1e9 for name, seconds in best.items()}


def fits() -> dict[tuple[int, int], dict[str, float]]:
    """The time for a row, by q and the number of rows."""
    times = {}
    for q, rows in SIZES:
        data = record(q, rows)
        peers = {"Numba": streams.numba_fit, "polars-ds": streams.polars_ds_fit}
        peers |= SLOW_PEERS if rows <= SAMPLES else {}
        entrants = {name: ours(name, *data) for name in ("rls", "robust", "tracking")}
        entrants |= {name: peer(*data) for name, peer in peers.items()}
        times[q, rows] = ns_a_row(entrants, q, rows)
    names = list(times[SIZES[0]])
    print_table(
        ["ns a row", *names],
        [
            (f"q = {q}, {rows:,} rows", *(f"{each[x]:,.0f}" if x in each else "" for x in names))
            for (q, rows), each in times.items()
        ],
    )
    return times


def updates() -> dict[int, dict[str, float]]:
    """The time for one call, by q."""
    times = {}
    for q in (4, 16):
        data = record(q, SAMPLES)
        entrants = {name: one_by_one(name, *data) for name in ("robust", "tracking")}
        times[q] = ns_a_row(entrants | {"padasip": streams.padasip_one_by_one(*data)}, q, SAMPLES)
    rows = [(f"q = {q}", *(ns / 1000 for ns in each.values())) for q, each in times.items()]
    print_table(["µs a call", *times[4]], rows)
    return times


if __name__ == "__main__":
    rj.configure()
    print_machine()
    fits()
    updates()

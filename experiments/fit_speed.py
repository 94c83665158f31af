"""Time `fit` against padasip and statsmodels, on a million rows with four parameters."""

import functools

import numpy as np
import padasip
import statsmodels.api as sm
from common import print_machine, print_table, race

import regen_jax as rj

# The peers' time for a row does not depend on the length, and statsmodels keeps 2 kB for each.
ROWS, PEER_ROWS = 1_000_000, 100_000
THETA = np.array([2.0, -3.0, 0.5, 1.0])


def record(rows: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    regressor = random.normal(size=(rows, 4))
    return regressor, regressor @ THETA + 0.1 * random.normal(size=rows)


def ours(name: str, regressor: np.ndarray, output: np.ndarray) -> np.ndarray:
    return np.asarray(rj.fit(rj.preset(name), regressor, output).theta)[-1].copy()


def with_padasip(regressor: np.ndarray, output: np.ndarray) -> np.ndarray:
    return padasip.filters.FilterRLS(4, mu=1.0, w="zeros").run(output, regressor)[2][-1]


def with_statsmodels(regressor: np.ndarray, output: np.ndarray) -> np.ndarray:
    return sm.RecursiveLS(output, regressor).fit().params


def one_by_one(online: rj.Online, regressor: np.ndarray, output: np.ndarray) -> np.ndarray:
    return [online.update(*row).theta for row in zip(regressor, output, strict=True)][-1]


if __name__ == "__main__":
    rj.configure()
    print_machine()
    data = {rows: record(rows) for rows in (10_000, PEER_ROWS, ROWS, 10 * ROWS)}
    entrants = {
        ("padasip", PEER_ROWS): with_padasip,
        ("statsmodels", PEER_ROWS): with_statsmodels,
        **{
            (name, rows): functools.partial(ours, name)
            for name in ("robust", "rls")
            for rows in (ROWS, 10 * ROWS, PEER_ROWS)
        },
        ("tracking", PEER_ROWS): functools.partial(ours, "tracking"),
        ("Online, robust", 10_000): functools.partial(one_by_one, rj.Online(rj.preset(), 4)),
    }
    calls = {key: functools.partial(run, *data[key[1]]) for key, run in entrants.items()}
    best, first, results = race(calls)
    if not all(np.allclose(theta, THETA, atol=0.01) for theta in results.values()):
        raise SystemExit(f"some estimate is wrong: {results}")
    each = {key: seconds / key[1] for key, seconds in best.items()}
    peers = list(each.values())[:2]
    print_table(
        ["", "rows", "ns a row", "speed / padasip", "speed / statsmodels", "first call, extra s"],
        [
            (
                key[0],
                f"{key[1]:,}",
                round(time * 1e9),
                *(x / time for x in peers),
                first[key] - best[key],
            )
            for key, time in each.items()
        ],
    )

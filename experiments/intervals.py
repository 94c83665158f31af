"""How often the 95% intervals of `fit` hold the truth, and how wide they are, for each `cov_type`.

python experiments/intervals.py
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from common import print_machine, print_table
from scipy import signal

import regen_jax as rj

RUNS, DT = 1000, 0.01
UNITS = np.array([1.0, 1e3, 1e-2, 30.0])
THETA = np.array([2.0, -3.0, 1.0, 0.5]) / UNITS

# The regressor and the noise of every run, from a generator and a number of rows.
Case = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


def autoregression(random: np.random.Generator, rows: int, pole: float) -> np.ndarray:
    """Stationary, with variance 1."""
    shocks = random.normal(size=(RUNS, rows))
    shocks[:, 1:] *= np.sqrt(1 - pole**2)
    return signal.lfilter([1.0], [1.0, -pole], shocks)


def lasting(random: np.random.Generator, rows: int) -> np.ndarray:
    """A constant, and three correlated signals from slow to fast."""
    slow, medium, fast = (autoregression(random, rows, pole) for pole in (0.98, 0.8, 0.0))
    columns = np.ones_like(slow), 1 + slow, 0.6 * slow + medium, 0.5 * medium + fast
    return np.stack(columns, axis=2) * UNITS


def coloured(pole: float) -> Case:
    return lambda random, rows: (lasting(random, rows), autoregression(random, rows, pole))


def white_and_slow(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    psi, white = coloured(0.0)(random, rows)
    return psi, white + 0.5 * autoregression(random, rows, 0.97)


def moving_average(*taps: float) -> Case:
    return lambda random, rows: (
        lasting(random, rows),
        signal.lfilter(taps, [1.0], autoregression(random, rows, 0.0)),
    )


def loud_for_a_while(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    psi, white = coloured(0.0)(random, rows)
    loud = np.abs(np.arange(rows) / rows - 0.5) < 0.1
    psi[:, loud, 2] *= 3
    return psi, white * np.where(loud, 5, 1)


def growing_with_psi(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    psi, white = coloured(0.0)(random, rows)
    return psi, white * (0.2 + (psi[..., 2] / UNITS[2]) ** 2)


def brief(pole: float, louder: float) -> Case:
    def case(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
        t = DT * np.arange(rows)
        psi = np.stack([t**0, np.exp(-t), np.exp(-t / 3) * np.sin(3 * t), np.cos(5 * t)], axis=1)
        noise = autoregression(random, rows, pole) * np.where(t < 3, louder, 1)
        return np.broadcast_to(psi * UNITS, (RUNS, rows, 4)), noise

    return case


CASES: dict[str, Case] = {
    "White": coloured(0.0),
    "AR(1), 0.5": coloured(0.5),
    "AR(1), 0.9": coloured(0.9),
    "AR(1), 0.97": coloured(0.97),
    "White, plus AR(1) 0.97 of half its size": white_and_slow,
    "Mean of 8 white values": moving_average(*[1 / 8] * 8),
    "MA(1), −0.5": moving_average(1.0, -0.5),
    "5 times louder in the most telling fifth": loud_for_a_while,
    "Growing with ψ²": growing_with_psi,
}
BRIEF: dict[str, Case] = {
    "Brief excitation, white": brief(0.0, 1.0),
    "Brief excitation, AR(1) 0.85, 3 times louder in it": brief(0.85, 3.0),
}


def scores(estimator: rj.Estimator, data: tuple, truth: np.ndarray) -> Iterator[str]:
    """For each `cov_type`, the range over the parameters of the coverage and of the width."""
    for cov_type in (None, "nonrobust", "HAC"):
        theta, stderr = map(np.asarray, last_estimates(estimator, data, cov_type))
        error = theta - truth
        held = 100 * (np.abs(error) < 1.96 * stderr).mean(axis=0)
        width = np.median(stderr, axis=0) / np.sqrt((error**2).mean(axis=0))
        yield from (f"{held.min():.0f}–{held.max():.0f}", f"{width.min():.2f}–{width.max():.2f}")


@jax.jit(static_argnames="cov_type")
def last_estimates(
    estimator: rj.Estimator, data: tuple, cov_type: str | None
) -> tuple[jax.Array, ...]:
    def one(run: tuple) -> tuple[jax.Array, jax.Array]:
        fitted = rj.fit(estimator, *run, dt=DT, cov_type=cov_type)
        return fitted.theta[-1], fitted.stderr[-1]

    return jax.lax.map(one, data)


def filtered_equation(random: np.random.Generator, rows: int, pole: float) -> Iterator[str]:
    """A second-order plant with an offset, driven by three sines, with noise on its output."""
    truth, t = np.array([4.0, 25.0, 50.0, 10.0]), DT * np.arange(rows)
    s = 1j * np.array([2.0, 5.0, 9.0])[:, None]
    waves = np.exp(s * t + 2j * np.pi * random.uniform(size=(RUNS, 3, 1)))
    y = (waves * truth[2] / (s**2 + truth[0] * s + truth[1])).real.sum(axis=1) + truth[3] / truth[1]
    signals = {"y": y + 0.05 * autoregression(random, rows, pole), "u": waves.real.sum(axis=1)}
    model = rj.Equation("y'' + a*y' + b*y = c*u + d", ["a", "b", "c", "d"], bandwidth=5.0)
    return scores(rj.preset("robust", model=model), (signals,), truth)


def table(random: np.random.Generator) -> Iterator[list]:
    for name, case in (CASES | BRIEF).items():
        for rows in (2000,) if name in BRIEF else (300, 2000):
            psi, noise = case(random, rows)
            yield [name, rows, *scores(rj.preset(), (psi, psi @ THETA + 0.1 * noise), THETA)]
    for name, pole in [("white", 0.0), ("AR(1) 0.9", 0.9)]:
        for rows in (300, 2000):
            yield [f"Filtered equation, {name} on y", rows, *filtered_equation(random, rows, pole)]


if __name__ == "__main__":
    rj.configure()
    print_machine()
    header = ["Noise", "Rows", "Default: held, %", "Width", "Plain", "Width", "HAC", "Width"]
    print_table(header, table(np.random.default_rng(0)))

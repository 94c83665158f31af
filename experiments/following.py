"""How well `adaptive` follows a changing θ, against the best Kalman filter chosen in hindsight.

python experiments/following.py
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from common import print_machine, print_table, race
from scipy import signal

import regen_jax as rj

RUNS, ROWS, SETTLING, NOISE = 100, 2000, 100, 0.1
UNITS = np.array([1.0, 1e3, 1e-2, 30.0])
START = np.array([2.0, -3.0, 1.0, 0.5])
TIME = np.linspace(0, 1, ROWS)[:, None]
# The peer's drift in a row, as it shows in w. The peer is told the units and the noise.
DRIFTS = [0.0, *np.geomspace(1e-5, 1.0, 31)]

# How θ differs from its start, times the units, as (runs, rows, 4).
Change = Callable[[np.random.Generator], np.ndarray]


def regressor(random: np.random.Generator) -> np.ndarray:
    """A constant, and three signals from slow to white that are correlated with each other."""
    slow, medium, fast = (
        signal.lfilter([np.sqrt(1 - pole**2)], [1.0, -pole], random.normal(size=(RUNS, ROWS)))
        for pole in (0.9, 0.5, 0.0)
    )
    columns = np.ones_like(slow), 0.5 + slow, 0.6 * slow + 0.8 * medium, 0.6 * medium + 0.8 * fast
    return np.stack(columns, axis=2) * UNITS


def walk(step: float) -> Change:
    return lambda random: step * random.normal(size=(RUNS, ROWS, 4)).cumsum(axis=1)


def ramp(size: float) -> Change:
    return lambda random: size * random.normal(size=(RUNS, 1, 4)) * TIME


def sinusoid(size: float, periods: float) -> Change:
    def change(random: np.random.Generator) -> np.ndarray:
        return size * np.sin(2 * np.pi * (periods * TIME + random.uniform(size=(RUNS, 1, 4))))

    return change


def jumps(size: float, together: bool) -> Change:
    """Three in each run, at random times."""

    def change(random: np.random.Generator) -> np.ndarray:
        moved = np.ones((RUNS, 3, 4)) if together else np.eye(4)[random.integers(4, size=(RUNS, 3))]
        steps = size * moved * random.choice([-1, 1], size=moved.shape)
        return (random.uniform(0.1, 0.95, (RUNS, 1, 3)) < TIME) @ steps

    return change


# Each with the share of rows that are outliers.
CASES: dict[str, tuple[Change, float]] = {
    "Constant": (walk(0.0), 0.0),
    "Random walk, 0.001 a row": (walk(0.001), 0.0),
    "Random walk, 0.01 a row": (walk(0.01), 0.0),
    "Ramp, 0.05 in all": (ramp(0.05), 0.0),
    "Ramp, 1 in all": (ramp(1.0), 0.0),
    "Sinusoid, 0.2, one period": (sinusoid(0.2, 1), 0.0),
    "Sinusoid, 1, four periods": (sinusoid(1.0, 4), 0.0),
    "Jumps of 0.1, in one parameter": (jumps(0.1, False), 0.0),
    "Jumps of 1, in one parameter": (jumps(1.0, False), 0.0),
    "Jumps of 0.3, in all": (jumps(0.3, True), 0.0),
    "Jumps of 1, in all": (jumps(1.0, True), 0.0),
    "Jumps of 5, in all": (jumps(5.0, True), 0.0),
    "Constant, 1% outliers": (walk(0.0), 0.01),
    "Random walk, 0.003 a row, 1% outliers": (walk(0.003), 0.01),
}


@jax.jit
def estimates(estimator: rj.Estimator, psi: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    def one(run: tuple) -> tuple[jax.Array, jax.Array]:
        fitted = rj.fit(estimator, *run)
        return fitted.theta[SETTLING:], fitted.stderr[SETTLING:]

    return jax.lax.map(one, (psi, w))


def scores(estimator: rj.Estimator, data: tuple, truth: np.ndarray) -> tuple[float, float]:
    """The RMS error in units of w, and the least coverage of a parameter in percent."""
    theta, stderr = map(np.asarray, estimates(estimator, *data))
    error = theta - truth[:, SETTLING:]
    held = (np.abs(error) < 1.96 * stderr).mean(axis=(0, 1))
    return float(np.sqrt(np.mean((error * UNITS) ** 2))), 100 * held.min()


def table(random: np.random.Generator) -> Iterator[list]:
    for name, (change, outliers) in CASES.items():
        psi, truth = regressor(random), (START + change(random)) / UNITS
        noise = NOISE * random.normal(size=(RUNS, ROWS))
        noise *= np.where(random.uniform(size=noise.shape) < outliers, 30, 1)
        data = psi, (psi * truth).sum(axis=2) + noise
        peers = (rj.preset("kalman", drift=drift / UNITS, noise=NOISE) for drift in DRIFTS)
        best = min(scores(peer, data, truth)[0] for peer in peers)
        own, tracking = (scores(rj.preset(one), data, truth) for one in ("adaptive", "tracking"))
        ratios = (f"{error / best:.2f}" for error in (own[0], tracking[0]))
        yield [name, f"{best:.2g}", *ratios, f"{own[1]:.0f}", f"{tracking[1]:.0f}"]


def costs(random: np.random.Generator) -> Iterator[list]:
    psi = regressor(random).reshape(-1, 4)[:50_000]
    w = psi @ (START / UNITS) + NOISE * random.normal(size=len(psi))
    presets = {name: rj.preset(name) for name in ("kalman", "tracking", "adaptive")}
    best, first, _ = race(
        {name: lambda x=x: rj.fit(x, psi, w).theta for name, x in presets.items()}
    )
    for name, seconds in best.items():
        yield [name, 1e6 * seconds / len(psi), seconds / best["kalman"], first[name] - seconds]


if __name__ == "__main__":
    rj.configure()
    print_machine()
    random = np.random.default_rng(0)
    print_table(["", "µs a row", "Time / kalman", "Compiling, s"], costs(random))
    header = ["θ", "Best Kalman", "adaptive / it", "tracking / it", "adaptive: held, %", "tracking"]
    print_table(header, table(random))

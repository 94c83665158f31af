"""`robust` against the truth and the least-squares bound, and `tracking` on a change of θ."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from common import DT, STD, T1, print_machine, print_table
from jax.random import normal, uniform

import regen_jax as rj
from regen_jax import signals

SHAPES = {
    "decays": lambda: signals.Exponential(1.0, 1.0),
    "pulses": lambda: signals.Window(2.0, 2.5),
    "rings": lambda: signals.Exponential(1.0, 0.3) * signals.Sinusoid(1.0, 5.0),
    "starts late": lambda: signals.Window(25.0, 28.0),
    "starts faint": lambda: signals.Window(0.0, 10.0, 1e-4) + signals.Window(10.0, 15.0),
    "persists": lambda: signals.Sinusoid(1.0, 1.0) * signals.Window(0.0, T1),
}


def scale(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    return 10 ** uniform(key, shape, minval=-6, maxval=6)


def burst(key: jax.Array, q: int, noisy: bool) -> rj.Problem:
    """Damped sinusoids of random speed and phase, in a random window, at a random scale."""
    keys = jax.random.split(key, 8)
    size, start = scale(keys[0]), uniform(keys[1], maxval=10)
    psi = (
        signals.Sinusoid(
            size, uniform(keys[2], (q,), minval=0.5, maxval=10), 7 * uniform(keys[3], (q,))
        )
        * signals.Exponential(1.0, uniform(keys[4], (q,), maxval=0.5))
        * signals.Window(start, start + uniform(keys[5], minval=2, maxval=10))
    )
    noise = signals.GaussianNoise(keys[6], STD, DT) if noisy else None
    return rj.Problem(psi, normal(keys[7], (q,)), noise)


def shaped(key: jax.Array, shape: Callable[[], signals.AbstractSignal]) -> rj.Problem:
    size, noise = jax.random.split(key)
    return rj.Problem(scale(size) * shape(), -5.0, signals.GaussianNoise(noise, STD, DT))


def study(name: str, family: Callable, runs: int, t1: float = T1) -> rj.Study:
    return rj.monte_carlo(rj.preset(name), family, runs=runs, key=0, t1=t1, dt=DT)


def efficiency(result: rj.Study) -> tuple[float, str]:
    """The worst parameter's RMS of error / bound, and the share of 95% intervals that are right."""
    ratio = np.sqrt(np.mean((result.error / result.bounds) ** 2, axis=0))
    return float(np.max(ratio)), f"{np.mean(np.abs(result.error) <= 1.96 * result.stderr):.1%}"


def vectors() -> None:
    rows = []
    for q in range(1, 7):
        clean = study("robust", functools.partial(burst, q=q, noisy=False), 2000)
        size = np.linalg.norm(clean.theta - clean.error, axis=1)
        worst = np.max(np.linalg.norm(clean.error, axis=1) / size)
        noisy = study("robust", functools.partial(burst, q=q, noisy=True), 4000)
        rows.append((q, worst, *efficiency(noisy)))
    print_table(["q", "worst relative error, no noise", "error / bound", "coverage"], rows)


def scalars() -> None:
    rows = []
    for name, shape in SHAPES.items():
        family = functools.partial(shaped, shape=shape)
        early, late = (efficiency(study("robust", family, 4000, t1)) for t1 in (T1, 100 * T1))
        rows.append((name, *early, *late))
    print_table(["Δ", "error / bound, t = 30", "coverage", "t = 3,000", "coverage"], rows)


def change() -> None:
    def family(key: jax.Array, theta: object) -> rj.Problem:
        return rj.Problem(signals.delta4(), theta, signals.GaussianNoise(key, STD, DT))

    jumping = functools.partial(family, theta=signals.Step(10.0, -5.0, -4.0))
    options = {"runs": 4000, "key": 0, "t1": T1, "dt": DT}
    told = rj.monte_carlo(rj.preset("rls", restart_times=10.0), jumping, **options).rmse
    found = study("tracking", jumping, 4000).rmse
    print(
        f"delta4: tracking {found:.4f}, least squares told the time {told:.4f}: {found / told:.2f}×"
    )
    steady = study("tracking", functools.partial(family, theta=-5.0), 4000)
    print(f"With constant θ, tracking restarts in {np.mean(steady.restarts > 0):.2%} of runs")


if __name__ == "__main__":
    rj.configure()
    print_machine()
    vectors()
    scalars()
    change()

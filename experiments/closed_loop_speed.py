"""Time a study of an adaptive controller against hand-written loops on the same draws."""

import functools

import jax
import numpy as np
from common import STD, print_machine, print_table, race
from peers import closed_loop as peer

import regen_jax as rj

RUNS, SCIPY_RUNS, NOISE = 16_384, 128, STD / 10


def family(key: jax.Array, std: float = NOISE) -> rj.Plant:
    """An unstable plant is taken from rest to a set point, with its pole placed by θ̂."""
    draw, noise = jax.random.split(key)

    def controller(t: jax.Array, seen: dict, estimate: rj.Estimate) -> jax.Array:
        a, b = estimate.theta
        return (peer.POLE * (seen["r"] - seen["x"]) - a * seen["x"]) / b

    return rj.Plant(
        dynamics=lambda t, x, u, p: p[0] * x + p[1] * u,
        initial=0.0,
        theta=jax.random.uniform(draw, (2,), minval=0.8, maxval=1.6),
        measure=lambda t, x: {"x": x},
        input=1.0,
        noise={"x": rj.signals.UniformNoise(noise, std, peer.H)},
        controller=controller,
        cost=lambda t, x, u: (x - 1) ** 2 + 0.01 * u**2,
    )


def study(name: str, plants: object, runs: int) -> np.ndarray:
    model = rj.Equation("x' = a*x + b*u", ["a", "b"], peer.BANDWIDTH, from_rest=True)
    estimator = rj.preset(name, model=model, lower=peer.LOWER, upper=peer.UPPER)
    options = {"key": 0, "t1": peer.STEPS * peer.H, "dt": peer.H, "progress": False}
    found = rj.monte_carlo(estimator, plants, runs=runs, **options)
    return np.column_stack([found.theta, found.cost])


def drawn(index: jax.Array) -> tuple:
    plant = family(jax.random.fold_in(jax.random.key(0), index))
    return plant.theta, plant.noise["x"].words


def closed_loop() -> float:
    """Our time over Numba's."""
    theta, words = map(np.array, jax.vmap(drawn)(np.arange(RUNS)))
    entrants = {
        "robust": (RUNS, lambda: study("robust", family, RUNS)),
        "Numba": (RUNS, lambda: peer.numba_study(theta, words, NOISE)),
        "SciPy loop, no noise": (SCIPY_RUNS, lambda: peer.scipy_study(theta[:SCIPY_RUNS])),
    }
    best, first, results = race({name: run for name, (_, run) in entrants.items()})
    each = {name: best[name] / runs for name, (runs, _) in entrants.items()}
    rows = [
        (name, f"{runs:,}", each[name] * 1e6, each[name] / each["Numba"], first[name] - best[name])
        for name, (runs, _) in entrants.items()
    ]
    print_table(["", "runs", "µs a run", "time / Numba", "first call, extra s"], rows)
    quiet = study("robust", functools.partial(family, std=0.0), SCIPY_RUNS)
    for name, ours in [("Numba", results["robust"]), ("SciPy loop, no noise", quiet)]:
        differences = np.abs(ours / results[name] - 1)
        theta, cost = differences[:, :2].max(), differences[:, 2].max()
        print(f"Largest relative difference from {name}: {theta:.1e} in θ̂, {cost:.1e} in the cost")
        # With noise, the library compensates the estimate that it reports, and the peer does not.
        if not (theta if name.startswith("SciPy") else cost) < 1e-6:
            raise SystemExit("the two do not compute the same thing")
    return each["robust"] / each["Numba"]


if __name__ == "__main__":
    rj.configure()
    print_machine()
    closed_loop()

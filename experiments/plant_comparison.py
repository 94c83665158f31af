"""Every preset on six plants, each tuned for each plant with the same budget.

A gain that suits one plant can be a million times off for the next, as Δ is a determinant. So the
search is global, by differential evolution, and the estimators run on samples, where any gain is
stable. Name some plants or presets as arguments to run those alone.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import print_table
from plants import DT, Case, cases
from scipy.optimize import differential_evolution

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies.devices import layout_for
from regen_jax.drivers.studies.ensemble import Ensemble
from regen_jax.drivers.studies.family import key_data
from regen_jax.drivers.tuning.coordinates import zero_shifts
from regen_jax.drivers.tuning.losses import Loss
from regen_jax.drivers.tuning.objective import score
from regen_jax.presets import PRESETS

RUNS, FRESH_BATCHES, POPULATION, GENERATIONS = 32, 16, 24, 16
# How far the search goes from the default, as the natural logarithm of a factor.
REACH = {"bandwidth": 2.0, "gamma": 12.0, "gain": 12.0, "amplitude": 8.0}


def judged(run: rj.Run) -> jax.Array:
    """The cost if there is one, or else the mean squared relative error."""
    return jnp.mean((run.error[-1] / run.truth[-1]) ** 2) if run.cost is None else run.cost


def tuned_loss(estimator: rj.Estimator, case: Case) -> float:
    """Its root, on fresh runs."""
    settings = checked_settings(case.t1, DT, "sampled")._replace(batched=True, bounds=False)
    ensemble = Ensemble(estimator, case.family, None, key_data(0), settings)
    paths, layout = list(zero_shifts(ensemble, None)), layout_for(RUNS, None)

    def loss(shifts: np.ndarray, seed: int = 0) -> float:
        given = {path: np.asarray(shift) for path, shift in zip(paths, shifts, strict=True)}
        seeded = ensemble._replace(key=key_data(seed))
        each = score(
            seeded, given, Loss(judged, False), layout, False, np.array([0, RUNS], np.int32)
        )
        return float(np.nan_to_num(np.mean(np.asarray(each.loss)[:RUNS]), nan=1e300, posinf=1e300))

    reach = np.array([REACH.get(path.rpartition(".")[2], 5.0) for path in paths])
    start = np.random.default_rng(0).uniform(-reach, reach, (POPULATION, len(paths)))
    start[0] = 0.0
    best = differential_evolution(
        lambda shifts: np.log(loss(shifts)),
        list(zip(-reach, reach, strict=True)),
        init=start if len(paths) > 1 else start[:8],
        maxiter=GENERATIONS if len(paths) > 1 else 4,
        tol=0,
        polish=False,
        rng=0,
    ).x
    return float(np.mean([loss(best, seed) for seed in range(1, FRESH_BATCHES + 1)]) ** 0.5)


def cell(name: str, case: Case) -> str:
    # Forgetting of exactly 1 is the edge of its range, and α gets a schedule to tune.
    own = {"rls": {"forgetting": 0.9}, "paper": {"alpha": signals.Exponential(1.0, rate=0.1)}}
    try:
        estimator = rj.preset(name, model=case.model, **own.get(name, {}), **case.bounds or {})
    except rj.InputError:  # iv on a nonlinear plant
        return "–"
    return f"{tuned_loss(estimator, case):.2g}"


if __name__ == "__main__":
    rj.configure()
    plants, presets = (
        [x for x in names if x in sys.argv] or list(names) for names in (cases(), PRESETS)
    )
    rows = ((name, *(cell(name, cases()[plant]) for plant in plants)) for name in presets)
    print_table(["", *plants], rows)

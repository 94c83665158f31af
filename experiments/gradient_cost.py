"""The time of a tuning gradient for five knobs, against a forward run."""

import functools

import numpy as np
from common import DT, T1, print_machine, print_table, race, reference

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies.devices import layout_for
from regen_jax.drivers.studies.ensemble import Ensemble
from regen_jax.drivers.studies.family import key_data
from regen_jax.drivers.tuning.coordinates import zero_shifts
from regen_jax.drivers.tuning.losses import checked_loss
from regen_jax.drivers.tuning.objective import score

RUNS = 1024

if __name__ == "__main__":
    rj.configure()
    print_machine()
    estimator = rj.preset("paper", alpha=signals.Exponential(1.0, rate=0.1) + 0.01)
    rows = []
    for t1 in (T1, 10 * T1):
        settings = checked_settings(t1, DT)._replace(batched=True)
        ensemble = Ensemble(estimator, reference, None, key_data(0), settings)
        shifts = zero_shifts(ensemble, "drem")
        if not rows:
            print(f"Knobs: {', '.join(shifts)}\n")
        given = ensemble, shifts, checked_loss("final", 0.9), layout_for(RUNS, None)
        span = np.array([0, RUNS], np.int32)
        calls = {slope: functools.partial(score, *given, slope, span) for slope in (False, True)}
        best, _, _ = race(calls)
        rows.append((f"{t1:g}", best[False], best[True], best[True] / best[False]))
    print_table(["t1", "forward, s", "gradient, s", "ratio"], rows)

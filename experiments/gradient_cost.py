"""The time and the memory of a tuning gradient for five knobs, against a forward run."""

import functools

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
        calls = {slope: functools.partial(score, *given, slope) for slope in (False, True)}
        best, _, _ = race(calls)
        memory = score.lower(*given, True).compile().compiled.memory_analysis().temp_size_in_bytes
        rows.append((f"{t1:g}", best[False], best[True], best[True] / best[False], memory / 1e6))
    print_table(["t1", "forward, s", "gradient, s", "ratio", "XLA's memory on a device, MB"], rows)

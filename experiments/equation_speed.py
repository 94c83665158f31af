"""Time `fit` behind an equation, against least squares on rows that are already filtered."""

import numpy as np
from common import print_machine, print_table, race
from scipy import signal

import regen_jax as rj

ROWS, DT = 60_000, 0.01

if __name__ == "__main__":
    rj.configure()
    print_machine()
    random = np.random.default_rng(0)
    u = np.repeat(np.sign(random.normal(size=ROWS // 30)), 30)
    top, bottom, _ = signal.cont2discrete(([50.0], [1.0, 2.0, 25.0]), DT)
    log = {"u": u, "y": random.normal(signal.lfilter(top[0], bottom, u), 0.3)}
    psi = random.normal(size=(ROWS, 3))
    w = random.normal(psi.sum(axis=1))

    def behind(name: str, **options: str) -> object:
        model = rj.Equation("y'' + a1*y' + a0*y = b*u", ["a1", "a0", "b"], 5.0, **options)
        return rj.fit(rj.preset(name, model=model), log, dt=DT).theta

    best, first, _ = race(
        {
            "no model": lambda: rj.fit(rj.preset(), psi, w).theta,
            "robust": lambda: behind("robust"),
            'robust, hold="next"': lambda: behind("robust", hold="next"),
            "adaptive": lambda: behind("adaptive"),
        }
    )
    rows = (
        [name, x / best["no model"], 1e6 * x / ROWS, first[name] - x] for name, x in best.items()
    )
    print_table(["", "Time / no model", "µs a row", "Compiling, s"], rows)

"""Writes the simulated step test that `regen-jax example step-test` prints.

python experiments/make_step_test.py > regen_jax/scenarios/step-test.csv
"""

import numpy as np
from scipy import signal

GAIN = 0.6  # °C for each percent of power
TIME_CONSTANTS = (120.0, 20.0)  # s
AMBIENT = 21.0  # °C
NOISE = 0.1  # °C
STEP = 2.0  # s


def step_test() -> str:
    """An oven whose power goes from 0 to 50% at 60 s, and back to 20% at 500 s."""
    times = np.arange(0.0, 800.0 + STEP, STEP)
    power = np.select([times < 60, times < 500], [0.0, 50.0], 20.0)
    denominator = np.convolve(*([tau, 1.0] for tau in TIME_CONSTANTS))
    _, rise, _ = signal.lsim(([GAIN], denominator), power, times, interp=False)
    temperature = AMBIENT + rise + np.random.default_rng(0).normal(0.0, NOISE, len(times))
    slow, fast = TIME_CONSTANTS
    lines = [
        f"# Simulated oven: gain {GAIN:g}; time constants {slow:g} s and {fast:g} s; "
        f"ambient {AMBIENT:g}; noise {NOISE:g}",
        "time,power,temperature",
        *(f"{t:g},{u:g},{y:.2f}" for t, u, y in zip(times, power, temperature, strict=True)),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(step_test(), end="")

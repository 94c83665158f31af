"""A battery from one text: simulate it, fit it, observe its charge, and export the observer."""

import matplotlib.pyplot as plt
import numpy as np

import regen_jax as rj
from regen_jax import signals

rj.configure()

cell = rj.System(
    """
    rest := interp(soc, [0, 0.1, 0.3, 0.6, 0.8, 1], [3.0, 3.45, 3.6, 3.8, 4.0, 4.2])
    soc' = current/(2.9*3600)
    tau*v' + v = R1*current
    voltage = rest + v + R0*current
    0 < soc(0) < 1;  -0.1 < v(0) < 0.1
    5 < tau < 200;  0.002 < R0, R1 < 0.2
    """,
    inputs=["current"],
)
TRUTH = {"tau": 40.0, "R1": 0.015, "R0": 0.03}
ts = np.arange(1800.0)


def record(seed: int, start: dict[str, float]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Half an hour of pulses, one row a second, and the true charge."""
    current = signals.BinaryNoise(seed, 2.5, dt=20.0) - 2.0
    noise = {"voltage": signals.GaussianNoise(seed + 1, std=0.005, dt=1.0)}
    plant = cell.plant(TRUTH, start, current, noise)
    run = rj.simulate(rj.preset("ekf", model=cell.given(**TRUTH)), plant, ts[-1], ts=ts, dt=1.0)
    return run.measured, run.state[:, 0]


# On the bench: the parameters, from a whole log.
fitted = rj.identify(record(0, {"soc": 0.95})[0], system=cell, dt=1.0)
print(fitted)

# In service: the charge, row by row, of a cell that is already under load.
log, charge = record(2, {"soc": 0.55, "v": -0.04})
observer = rj.preset("observer", model=fitted.system)
fit = rj.fit(observer, log, dt=1.0)
soc, stderr = fit.observed["soc"], fit.observed_stderr["soc"]
for row in (0, 10, 60, 300, 1799):
    print(f"{row:4} s: {100 * soc[row]:.2f} ± {100 * stderr[row]:.2f}%, truly {charge[row]:.2%}")

rj.export_c(observer, "firmware", dt=1.0, name="battery", samples=log)
np.savetxt("battery.txt", np.column_stack([log["voltage"], log["current"]]))

figure, (sensor, state, error) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
sensor.plot(ts, log["voltage"], color="0.3", linewidth=0.6)
sensor.set(xlabel="time (s)", ylabel="measured voltage (V)")
state.plot(ts, 100 * soc, label="estimate")
state.plot(ts, 100 * charge, "k:", label="truth")
state.set(xlabel="time (s)", ylabel="charge (%)")
state.legend()
error.plot(ts + 1, 100 * (soc - charge), label="error")
error.fill_between(ts + 1, -200 * stderr, 200 * stderr, alpha=0.25, label="two standard errors")
error.set(xlabel="rows", ylabel="error of the charge (% of full)", xscale="log")
error.set_yscale("symlog", linthresh=0.1)
error.legend(loc="upper right")
figure.savefig("battery.png", dpi=120)

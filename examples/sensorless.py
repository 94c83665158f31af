"""A permanent-magnet motor's angle and speed, from its currents and voltages alone, as C."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import regen_jax as rj
from regen_jax import signals

rj.configure()

WINDINGS = """
R := 0.4;  L := 0.6e-3;  flux := 8e-3
L*ia' = va - R*ia + flux*speed*sin(angle)
L*ib' = vb - R*ib - flux*speed*cos(angle)
angle' = speed
"""
MECHANICS = "2e-6*speed' = flux*(ib*cos(angle) - ia*sin(angle)) - 2e-5*speed - load"
DT = 1e-4


def drive(t: Array, measured: dict[str, Array], estimate: rj.Estimate) -> dict[str, Array]:
    """A voltage that turns with the true rotor, as a drive with an encoder would give."""
    volts, angle = measured["volts"], measured["angle"]
    return {"va": -volts * jnp.sin(angle), "vb": volts * jnp.cos(angle)}


truth = rj.System(WINDINGS + MECHANICS, inputs=["va", "vb", "load"], measured=["ia", "ib", "angle"])
plant = truth.plant(
    initial={"angle": 2.0},
    input={"volts": lambda t: 5 * jnp.sin(10 * t), "load": lambda t: 0.008 * (t > 0.15)},
    noise={x: signals.GaussianNoise(seed, 0.03, DT) for seed, x in enumerate(["ia", "ib"])},
    controller=drive,
)
motor = rj.System(WINDINGS + "speed' = ?", inputs=["va", "vb"], measured=["ia", "ib"])
bank = rj.preset("observer", model=motor, hold="next")
ekf = rj.preset("ekf", model=motor, hold="next", process_noise={"speed": 100.0})
ts = DT * np.arange(5000)
run = rj.simulate(ekf, plant, ts[-1], ts=ts, dt=DT)
log = {name: run.measured[name] for name in motor.columns}
angle, speed = (run.state[:, truth.states.index(x)] for x in ("angle", "speed"))

figure, (sensor, motion, miss) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for name, result in {"ekf": run, "observer": rj.fit(bank, log, dt=DT)}.items():
    error = np.angle(np.exp(1j * (result.observed["angle"] - angle)), deg=True)
    settled, rms = ts[abs(error) > 5].max(), np.sqrt(np.mean(error[ts > 0.05] ** 2))
    print(f"{name}: within 5° after {1000 * settled:.0f} ms; RMS error from 50 ms on {rms:.2f}°")
    motion.plot(ts, result.observed["speed"], label=name)
    miss.plot(ts, error, linewidth=0.8)

rj.export_c(ekf, "firmware", dt=DT, name="rotor", dtype=np.float32, samples=log)
np.savetxt("rotor.txt", np.column_stack(list(log.values())))

sensor.plot(ts, log["ia"], "0.2", ts, log["ib"], "0.6", linewidth=0.6)
sensor.set(xlabel="time (s)", ylabel="measured currents (A)")
motion.plot(ts, speed, "k:", label="truth")
motion.set(xlabel="time (s)", ylabel="electrical speed (rad/s)", ylim=(-800, 800))
motion.legend()
miss.set(xlabel="time (s)", ylabel="error of the angle (°)", ylim=(-3, 3))
figure.savefig("sensorless.png", dpi=120)

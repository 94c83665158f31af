"""A DC motor with viscous and Coulomb friction, from its voltage, its current and an encoder."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import regen_jax as rj

rj.configure()
np.set_printoptions(suppress=True)

TRUTH = {"L": 0.02, "R": 2.0, "K": 0.05, "j": 0.004, "b": 0.002, "c": 0.1}
COUNT = 2 * np.pi / 2048  # of the encoder, in rad
ELECTRICAL = "L*i' + R*i + K*q' = u"
MECHANICAL = "j*q'' + b*q' + c*sign(q') = i"  # the balance of torques, divided by K


def dynamics(t: Array, x: Array, u: Array, theta: Array) -> Array:
    (current, _, speed), (L, R, K, j, b, c) = x, theta
    friction = b * speed + c * jnp.sign(speed)
    return jnp.array([(u - R * current - K * speed) / L, speed, (current - friction) / j])


motor = rj.Plant(
    dynamics,
    initial=jnp.zeros(3),
    theta=list(TRUTH.values()),
    measure=lambda t, x: {"i": x[0], "q": COUNT * jnp.round(x[1] / COUNT)},
    input=rj.signals.Sinusoid(6.0, frequency=2.0) + rj.signals.BinaryNoise(0, 2.0, dt=0.1),
    noise={"i": rj.signals.GaussianNoise(1, std=0.02, dt=0.001)},
)
model = rj.Equation([ELECTRICAL, MECHANICAL], list(TRUTH), bandwidth=20.0, hold="next")
ts = np.linspace(0.0, 8.0, 8001)
run = rj.simulate(rj.preset("robust", model=model), motor, 8.0, ts=ts, dt=0.001, solver="sampled")
print(run)
print("error in %:", (100 * run.error[-1] / run.truth[-1]).round(2))

# The same measurements as a log, fitted by a model that has no Coulomb friction.
viscous = rj.Equation([ELECTRICAL, "j*q'' + b*q' = i"], list(TRUTH)[:5], 20.0, hold="next")
fit = rj.fit(rj.preset("robust", model=viscous), run.measured, ts=ts)
print("error in %, viscous only:", (100 * (fit.theta[-1] / run.truth[-1, :5] - 1)).round(2))

figure, (motion, estimates, curve) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
motion.plot(ts, run.state[:, 2], color="0.3")
motion.set(xlabel="time (s)", ylabel="true speed (rad/s)")
estimates.plot(ts, run.theta / run.truth, label=model.parameters)
estimates.set(xlabel="time (s)", ylabel="estimate / truth", ylim=(0.5, 1.5))
estimates.legend(ncols=3, columnspacing=1)
speed = np.linspace(-130, 130, 500)
for label, b, c, style in [
    ("both terms", *run.theta[-1, 4:], "C0"),
    ("viscous only", fit.theta[-1, 4], 0.0, "C1"),
    ("truth", TRUTH["b"], TRUTH["c"], "k:"),
]:
    curve.plot(speed, b * speed + c * np.sign(speed), style, label=label)
curve.set(xlabel="speed (rad/s)", ylabel="friction, as a current (A)")
curve.legend()
figure.savefig("motor.png", dpi=120)

"""The damping and stiffness of a pendulum, from one large swing and a noisy angle."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import regen_jax as rj

rj.configure()


def dynamics(t: Array, x: Array, u: Array, theta: Array) -> Array:
    (angle, speed), (c, k) = x, theta
    return jnp.array([speed, -c * speed - k * jnp.sin(angle)])


def pendulum(key: Array) -> rj.Plant:
    """Starts at an angle and a speed that the estimator is not told."""
    start, noise = jax.random.split(key)
    low, high = jnp.array([2.0, -1.0]), jnp.array([2.6, 1.0])
    return rj.Plant(
        dynamics,
        initial=jax.random.uniform(start, (2,), minval=low, maxval=high),
        theta=[0.2, 9.0],
        measure=lambda t, x: {"angle": x[0]},
        noise={"angle": rj.signals.GaussianNoise(noise, std=0.05, dt=0.01)},
    )


model = rj.Equation("angle'' + c*angle' + k*sin(angle) = 0", ["c", "k"], bandwidth=2.0)
estimator = rj.preset("robust", model=model)
run = rj.simulate(estimator, pendulum(jax.random.key(0)), t1=10.0, dt=0.01)
print(run)

bandwidths = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0]
sweep = rj.sweep(estimator, pendulum, {"bandwidth": bandwidths}, runs=512, key=1, t1=10.0, dt=0.01)
bound = sweep.studies[0].bound
print(f"Cramér–Rao bound {bound.round(5)}, {sweep.failed.sum()} runs failed")
for bandwidth, study in zip(bandwidths, sweep.studies, strict=True):
    bias = np.nanmean(study.error, axis=0) / bound
    print(f"{bandwidth:5} rad/s: RMS/bound {(study.rmse / bound).round(1)}, bias {bias.round(1)}")

figure, (swing, estimates, errors) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
swing.plot(run.ts, run.measured["angle"], ".", color="0.3", markersize=3)
swing.set(xlabel="time (s)", ylabel="measured angle (rad)")
estimates.plot(run.ts, run.theta / run.truth, label=model.parameters)
estimates.set(xlabel="time (s)", ylabel="estimate / truth", ylim=(0, 2))
errors.loglog(bandwidths, sweep.rmse / bound, "o-", label=model.parameters)
errors.set(xlabel="bandwidth (rad/s)", ylabel="RMS error / bound")
for axes in (estimates, errors):
    axes.axhline(1, color="black", linestyle=":")
    axes.legend()
figure.savefig("pendulum.png", dpi=120)

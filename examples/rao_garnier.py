"""Instrumental variables against least squares, on the Rao–Garnier plant."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import regen_jax as rj

rj.configure()

TRUTH = {"a3": 5.0, "a2": 408.0, "a1": 416.0, "a0": 1600.0, "b1": -6400.0, "b0": 1600.0}
TEXT = "y'''' + a3*y''' + a2*y'' + a1*y' + a0*y = b1*u' + b0*u"


def dynamics(t: Array, x: Array, u: Array, theta: Array) -> Array:
    """The observer canonical form, whose first state is y."""
    a, b = theta[:4], jnp.append(jnp.zeros(2), theta[4:])
    return jnp.append(x[1:], 0) - a * x[0] + b * u


def plant(key: Array) -> rj.Plant:
    drive, noise = jax.random.split(key)
    return rj.Plant(
        dynamics,
        initial=jnp.zeros(4),
        theta=list(TRUTH.values()),
        measure=lambda t, x: {"y": x[0]},
        input=rj.signals.BinaryNoise(drive, 1.0, dt=0.1),
        noise={"y": rj.signals.GaussianNoise(noise, std=1.5, dt=0.01)},
    )


model = rj.Equation(TEXT, list(TRUTH), bandwidth=10.0, from_rest=True)
bandwidths = [2.0, 3.0, 5.0, 10.0, 15.0, 25.0]
figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")

for name, axes in zip(["robust", "iv"], panels, strict=True):
    estimator = rj.preset(name, model=model)
    sweep = rj.sweep(estimator, plant, {"bandwidth": bandwidths}, runs=256, key=0, t1=70.0, dt=0.01)
    bound = sweep.studies[0].bound
    print(f"{name}: the Cramér–Rao bound is {(100 * bound / np.abs([*TRUTH.values()])).round(1)} %")
    for bandwidth, study in zip(bandwidths, sweep.studies, strict=True):
        wild = (np.abs(study.error) > 10 * bound).any(axis=1).sum()
        print(
            f"{bandwidth:4} rad/s: RMS/bound {(study.rmse / bound).round(2).tolist()}, "
            f"{wild} runs beyond 10 bounds, {study.failed} failed"
        )
    axes.loglog(bandwidths, sweep.rmse / bound, "o-", label=model.parameters)
    axes.axhline(1, color="black", linestyle=":")
    axes.set(title=name, xlabel="bandwidth (rad/s)")
    axes.set_xticks(bandwidths, [f"{bandwidth:g}" for bandwidth in bandwidths])
    axes.set_xticks([], minor=True)

panels[0].set_ylabel("RMS error / bound")
panels[1].legend(ncols=3, loc="upper left")
figure.savefig("rao_garnier.png", dpi=120)

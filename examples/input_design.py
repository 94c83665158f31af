"""The input within ±1 that says the most about a second-order plant in four seconds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import regen_jax as rj

rj.configure()

THETA = np.array([2.0, 25.0, 50.0])
TIMES = 0.1 * np.arange(40)  # at which the input takes a new level
SPAN = {"t1": 4.0, "dt": 0.01}


def plant(key: Array, levels: Array) -> rj.Plant:
    return rj.Plant(
        lambda t, x, u, p: jnp.array([x[1], p[2] * u - p[0] * x[1] - p[1] * x[0]]),
        initial=jnp.zeros(2),
        theta=THETA,
        measure=lambda t, x: {"y": x[0]},
        input=rj.signals.Sampled(TIMES, levels),
        noise={"y": rj.signals.GaussianNoise(key, std=0.1, dt=0.01)},
    )


model = rj.Equation("y'' + a1*y' + a0*y = b*u", ["a1", "a0", "b"], bandwidth=4.0, from_rest=True)
estimator = rj.preset("robust", model=model)
tuning = rj.tune(
    estimator,
    lambda key, free: plant(key, jnp.tanh(free)),
    design=jnp.full(40, 0.5),
    loss=lambda run: jnp.sum((run.bound / THETA) ** 2),
    freeze="bandwidth",
    batch=1,  # the bound does not depend on the draw of the noise
    validation=1,
    key=0,
    **SPAN,
)
print(repr(tuning).splitlines()[0])


def binary(key: Array) -> rj.Plant:
    drive, noise = jax.random.split(key)
    return plant(noise, jax.random.rademacher(drive, (40,), float))


families = {
    "step": lambda key: plant(key, jnp.ones(40)),
    "random binary": binary,
    "designed": lambda key: plant(key, jnp.tanh(tuning.design)),
}
figure, (inputs, errors) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
for place, (name, family) in enumerate(families.items()):
    study = rj.monte_carlo(estimator, family, runs=1024, key=1, **SPAN)
    rmse, bound = 100 * study.rmse / THETA, 100 * study.bound / THETA
    print(f"{name}: RMS error {rmse.round(2)} %, bound {bound.round(2)} %, {study.failed} failed")
    at = np.arange(3) + 0.27 * (place - 1)
    errors.bar(at, rmse, width=0.25, label=name)
    errors.hlines(bound, at - 0.125, at + 0.125, color="black")
errors.set_xticks(range(3), model.parameters)
errors.set(ylabel="RMS error (%)", title="Black lines mark the bound")
errors.legend()
inputs.stairs(np.tanh(tuning.design), [*TIMES, 4.0], baseline=None, color="C2", linewidth=2)
inputs.set(xlabel="time (s)", ylabel="u", title="The designed input")
figure.savefig("input_design.png", dpi=120)

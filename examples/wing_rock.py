"""Model-reference adaptive control of wing rock, with the estimator in the loop."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

import regen_jax as rj

rj.configure()

WEIGHTS = [0.8, 0.2314, 0.6918, -0.6245, 0.0095, 0.0214]
TEXT = "p' = u + w0 + w1*phi + w2*p + w3*abs(phi)*p + w4*abs(p)*p + w5*phi^3"
COMMAND = rj.signals.Sinusoid(1.0, frequency=0.7) + rj.signals.Sinusoid(0.5, frequency=1.9)


def basis(phi: Array, p: Array) -> Array:
    return jnp.array([1, phi, p, abs(phi) * p, abs(p) * p, phi**3])


def wanted(phi: Array, p: Array, r: Array) -> Array:
    """The reference model's acceleration: 2 rad/s, with a damping ratio of 0.7."""
    return 4.0 * (r - phi) - 2.8 * p


def dynamics(t: Array, x: Array, u: Array, w: Array) -> Array:
    phi, p, phi_ref, p_ref = x
    return jnp.array([p, u + w @ basis(phi, p), p_ref, wanted(phi_ref, p_ref, COMMAND(t))])


def aircraft(key: Array, adaptation: Array) -> rj.Plant:
    def controller(t: Array, measured: dict[str, Array], estimate: rj.Estimate) -> Array:
        phi, p, r = measured["phi"], measured["p"], measured["r"]
        return wanted(phi, p, r) - adaptation * estimate.theta @ basis(phi, p)

    angle, rate = (rj.signals.GaussianNoise(k, std=0.02, dt=0.01) for k in jax.random.split(key))
    return rj.Plant(
        dynamics,
        initial=jnp.zeros(4),
        theta=WEIGHTS,
        measure=lambda t, x: {"phi": x[0], "p": x[1]},
        input=COMMAND,
        noise={"phi": angle, "p": rate},
        controller=controller,
        cost=lambda t, x, u: (x[0] - x[2]) ** 2,
    )


model = rj.Equation(TEXT, [f"w{i}" for i in range(6)], bandwidth=2.0)
estimator = rj.preset("robust", model=model, lower=-2.0, upper=2.0)
options = {"key": 0, "t1": 20.0, "dt": 0.01, "solver": "sampled"}
knobs = {"design": [0.0, 1.0], "bandwidth": [0.5, 2.0, 8.0, 32.0]}
sweep = rj.sweep(estimator, aircraft, knobs, design=1.0, runs=128, **options)
print(sweep)

fixed, adaptive = (rj.replay(estimator, aircraft, 0, design=on, **options) for on in (0.0, 1.0))
print(adaptive)
figure, (roll, weights) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
roll.plot(fixed.ts, fixed.state[:, 0], "C1", label="no adaptation")
roll.plot(adaptive.ts, adaptive.state[:, 0], "C0", label="adaptive")
roll.plot(adaptive.ts, adaptive.state[:, 2], "k:", label="reference model")
roll.set(xlabel="time (s)", ylabel="roll angle φ", ylim=(-1.6, 2.6))
roll.legend(ncols=2, loc="upper center")
weights.plot(adaptive.ts, adaptive.theta, label=model.parameters)
weights.plot(adaptive.ts, adaptive.truth, "k:", linewidth=0.8)
weights.set(xlabel="time (s)", ylabel="estimated weights")
weights.legend(ncols=3, loc="lower right")
figure.savefig("wing_rock.png", dpi=120)

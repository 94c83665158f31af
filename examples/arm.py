"""Three inertias and two frictions of a two-link arm, from its torques and joint angles."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

import regen_jax as rj

rj.configure()

SHOULDER = (
    "p1*q1'' + p2*q2'' + p3*(cos(q2)*(2*q1'' + q2'') - sin(q2)*(2*q1'*q2' + q2'^2)) + f1*q1' = u1"
)
ELBOW = "p2*(q1'' + q2'') + p3*(cos(q2)*q1'' + sin(q2)*q1'^2) + f2*q2' = u2"
TORQUES = rj.signals.Sinusoid([10.0, 2.0], [1.5, 2.7]) + rj.signals.Sinusoid([8.0, 1.5], [4.3, 0.9])


def dynamics(t: Array, x: Array, u: Array, theta: Array) -> Array:
    (_, q2, v1, v2), (p1, p2, p3, f1, f2) = x, theta
    coupling = p3 * jnp.cos(q2)
    inertia = jnp.array([[p1 + 2 * coupling, p2 + coupling], [p2 + coupling, p2]])
    coriolis = p3 * jnp.sin(q2) * jnp.array([-2 * v1 * v2 - v2**2, v1**2])
    friction = jnp.array([f1 * v1, f2 * v2])
    return jnp.concatenate([x[2:], jnp.linalg.solve(inertia, u - coriolis - friction)])


def arm(key: Array) -> rj.Plant:
    return rj.Plant(
        dynamics,
        initial=[0.5, -1.0, 0.3, 0.2],
        theta=[3.473, 0.196, 0.242, 5.3, 1.1],
        measure=lambda t, x: {"q": x[:2]},
        input=TORQUES,
        noise={"q": rj.signals.GaussianNoise(key, std=[0.002, 0.002], dt=0.01)},
    )


model = rj.Equation([SHOULDER, ELBOW], ["p1", "p2", "p3", "f1", "f2"], bandwidth=4.0)
estimator = rj.preset("robust", model=model)
run = rj.simulate(estimator, arm(jax.random.key(0)), t1=10.0, dt=0.01)
print(run)

bandwidths = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0]
sweep = rj.sweep(estimator, arm, {"bandwidth": bandwidths}, runs=256, key=1, t1=10.0, dt=0.01)
percent, bound = 100 * sweep.rmse / run.truth[-1], 100 * sweep.studies[0].bound / run.truth[-1]
print(f"Cramér–Rao bound in %: {bound.round(3)}")
for bandwidth, errors, failed in zip(bandwidths, percent, sweep.failed, strict=True):
    print(f"{bandwidth:4} rad/s: RMS error in % {errors.round(3)}, {failed} runs failed")

figure, (joints, estimates, errors) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
joints.plot(run.ts, run.state[:, 0], "k", label="shoulder")
joints.plot(run.ts, run.state[:, 1], "0.6", label="elbow")
joints.set(xlabel="time (s)", ylabel="angle (rad)", ylim=(-1.5, 4.5))
joints.legend(ncols=2, loc="upper center", columnspacing=1)
estimates.plot(run.ts, run.theta / run.truth, label=model.parameters)
estimates.set(xlabel="time (s)", ylabel="estimate / truth", ylim=(0.8, 1.2))
estimates.legend(ncols=2)
errors.loglog(bandwidths, percent / bound, "o-")
errors.axhline(1, color="black", linestyle=":")
errors.set(xlabel="bandwidth (rad/s)", ylabel="RMS error / bound")
figure.savefig("arm.png", dpi=120)

"""The plants on which the presets are compared. Each is sampled at 100 Hz, with noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import regen_jax as rj
from regen_jax import signals

DT = 0.01


class Case(NamedTuple):
    family: Callable[[jax.Array], rj.Plant]
    model: rj.Equation
    t1: float
    bounds: dict[str, Any] | None = None


def _noise(key: jax.Array, std: Any) -> signals.GaussianNoise:
    return signals.GaussianNoise(key, std, DT)


def step(key: jax.Array) -> rj.Plant:
    return rj.Plant(
        lambda t, x, u, p: jnp.array([x[1], p[2] * u - p[0] * x[1] - p[1] * x[0]]),
        jnp.zeros(2),
        [2.0, 25.0, 50.0],
        lambda t, x: {"y": x[0]},
        input=1.0,
        noise={"y": _noise(key, 0.1)},
    )


def pendulum(key: jax.Array) -> rj.Plant:
    start, noise = jax.random.split(key)
    return rj.Plant(
        lambda t, x, u, p: jnp.array([x[1], -p[0] * x[1] - p[1] * jnp.sin(x[0])]),
        jnp.array([jax.random.uniform(start, minval=1.0, maxval=2.0), 0.0]),
        [0.8, 25.0],
        lambda t, x: {"y": x[0]},
        noise={"y": _noise(noise, 0.02)},
    )


def motor(key: jax.Array) -> rj.Plant:
    return rj.Plant(
        lambda t, x, u, p: (u - p[1] * x - p[2] * jnp.tanh(2 * x)) / p[0],
        0.0,
        [0.5, 0.8, 0.6],
        lambda t, x: {"w": x},
        input=signals.Sinusoid(5.0, 2.0) * signals.Exponential(1.0, 0.3),
        noise={"w": _noise(key, 0.05)},
    )


def _rock_terms(phi: jax.Array, p: jax.Array) -> jax.Array:
    return jnp.array([1.0, phi, p, jnp.abs(phi) * p, jnp.abs(p) * p, phi**3])


def wing_rock(key: jax.Array) -> rj.Plant:
    """The last two states are the reference model, and the cost is the squared distance from it."""

    def wanted(x: jax.Array) -> jax.Array:
        return -4 * x[0] - 2 * x[1]

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.array([x[1], u + (p * _rock_terms(x[0], x[1])).sum(), x[3], wanted(x[2:])])

    def controller(t: jax.Array, seen: dict, estimate: rj.Estimate) -> jax.Array:
        x = seen["phi"], seen["p"]
        return wanted(x) - (estimate.theta * _rock_terms(*x)).sum()

    first, second = jax.random.split(key)
    return rj.Plant(
        dynamics,
        [1.0, 0.0, 1.0, 0.0],
        [0.8, 0.2314, 0.6918, -0.6245, 0.0095, 0.0214],
        lambda t, x: {"phi": x[0], "p": x[1]},
        noise={"phi": _noise(first, 0.005), "p": _noise(second, 0.005)},
        controller=controller,
        cost=lambda t, x, u: (x[0] - x[2]) ** 2,
    )


def arm(key: jax.Array) -> rj.Plant:
    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
        v, coupling = x[2:], p[2] * jnp.cos(x[1])
        a, b, c = p[0] + 2 * coupling, p[1] + coupling, p[1]
        swing = p[2] * jnp.sin(x[1]) * jnp.array([-2 * v[0] * v[1] - v[1] ** 2, v[0] ** 2])
        f = (u - p[3:] * v - swing) / (a * c - b**2)
        return jnp.array([v[0], v[1], c * f[0] - b * f[1], a * f[1] - b * f[0]])

    return rj.Plant(
        dynamics,
        jnp.zeros(4),
        [3.473, 0.196, 0.242, 5.3, 1.1],
        lambda t, x: {"q": x[:2]},
        input=signals.Sinusoid([15.0, 3.0], [1.5, 2.7]) * signals.Exponential(1.0, 0.2),
        noise={"q": _noise(key, [0.002, 0.002])},
    )


def rao_garnier(key: jax.Array) -> rj.Plant:
    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.append(x[1:], 0.0) - p[:4] * x[0] + jnp.array([0.0, 0.0, p[4], p[5]]) * u

    drive, noise = jax.random.split(key)
    return rj.Plant(
        dynamics,
        jnp.zeros(4),
        [5.0, 408.0, 416.0, 1600.0, -6400.0, 1600.0],
        lambda t, x: {"y": x[0]},
        input=signals.BinaryNoise(drive, 1.0, 0.1),
        noise={"y": _noise(noise, 1.0)},
    )


def cases() -> dict[str, Case]:
    def model(text: Any, names: str, bandwidth: float, **options: Any) -> rj.Equation:
        return rj.Equation(text, names.split(), bandwidth, **options)

    rock = "p' = u + w0 + w1*phi + w2*p + w3*abs(phi)*p + w4*abs(p)*p + w5*phi^3"
    joints = [
        "p1*q1'' + p2*q2'' + p3*(cos(q2)*(2*q1'' + q2'') - sin(q2)*(2*q1'*q2' + q2'^2))"
        " + f1*q1' = u1",
        "p2*(q1'' + q2'') + p3*(cos(q2)*q1'' + sin(q2)*q1'^2) + f2*q2' = u2",
    ]
    fourth = "y'''' + a3*y''' + a2*y'' + a1*y' + a0*y = b1*u' + b0*u"
    return {
        "one step": Case(step, model("y'' + a1*y' + a0*y = b*u", "a1 a0 b", 5, from_rest=True), 10),
        "pendulum": Case(pendulum, model("y'' + c*y' + k*sin(y) = 0", "c k", 5), 10),
        "motor": Case(motor, model("J*w' + b*w + F*tanh(2*w) = u", "J b F", 3, from_rest=True), 10),
        "arm": Case(arm, model(joints, "p1 p2 p3 f1 f2", 4, from_rest=True), 10),
        "Rao–Garnier": Case(rao_garnier, model(fourth, "a3 a2 a1 a0 b1 b0", 8, from_rest=True), 20),
        "wing rock": Case(
            wing_rock,
            model(rock, "w0 w1 w2 w3 w4 w5", 10, hold="next", inputs="u"),
            10,
            {"lower": -2.0, "upper": 2.0},
        ),
    }

"""A law and two estimators as a user would write them."""

import equinox as eqx
import jax
import jax.numpy as jnp

import regen_jax as rj
from regen_jax.observers.model import SystemModel


class Normalised(rj.laws.AbstractLaw):
    """θ̂' = γφ(Y − φθ̂)/(1 + φ²), with an implicit step."""

    gamma: jax.Array = rj.knob(rj.Range(0.0), default=3.0)

    def init(self, regression):
        return jnp.zeros(regression.parameters)

    def vector_field(self, t, state, regression):
        scalars = regression.as_scalars()
        phi, y = scalars.regressor, scalars.output
        return self.gamma * phi * (y - phi * state) / (1 + phi**2)

    def fastest_rate(self, t, state, regression):
        phi = regression.as_scalars().regressor
        return jnp.max(self.gamma * phi**2 / (1 + phi**2))

    def step(self, t, dt, state, regression):
        damping = 1 + dt * self.fastest_rate(t, state, regression)
        return state + dt * self.vector_field(t, state, regression) / damping

    def output(self, t, state, regression):
        return state


def with_outside_law(gamma=3.0, **more):
    return rj.Estimator(rj.Drem(normalise=True, skip_scalar=True), law=Normalised(gamma), **more)


class Covariance(rj.AbstractEstimator):
    """Textbook recursive least squares, which is no chain and has no vector field."""

    prior: jax.Array = rj.knob(rj.Range(0.0), default=100.0)

    def init(self, given, *, sampled):
        q = given.parameters
        return {"theta": jnp.zeros(q), "covariance": self.prior * jnp.eye(q)}

    def step(self, t, dt, state, given):
        psi, w, p = given.regressor[0], given.output[0], state["covariance"]
        gain = p @ psi / (1 + psi @ p @ psi)
        theta = state["theta"] + gain * (w - psi @ state["theta"])
        return {"theta": theta, "covariance": p - jnp.outer(gain, psi @ p)}

    def output(self, t, state, given):
        return rj.Estimate(state["theta"])


LAG = "x' = u - x\n`never seen'`' = 0\ny = x"


class LagFilter(rj.AbstractEstimator):
    """A textbook Kalman filter for `LAG`, which has no parameter. A row's input is held over it."""

    model: SystemModel = eqx.field(default_factory=lambda: SystemModel(rj.System(LAG, ["u"])))
    noise: jax.Array = rj.knob(rj.Range(0.0), default=0.1)

    def init(self, given, *, sampled):
        return {"x": 0.0, "variance": 4.0, "u": 0.0}

    def step(self, t, dt, state, given):
        y, u = jnp.where(jnp.isnan(given), jnp.stack([state["x"], state["u"]]), given)
        decay = jnp.exp(-dt)
        x, variance = u + decay * (state["x"] - u), decay**2 * state["variance"] + 0.01 * dt
        gain = jnp.where(jnp.isnan(given[0]), 0, variance / (variance + self.noise**2))
        return {"x": x + gain * (y - x), "variance": (1 - gain) * variance, "u": u}

    def output(self, t, state, given):
        x, stderr = state["x"], jnp.sqrt(state["variance"])
        return rj.Estimate(
            jnp.zeros(0),
            observed={"never seen'": 0.0, "x": x},
            observed_stderr={"never seen'": 1.0, "x": stderr},
            observed_identified={"never seen'": False, "x": stderr < 1},
        )

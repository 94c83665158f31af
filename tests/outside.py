"""A law and an estimator as a user would write them, from public names alone."""

import jax
import jax.numpy as jnp

import regen_jax as rj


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

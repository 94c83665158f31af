"""An estimator inside a diffrax system of one's own, driving an adaptive controller.

The plant x' = a·x + b·u is unstable, and only regulated: its one transient is all the excitation.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import FIGURES
from matplotlib.figure import Figure

import regen_jax as rj
from regen_jax.plot.style import save_figure, styled

TRUTH = np.array([1.0, 2.0])
TS = np.linspace(0, 12, 601)
POLE, FILTER = 2.0, 5.0
# What is known of a and b beforehand. Least squares is wild until both are excited, and the
# controller divides by b.
BOUNDS = {"lower": [-5.0, 0.5], "upper": [5.0, 5.0]}


def closed_loop(estimator: rj.Estimator) -> tuple[jax.Array, jax.Array]:
    """x and θ̂ over time."""

    def regression(x: jax.Array, filtered: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Both sides through λ/(s + λ), which spares us the derivative of x."""
        return filtered, FILTER * (x - filtered[0])

    def estimate(t: jax.Array, state: tuple) -> jax.Array:
        x, filtered, own = state
        return estimator.output(t, own, *regression(x, filtered)).theta

    def field(t: jax.Array, state: tuple, _: None) -> tuple:
        x, filtered, own = state
        a, b = estimate(t, state)
        u = (POLE * (1 - x) - a * x) / b
        signals = jnp.stack([x, u])
        own = estimator.vector_field(t, own, *regression(x, filtered))
        return TRUTH @ signals, FILTER * (signals - filtered), own

    start = jnp.zeros(()), jnp.zeros(2), estimator.init(jnp.zeros(2))
    saved = diffrax.SaveAt(ts=TS, fn=lambda t, state, _: (state[0], estimate(t, state)))
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    return diffrax.diffeqsolve(
        term, solver, 0, TS[-1], 0.002, start, saveat=saved, max_steps=6001
    ).ys


if __name__ == "__main__":
    rj.configure()
    with styled():
        figure = Figure(figsize=(7.2, 2.6))
        left, right = figure.subplots(1, 2)
        for name in ("robust", "paper", "gradient"):
            x, theta = closed_loop(rj.preset(name, **BOUNDS))
            error = jnp.linalg.norm(theta - TRUTH, axis=1)
            print(f"{name}: x ends at {x[-1]:.4f} for a set point of 1; |θ̂ − θ| = {error[-1]:.1e}")
            left.plot(TS, x, label=name)
            right.semilogy(TS, error)
        left.set(xlabel="time (s)", ylabel="x, with set point 1")
        right.set(xlabel="time (s)", ylabel=r"$\|\hat\theta - \theta\|$")
        left.legend()
    save_figure(figure, FIGURES / "closed-loop.png")

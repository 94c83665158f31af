"""A plant's Cramér–Rao bound is right, or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.plant_source import PlantSource
from regen_jax.drivers.simulation.integration.sensitivity import has_bound

MODEL = rj.Equation("x' = b*u", ["b"], 2.0, from_rest=True)
NOISE, GUSTS = signals.GaussianNoise(0, 0.1), signals.GaussianNoise(1, 1.0)
TIMES, RECORD = np.arange(100) * 0.01, np.random.default_rng(0).normal(size=100)
# x = b·t has the slope t in b, and ∫t² is 1/3.
BOUND = 0.1 * (0.01 * 3) ** 0.5


def ramp(added=lambda t, x, u: 0.0, **changes):
    parts = {"measure": lambda t, x: {"x": x}, "input": 1.0, "noise": {"x": NOISE}} | changes
    return rj.Plant(lambda t, x, u, p: p * jnp.ravel(u)[0] + added(t, x, u), 0.0, 2.0, **parts)


def bound(plant):
    return rj.simulate(rj.preset("rls", model=MODEL), plant, 1.0, ts=[1.0], dt=0.01).bound


def drawn(t):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), (100 * t).astype(int)))


UNKNOWN = {
    "in dynamics": ramp(lambda t, x, u: GUSTS(t)),
    "jitted": ramp(jax.jit(lambda t, x, u: GUSTS(t))),
    "in a branch": ramp(lambda t, x, u: jax.lax.cond(t > 1, lambda: GUSTS(t), lambda: t)),
    "by jax.random": ramp(lambda t, x, u: drawn(t)),
    "a record": ramp(lambda t, x, u: signals.Sampled(TIMES, RECORD)(t)),
    "a table": ramp(lambda t, x, u: jnp.interp(t, TIMES, RECORD)),
    "in measure": ramp(measure=lambda t, x: {"x": x + GUSTS(t)}),
    "an unseen input": ramp(lambda t, x, u: u[1], input=[1.0, GUSTS]),
    "on the input": ramp(noise={"x": NOISE, "u": GUSTS}),
    "on an input in measure": ramp(
        measure=lambda t, x: {"x": x, "u": 1.0}, noise={"x": NOISE, "u": GUSTS}
    ),
}
KNOWN = {
    "a random input": ramp(input=GUSTS),
    "a load": ramp(lambda t, x, u: jnp.where(t > 0.5, 1, 0) + jnp.sin(t)),
    "a table of the state": ramp(jax.jit(lambda t, x, u: t * jnp.interp(x, TIMES, RECORD))),
    "an unused sensor": ramp(measure=lambda t, x: {"x": x, "z": GUSTS(t)}),
}


@pytest.mark.parametrize("name", UNKNOWN | KNOWN)
def test_there_is_no_bound_if_the_model_cannot_know_what_drives_the_plant(name):
    assert has_bound(PlantSource((UNKNOWN | KNOWN)[name]), MODEL) == (name in KNOWN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        UNKNOWN["in dynamics"],
        ramp(noise={"x": NOISE + (lambda t: GUSTS(t))}),
        ramp(noise={"x": NOISE + NOISE}),
    ],
    ids=["in dynamics", "hidden in a sum", "one key"],
)
def test_noise_that_the_formula_leaves_out_makes_the_bound_nan(plant):
    assert np.isnan(bound(plant))


@pytest.mark.slow
def test_the_bound_is_nan_only_if_the_state_meets_a_jump():
    @jax.jit
    def with_edges(jump, corner):
        return bound(ramp(lambda t, x, u: 0.5 * (x > jump) + jnp.where(x > corner, x - corner, 0)))

    assert with_edges(9.0, 9.0) == pytest.approx(BOUND)
    assert np.isnan(with_edges(1.0, 9.0))
    # From t = 1/2 on, the slope in b is 1.5·exp(t − 1/2) − 1.
    energy = 1 / 24 + 1.125 * np.expm1(1) - 3 * np.expm1(0.5) + 0.5
    assert with_edges(9.0, 1.0) == pytest.approx(0.01 / energy**0.5, rel=2e-3)

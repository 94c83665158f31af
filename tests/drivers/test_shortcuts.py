"""What a batch leaves out of its steps, against a single run that leaves out nothing."""

import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.drivers.simulation.integration.fixed import integrate_on_grid
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.simulation.integration.stepping import system_of

RATES = np.random.default_rng(0).uniform(-1, 4, 2)


def system(name, rates, settings, hold=0.01):
    noise = rj.signals.UniformNoise(0, 0.1, hold)
    problem = rj.Problem(rj.signals.Exponential(np.array([3.0, -2.0]), rates), [1.0, 2.0], noise)
    return system_of(rj.preset(name), problem, settings)


@pytest.mark.parametrize(
    ("t1", "hold", "alike"), [(0.3, 0.01, True), (0.305, 0.01, False), (0.3, 0.025, False)]
)
def test_half_a_step_is_a_product_only_if_no_step_is_cut(t1, hold, alike):
    settings = checked_settings(t1, 0.01)
    found = system("robust", RATES, settings, hold)
    assert settings.grid(found.timing()).even == alike


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "robust"])
def test_the_states_and_their_slopes_are_unchanged(name):
    def both(batched):
        settings = checked_settings(2.57, 0.01)._replace(batched=batched)  # the last step is empty

        def final(rates):
            state = integrate_on_grid(system(name, rates, settings), settings, None).final
            return jax.tree.leaves(state.estimator)[0].sum(), state

        return jax.tree.leaves(jax.jit(jax.grad(final, has_aux=True))(RATES))

    for found, expected in zip(both(True), both(False), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)

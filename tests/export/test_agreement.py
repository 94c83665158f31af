"""Exported C against `fit`. `--exhaustive` tries each preset at every size, not just at one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.presets import PRESETS
from tests.compilers import CXX, STRICT, built, needs_c, run
from tests.export import firmware
from tests.export.firmware import DT, assert_agree, estimates_in_c, estimates_of_fit, write_code

pytestmark = [needs_c, pytest.mark.filterwarnings("ignore:the residuals are not white")]
EVERY = [
    (name, q, modelled)
    for name, q, modelled in itertools.product(PRESETS, (1, 3, 8), (False, True))
    if modelled or name != "iv"
]
ONE_EACH = [
    ("gradient", 8, False),
    ("paper", 3, False),
    ("robust", 8, True),
    ("tracking", 1, False),
    ("adaptive", 3, False),
    ("kalman", 1, True),
    ("rls", 3, False),
    ("rls-directional", 3, False),
    ("finite-time", 1, False),
    ("gd", 3, False),
    ("ls-drem", 1, False),
    ("iv", 3, True),
]
# These two solve normal equations, which lose twice as many digits. On this plant, changing the
# last bit of each sample moves the result of `fit` itself by more than 1e-8.
ILL_CONDITIONED = [("rls-directional", 8, True), ("iv", 8, True)]


def pytest_generate_tests(metafunc):
    if "modelled" in metafunc.fixturenames:
        cases = EVERY if metafunc.config.getoption("--exhaustive") else ONE_EACH
        metafunc.parametrize(("name", "q", "modelled"), cases)


def check(estimator, samples, q, folder, dt=DT, **options):
    write_code(estimator, folder, None if estimator.model else q, dt=dt, **options)
    expected = estimates_of_fit(estimator, samples, dt=dt, **options)
    assert expected.identified.any()
    assert_agree(estimates_in_c(folder, samples, expected.theta.shape[1]), expected)


def test_each_preset_is_tried():
    assert [name for name, _, _ in ONE_EACH] == list(PRESETS)


@pytest.mark.slow(but=["rls-3-False"])
def test_a_preset_gives_what_fit_gives(name, q, modelled, tmp_path, pytestconfig):
    estimator = rj.preset(name, model=firmware.model(q) if modelled else None)
    samples = firmware.plant_signals(q) if modelled else firmware.regression(q)
    if pytestconfig.getoption("--exhaustive"):
        _, source, test = rj.export_c(estimator, tmp_path, q, dt=DT, name="rig")
        assert run(built(source, test, optimised=True)) == b"rig: passed\n"
    else:
        write_code(estimator, tmp_path, q, dt=DT)
    if CXX:
        run(CXX, "-xc++", "-std=c++11", *STRICT, "-fsyntax-only", tmp_path / "rig.c")
    found, expected = estimates_in_c(tmp_path, samples, q), estimates_of_fit(estimator, samples)
    if (name, q, modelled) not in ILL_CONDITIONED:
        assert_agree(found, expected)
        return
    away = np.random.default_rng(0).choice([-np.inf, np.inf], samples.shape)
    nudged = estimates_of_fit(
        estimator, np.where(np.isfinite(samples), np.nextafter(samples, away), samples)
    )
    own = np.abs((nudged.theta - expected.theta) / (1 + np.abs(expected.theta))).max()
    assert own > 1e-8
    assert_agree(found, expected, 10 * own)


@pytest.mark.slow
def test_several_outputs_with_bounds_and_errors_for_coloured_noise(tmp_path):
    estimator = rj.preset("rls", forgetting=0.9, lower=[-1.0, -np.inf, -0.5], upper=1.5)
    check(estimator, firmware.regression(3, outputs=2), 3, tmp_path, outputs=2, cov_type="HAC")


@pytest.mark.slow
def test_an_equation_with_the_time_and_a_term_that_is_not_always_defined(tmp_path):
    model = rj.Equation("y' + a*y = b*sqrt(u + 2) + c*sin(t)", ["a", "b", "c"], 3.0)
    samples = firmware.plant_signals(1)
    assert (samples[:, 1] < -2).any()
    check(rj.preset("rls", model=model), samples, None, tmp_path)


class Newton(rj.laws.AbstractLaw):
    """It solves a system, reads the time, and starts from a state that is not zero."""

    prior: jax.Array = rj.knob(default=0.1)

    def init(self, regression):
        q = regression.parameters
        return {"gram */": self.prior * jnp.eye(q), "sums": jnp.ones(q), "none": jnp.zeros(0)}

    def vector_field(self, t, state, regression):
        psi, w = regression.regressor, regression.output
        fading = jnp.interp(t, jnp.array([0.0, 20.0]), jnp.array([1.0, 0.1]))
        fresh = {"gram */": psi.T @ psi, "sums": psi.T @ w, "none": state["none"]}
        return jax.tree.map(lambda new, old: new - fading * old, fresh, state)

    def output(self, t, state, regression):
        return jnp.linalg.solve(state["gram */"], state["sums"])


@pytest.mark.slow
def test_a_law_of_the_users_own(tmp_path):
    check(rj.Estimator(law=Newton()), firmware.regression(3), 3, tmp_path)


@pytest.mark.slow
def test_delays_and_a_sliding_window(tmp_path):
    drem = rj.Drem(rj.drem.Delays([0.2], memory=40))
    check(
        rj.Estimator(drem, law=rj.laws.FiniteTime(window=2.0)), firmware.regression(2), 2, tmp_path
    )


@pytest.mark.slow
def test_a_silence_in_which_the_filters_underflow(tmp_path):
    """JAX flushes subnormal numbers to 0, and C does not."""
    samples = np.concatenate([firmware.plant_signals(1, 100, eventful=False), np.zeros((500, 2))])
    estimator = rj.preset("robust", model=firmware.model(1, bandwidth=60.0))
    check(estimator, samples, None, tmp_path)


@pytest.mark.slow
def test_a_regressor_that_decays_until_its_square_underflows(tmp_path):
    samples = firmware.regression(3)
    samples[:400] *= np.geomspace(1e-152, 1e-156, 400)[:, None]
    samples[400:] *= 1e-152
    samples[:100] = firmware.regression(3, seed=1)[:100]
    check(rj.preset("rls-directional"), samples, 3, tmp_path)

"""What every preset must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.core.knobs import find_knobs, with_knobs
from tests.support import PLAIN_PRESETS, central_difference

pytestmark = pytest.mark.parametrize("name", PLAIN_PRESETS)

THETA = np.array([2.0, -3.0])
T1, DT = 3.0, 0.002


def regressor(size):
    return signals.Sinusoid(size, frequency=[2.0, 5.0], phase=[1.0, 0.3])


@pytest.mark.slow
def test_simulate_under_jit_vmap_and_grad(name):
    estimator = rj.preset(name, **({"forgetting": 0.9} if name == "rls" else {}))
    start = {found.path: found.value for found in find_knobs(estimator)} | {"size": 1.0}

    def outcome(values):
        knobs = {path: value for path, value in values.items() if path != "size"}
        noise = signals.Sinusoid(0.01 * values["size"], 40.0) + 1e-4
        problem = rj.Problem(regressor(values["size"]), THETA, noise)
        run = rj.simulate(with_knobs(estimator, knobs), problem, 1.0, ts=[1.0], dt=0.01)
        return run.theta[0] @ jnp.array([1.0, 0.7]), run

    compiled = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)))

    def at(**changes):
        """The point itself, and the same estimator with no excitation."""
        point = start | changes
        return compiled(jax.tree.map(lambda *x: jnp.array(x, float), point, point | {"size": 0.0}))

    (_, run), gradient = at()
    assert run.ok.all()
    assert not run.identified[1].any()
    np.testing.assert_array_equal(run.theta[1], 0)
    np.testing.assert_array_equal(run.stderr[1], np.inf)
    for path, value in start.items():
        expected = central_difference(lambda x, path=path: at(**{path: x})[0][0][0], float(value))
        assert gradient[path][0] == pytest.approx(expected, rel=1e-5, abs=1e-7), path
        assert np.isfinite(gradient[path][1]), path


@pytest.mark.slow(but=["robust"])
def test_fit_agrees_with_simulate_and_float32_with_float64(name):
    estimator, problem = rj.preset(name), rj.Problem(regressor(1.0), THETA)
    psi = np.asarray(problem.regressor((np.arange(round(T1 / DT)) + 0.5) * DT))
    options = {"ts": [T1 / 2, T1], "dt": DT}
    run = rj.simulate(estimator, problem, T1, **options)
    assert np.abs(run.theta[-1]).min() > 0.1
    fitted = rj.fit(estimator, psi, psi @ THETA, dt=DT)
    # A held sample is a first-order picture of the signal.
    np.testing.assert_allclose(fitted.theta[np.array([749, -1])], run.theta, atol=10 * DT)

    single = rj.simulate(estimator, problem, T1, dtype=np.float32, **options).theta
    held = rj.fit(estimator, psi.astype(np.float32), (psi @ THETA).astype(np.float32), dt=DT).theta
    assert single.dtype == held.dtype == np.float32
    np.testing.assert_allclose(single, run.theta, atol=1e-3)
    np.testing.assert_allclose(held[-1], fitted.theta[-1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 5, 20])
def test_fit_converges_for_any_number_of_parameters(name, q):
    if name in ("tracking", "adaptive"):  # they take four times as long to compile
        q = min(q, 10)
    random = np.random.default_rng(q)
    psi, theta = random.normal(size=(1000, q)), random.normal(size=q)
    fitted = rj.fit(rj.preset(name), psi, psi @ theta)
    np.testing.assert_allclose(fitted.theta[-1], theta, atol=1e-6)
    assert fitted.identified[-1].all()


@pytest.mark.slow(but=["robust"])
def test_fit_under_jit_vmap_and_grad_is_stable_at_any_size_and_step(name):
    psi = np.random.default_rng(0).normal(size=(60, 2))
    noise = 1e-3 * np.random.default_rng(1).normal(size=60)

    def outcome(size, dt):
        fitted = rj.fit(
            rj.preset(name), size * psi, size * psi @ THETA + size**2 / (1 + size) * noise, dt=dt
        )
        return fitted.theta[-1].sum(), fitted

    compiled = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)))
    sizes, steps = np.array([1.0, 0.0, 1e4, 1.0, 1e-4]), np.array([0.02, 1.0, 1.0, 1e4, 1e-4])
    (_, fitted), gradient = compiled(sizes, steps)
    assert fitted.ok.all()
    assert not fitted.identified[1].any()
    assert np.abs(fitted.theta[:, -1]).max() < 10
    expected = central_difference(lambda size: compiled(size, steps)[0][0][0], sizes)
    assert gradient[0] == pytest.approx(expected, rel=1e-4, abs=1e-8)

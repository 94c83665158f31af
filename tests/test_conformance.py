"""What every preset must do, and a law that is written outside the package."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.core.knobs import find_knobs, with_knobs
from tests.outside import with_outside_law
from tests.support import PLAIN_PRESETS, central_difference

NAMES = [*PLAIN_PRESETS, "outside"]
everyone = pytest.mark.parametrize("name", NAMES)

THETA = np.array([2.0, -3.0])
T1, DT = 3.0, 0.002
SLOW_TO_COMPILE = ("tracking", "adaptive")  # they take four times as long
X = np.random.default_rng(0).normal(size=(200, 2))
NOISE = np.random.default_rng(1).normal(size=200)


# In `simulate`, these are differentiated with one parameter. With two, `paper` covers the DREM of
# the first two, and the test of `fit` covers the gradients of the rest.
SCALAR = ("gradient", "outside", "ls-drem", *SLOW_TO_COMPILE)


def named(name, **settings):
    return with_outside_law() if name == "outside" else rj.preset(name, **settings)


def regressor(size, q=2):
    return signals.Sinusoid(size, frequency=[2.0, 5.0][:q], phase=[1.0, 0.3][:q])


@pytest.mark.slow
@everyone
def test_simulate_under_jit_vmap_and_grad(name):
    estimator = named(name, **({"forgetting": 0.9} if name == "rls" else {}))
    start = {found.path: found.value for found in find_knobs(estimator)} | {"size": 1.0}
    # The check compiles a second loop, which takes no gradient and is alike for every estimator.
    options = {"ts": [1.0], "dt": 0.01, "check_step": name in ("paper", "robust", "outside")}
    q = 1 if name in SCALAR else 2

    def outcome(values):
        knobs = {path: value for path, value in values.items() if path != "size"}
        noise = signals.Sinusoid(0.01 * values["size"], 40.0) + 1e-4
        problem = rj.Problem(regressor(values["size"], q), THETA[:q], noise)
        run = rj.simulate(with_knobs(estimator, knobs), problem, 1.0, **options)
        return run.theta[0] @ jnp.array([1.0, 0.7][:q]), run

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
@everyone
def test_fit_agrees_with_simulate_and_float32_with_float64(name):
    estimator, problem = named(name), rj.Problem(regressor(1.0), THETA)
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
@pytest.mark.parametrize(
    ("q", "name"),
    [(q, name) for name in NAMES for q in (1, 10 if name in SLOW_TO_COMPILE else 20)]
    + [(5, "paper")],  # the fewest that DREM mixes by elimination, as it does 20
)
def test_fit_converges_for_any_number_of_parameters(name, q):
    random = np.random.default_rng(q)
    psi, theta = random.normal(size=(1000, q)), random.normal(size=q)
    fitted = rj.fit(named(name), psi, psi @ theta)
    np.testing.assert_allclose(fitted.theta[-1], theta, atol=1e-6)
    assert fitted.identified[-1].all()


@functools.cache
def fits_with_gradients(name):
    """`weights @ θ̂`, the fit, and the gradients by ψ and w. Five runs of 200 rows compile once."""

    def outcome(psi, w, dt, weights):
        fitted = rj.fit(named(name), psi, w, dt=dt)
        return fitted.theta[-1] @ weights, fitted

    return jax.jit(jax.vmap(jax.value_and_grad(outcome, (0, 1), has_aux=True)))


@pytest.mark.slow(but=["robust"])
@everyone
def test_fit_under_jit_vmap_and_grad_is_stable_at_any_size_and_step(name):
    sizes, steps = np.array([1.0, 0.0, 1e4, 1.0, 1e-4]), np.array([0.02, 1.0, 1.0, 1e4, 1e-4])

    def at(sizes):
        psi = np.multiply.outer(sizes, X)
        w = psi @ THETA + np.outer(sizes**2 / (1 + sizes), 1e-3 * NOISE)
        return fits_with_gradients(name)(psi, w, steps, np.ones((5, 2)))

    (_, fitted), (by_psi, by_w) = at(sizes)
    assert fitted.ok.all()
    assert not fitted.identified[1].any()
    assert np.abs(fitted.theta[:, [59, -1]]).max() < 10
    by_size = np.vdot(by_psi[0], X) + np.vdot(by_w[0], X @ THETA + 0.75e-3 * NOISE)
    expected = central_difference(lambda sizes: at(sizes)[0][0][0], sizes)
    assert by_size == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["robust", "tracking", "adaptive"])
def test_gaps_have_no_gradient_and_spoil_no_other(name):
    noisy = X @ THETA + 0.01 * NOISE
    psi, w = np.tile(X, (5, 1, 1)), np.tile(noisy, (5, 1))
    w[0, 50] = psi[0, 70, 1] = w[1, 120:] = np.nan
    first = np.tile([1.0, 0.0], (5, 1))
    (values, _), (by_psi, by_w) = fits_with_gradients(name)(psi, w, np.ones(5), first)
    assert values[1] == pytest.approx(np.linalg.lstsq(X[:120], noisy[:120])[0][0], rel=1e-12)
    assert np.isfinite(by_psi).all()
    expected = np.append(np.linalg.pinv(X[:120])[0], np.zeros(80))
    np.testing.assert_allclose(by_w[1], expected, atol=1e-12)

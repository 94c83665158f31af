"""`lower` and `upper`, against SciPy's bounded least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import regen_jax as rj
from regen_jax import signals
from tests.support import PLAIN_PRESETS, central_difference, second_order, second_order_model

UNITS = np.array([1.0, 1e3, 1e-2, 30.0])
THETA = np.array([2.0, -3.0, 1.0, 0.5])
OPEN = np.full(4, np.inf)


def record(seed, noise=0.1):
    """Strongly correlated columns, in mixed units."""
    random = np.random.default_rng(seed)
    psi = random.normal(size=(300, 1)) + 0.3 * random.normal(size=(300, 4))
    return psi * UNITS, psi @ THETA + noise * random.uniform(-1.7, 1.7, 300)


def bounded(psi, w, lower, upper):
    """SciPy's solution, in units in which it is accurate."""
    limits = lower * UNITS, np.maximum(upper * UNITS, np.nextafter(lower * UNITS, np.inf))
    return lsq_linear(psi / UNITS, w, limits, "bvls", tol=1e-14).x / UNITS


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", ["robust", "rls", "tracking"])
@given(seed=st.integers(0, 10_000))
def test_any_limits_give_bounded_least_squares(name, seed):
    psi, w = record(seed)
    random = np.random.default_rng(seed)
    ends = np.sort(THETA + random.normal(size=(2, 4)), axis=0) / UNITS
    lower, upper = np.where(random.uniform(size=(2, 4)) < 0.3, [-OPEN, OPEN], ends)
    theta = rj.fit(rj.preset(name, lower=lower, upper=upper), psi, w).theta
    for rows in (30, 300):
        expected = bounded(psi[:rows], w[:rows], lower, upper)
        np.testing.assert_allclose(theta[rows - 1], expected, rtol=1e-8)
    assert np.all((lower <= theta) & (theta <= upper))


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 2])
def test_the_closed_forms_for_few_parameters_equal_the_search(q):
    """Columns of zeros add nothing to a problem, but send it to the search."""

    @jax.jit
    def both(psi, w, lower, upper):
        def last(psi, lower, upper):
            wider = [(0, 0), (0, psi.shape[1] - q)]
            limits = jax.numpy.pad(jax.numpy.stack([lower, upper]), wider, constant_values=1.0)
            limits = limits.at[0, q:].set(-1.0)
            fitted = rj.fit(rj.preset("rls", lower=limits[0], upper=limits[1]), psi, w)
            found = fitted.theta[:, :q], fitted.stderr[:, :q], fitted.converged[:, :q]
            return fitted.theta[-1, :q].sum(), found

        def result(psi):
            slopes, found = jax.grad(last, (0, 1, 2), has_aux=True)(psi, lower, upper)
            return *found, slopes[0][:, :q], slopes[1] + slopes[2]

        return result(psi), result(jax.numpy.pad(psi, [(0, 0), (0, 3 - q)]))

    for seed in range(200):
        random = np.random.default_rng(seed)
        psi = random.normal(size=(12, q)) + random.normal(size=(12, 1)) * random.normal(size=q)
        if seed % 10 == 0:
            psi[:] = psi[:, :1]
        lower, upper = np.sort(2 * random.normal(size=(2, q)), axis=0)
        upper = np.where(random.uniform(size=q) < 0.2, lower, upper)
        w = psi @ random.normal(size=q) + 0.3 * random.normal(size=12)
        for closed, searched in zip(*both(psi, w, lower, upper), strict=True):
            np.testing.assert_allclose(closed, searched, rtol=1e-7, atol=1e-9, err_msg=str(seed))


def pinning_the_first(value):
    return {"lower": np.append(value, -OPEN[1:]), "upper": np.append(value, OPEN[1:])}


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", ["robust", "rls", "tracking"])
def test_a_pinned_fit_is_least_squares_on_the_other_columns(name):
    psi, w = record(0)
    fitted = rj.fit(rj.preset(name, **pinning_the_first(2.1)), psi, w)
    rest = psi[:, 1:] / UNITS[1:]
    expected, (misfit,), *_ = np.linalg.lstsq(rest, w - 2.1 * psi[:, 0])
    stderr = np.sqrt(np.diag(np.linalg.inv(rest.T @ rest)) * misfit / (300 - 3))
    np.testing.assert_allclose(fitted.theta[-1] * UNITS, [2.1, *expected], rtol=1e-9)
    np.testing.assert_allclose(fitted.stderr[-1] * UNITS, [0, *stderr], rtol=1e-9)
    assert fitted.identified[-1].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN_PRESETS)
def test_every_preset_refits_the_others(name):
    psi = np.random.default_rng(0).normal(size=(2000, 2)) @ [[1.0, 0.8], [0.0, 0.6]]
    w = psi @ [2.0, -3.0]
    expected = np.linalg.lstsq(psi[:, 1:], w - 1.5 * psi[:, 0])[0][0]
    remembering = {"kalman": {"drift": 0.0}, "rls-directional": {"forgetting": 1.0}}.get(name, {})
    theta = rj.fit(rj.preset(name, upper=[1.5, np.inf], **remembering), psi, w).theta[-1]
    np.testing.assert_allclose(theta, [1.5, expected], rtol=1e-6)


def test_pinning_one_of_two_equal_columns_identifies_the_other():
    psi, w = record(1)
    psi, w = psi[:, [0, 0]], w - psi[:, 1:] @ (THETA / UNITS)[1:]
    fitted = rj.fit(rj.preset(lower=[0.5, -np.inf], upper=[0.5, np.inf]), psi, w)
    assert fitted.identified[-1].all()
    assert fitted.theta[-1, 1] == pytest.approx(np.linalg.lstsq(psi[:, :1], w)[0][0] - 0.5)


def test_a_limit_that_the_data_contradict_is_not_identified():
    psi, w = record(2)
    free = rj.fit(rj.preset(), psi, w)
    for errors, identified in [(1, True), (20, False)]:
        limit = free.theta[-1, 0] - errors * free.stderr[-1, 0]
        fitted = rj.fit(rj.preset(lower=-OPEN, upper=np.append(limit, OPEN[1:])), psi, w)
        assert fitted.theta[-1, 0] == limit
        assert fitted.identified[-1, 0] == identified


@pytest.mark.slow
def test_the_gradient_passes_through_a_limit():
    psi, w = record(3)

    @jax.jit
    @jax.value_and_grad
    def second(limit):
        upper = jax.numpy.append(limit, OPEN[1:])
        return rj.fit(rj.preset(upper=upper), psi, w).theta[-1, 1]

    expected = central_difference(lambda limit: second(limit)[0], 1.5)
    assert second(1.5)[1] == pytest.approx(expected, rel=1e-6)
    assert second(2.5)[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dt"), [("robust", 0.01), ("robust", None), ("paper", 0.01), ("adaptive", 0.01)]
)
def test_in_continuous_time(name, dt):
    problem = rj.Problem([1.0, signals.Sinusoid(1.0, 0.5) + 0.5], [2.0, -3.0])
    run = rj.simulate(rj.preset(name, upper=[1.5, np.inf]), problem, 30.0, dt=dt)
    psi = np.asarray(problem.regressor(np.arange(0.005, 30, 0.01)))
    expected = np.linalg.lstsq(psi[:, 1:], psi @ [2.0, -3.0] - 1.5)[0][0]
    np.testing.assert_allclose(run.theta[-1], [1.5, expected], rtol=1e-3)


@pytest.mark.slow
def test_a_known_parameter_sharpens_the_others_of_a_plant():
    pinned = {"lower": [-np.inf, -np.inf, 50.0], "upper": [np.inf, np.inf, 50.0]}
    plant = second_order(jax.random.key(0), std=0.02)
    free, known = (
        rj.simulate(rj.preset(model=second_order_model(), **limits), plant, 5.0, dt=0.01)
        for limits in ({}, pinned)
    )
    np.testing.assert_allclose(known.theta[-1], [2, 25, 50], rtol=0.02)
    assert known.stderr[-1, 1] < 0.5 * free.stderr[-1, 1]

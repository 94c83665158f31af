"""The running sums, on regressors that look alike until a good part of the run has passed."""

import dataclasses
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.information import Centred, Gram

T1 = 4.0


def waves(q, seed):
    """Their Gram matrix is singular to rounding at first, and has a condition below 10 at T1."""
    phase, theta = np.random.default_rng(seed).uniform(1, 2, (2, q))
    return rj.Problem(signals.Sinusoid(1.0, np.pi / T1 * np.arange(q), phase), theta)


def samples(problem, ts):
    return np.asarray(jax.vmap(problem.regressor.at)(ts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"), [("robust", "float64", 1e-13), ("rls", "float32", 1e-3)]
)
def test_a_start_that_is_singular_to_rounding_leaves_no_trace(name, dtype, tolerance):
    for seed in range(4):
        run = rj.simulate(rj.preset(name), waves(12, seed), t1=T1, dt=0.002, dtype=dtype)
        assert run.ok and run.identified[-1].all()
        np.testing.assert_allclose(run.error[-1], 0, atol=tolerance)


@pytest.mark.slow
def test_nor_does_it_spoil_the_standard_errors():
    for seed in range(4):
        problem = dataclasses.replace(
            waves(12, seed), noise=signals.GaussianNoise(seed, 1e-5, 0.002)
        )
        run = rj.simulate(rj.preset(), problem, t1=T1, dt=0.002)
        np.testing.assert_allclose(run.stderr[-1], run.bound, rtol=0.1)


def test_columns_that_stay_alike_keep_their_digits():
    """The condition is 1e9, so sums that were not centred would give an error of 1e-7."""
    psi = signals.Sinusoid(np.array([0.0, 1e-4]), 1.0, 0.0) + np.ones(2)
    run = rj.simulate(rj.preset(), rj.Problem(psi, np.array([2.0, -3.0])), t1=100.0, dt=0.01)
    np.testing.assert_allclose(run.error[-1], 0, atol=1e-9)


def test_the_centre_does_not_follow_rounding_along_a_direction_never_seen():
    gram = Gram(np.ones((2, 2)), np.array([1e-16, -1e-16]), np.zeros(()), np.ones(()))
    np.testing.assert_array_equal(Centred(gram, np.zeros(2)).recentred().centre, 0)


@pytest.mark.slow
def test_a_singular_start_leaves_no_trace_on_samples():
    for seed in range(4):
        problem = waves(12, seed)
        psi = samples(problem, np.arange(0, T1, 0.002))
        found = rj.fit(rj.preset("rls-directional"), psi, psi @ problem.theta, dt=0.002)
        np.testing.assert_allclose(found.theta[-1], problem.theta, rtol=1e-9)


def test_no_direction_is_kept_that_rounding_could_have_made():
    def amplification(psi):
        gram = Gram.of(rj.Rows(psi, psi[:, 0]))
        scale = jnp.sqrt(jnp.diagonal(gram.matrix))
        return jnp.abs(scale[:, None] * gram.factored().inverse() * scale).max()

    problem = waves(12, 0)
    records = np.stack(
        [samples(problem, np.linspace(0, t, 50)) for t in np.geomspace(0.01, 2, 200)]
    )
    assert jax.jit(jax.vmap(amplification))(records).max() * np.finfo(float).eps < 0.01


def test_units_far_apart_do_not_hide_a_column_in_single_precision():
    psi = (np.random.default_rng(0).normal(1, 1, (50, 2)) * [1e-11, 1e11]).astype(np.float32)
    theta = np.float32([2e11, -3e-11])
    pivots = Gram.of(rj.Rows(psi, psi @ theta)).factored().pivots
    assert pivots[1].energy.dtype == np.float32
    assert pivots[1].energy == pytest.approx(np.linalg.qr(np.float64(psi))[1][1, 1] ** 2, rel=1e-4)


def directional_in_many_digits(psi, w, kept):
    """The estimates of directional forgetting after the first q, worked to 200 digits."""
    with localcontext(prec=200):
        rows = np.vectorize(Decimal)(np.column_stack([psi, w]).astype(float))
        sums, path = np.outer(rows[0, :-1], rows[0]), []
        for row in rows[1:]:
            along = row[:-1] @ sums
            forgotten = np.outer(along[:-1], along) * (1 - Decimal(kept)) / (along[:-1] @ row[:-1])
            sums = sums - forgotten + np.outer(row[:-1], row)
            path.append(sums.copy())
        q, path = psi.shape[1], np.array(path[psi.shape[1] - 1 :])
        for i in range(q):  # Gauss and Jordan's elimination, as NumPy's would round
            pivot_row = path[:, i] / path[:, i, i, None]
            path -= path[:, :, i, None] * pivot_row[:, None]
            path[:, i] = pivot_row
    return path[:, :, -1].astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "dtype", "early"), [(2, "float32", 0.1), (4, "float64", 1e-3)])
def test_directional_forgetting_survives_a_step_that_forgets_everything(q, dtype, early):
    """The first rows leave R a condition of 1/√ε or more, so the early estimates are coarser."""
    theta, hour = np.arange(2.0, 2 + q), 3600.0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        psi = rng.normal(size=(600, q)).astype(dtype)
        w = (psi @ theta + 1e-3 * rng.normal(size=600)).astype(dtype)
        found = rj.fit(rj.preset("rls-directional"), psi, w, dt=hour)
        floored = directional_in_many_digits(psi, w, float(np.finfo(dtype).eps) ** 0.5)
        assert np.abs(found.theta[q:] - floored)[found.identified[q:]].max() < early
        exact = directional_in_many_digits(psi, w, 0.98**hour)[-1]
        np.testing.assert_allclose(found.theta[-1], exact, atol=1e-5)


def test_directional_forgetting_shrinks_negative_rounding_too():
    gram = Gram(np.diag([1.0, -1e-9]), np.zeros(2), np.zeros(()), np.ones(()), sampled=True)
    faint = rj.Rows(np.array([[0.0, 1e-20]]), np.zeros(1))
    law = rj.laws.DirectionalForgetting(forgetting=0.5)
    after = law.step(0.0, 1.0, Centred(gram, np.zeros(2)), faint)
    np.testing.assert_allclose(after.gram.matrix, np.diag([1.0, -0.5e-9]))

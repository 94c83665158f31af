"""`robust` against the least-squares bound, and `rls` against exact arithmetic."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
from jax.random import uniform

import regen_jax as rj
from regen_jax import signals


@functools.cache
def bursts(q):
    def family(key, std):
        keys = jax.random.split(key, 6)
        size, start = 10 ** uniform(keys[0], (q,), minval=-6, maxval=6), uniform(keys[1], maxval=3)
        speeds, phases = uniform(keys[2], (q,), minval=1, maxval=20), 7 * uniform(keys[3], (q,))
        psi = signals.Sinusoid(size, speeds, phases) * signals.Window(start, start + 2)
        theta = uniform(keys[4], (q,), minval=1, maxval=2) / size
        return rj.Problem(psi, theta, signals.GaussianNoise(keys[5], std, 0.02))

    return family


def study_of(q, std, runs, solver=None):
    """The noise is a design and the chunks are equal, so that studies of one q share a program."""
    options = {"key": 0, "t1": 6.0, "dt": 0.02, "chunk": 500, "solver": solver}
    return rj.monte_carlo(rj.preset(), bursts(q), design=std, runs=runs, **options)


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 3])
def test_robust_is_exact_without_noise_whatever_the_units(q):
    study = study_of(q, 0.0, 500)
    assert np.abs(study.error / study.theta).max() < 1e-6


@pytest.mark.slow(but=["2-sampled"])
@pytest.mark.parametrize(("q", "solver"), [(1, None), (3, None), (2, "sampled")])
def test_robust_meets_the_bound_and_its_intervals_cover(q, solver):
    study = study_of(q, 0.1, 4000, solver)
    np.testing.assert_allclose(np.sqrt(np.mean((study.error / study.bounds) ** 2, 0)), 1, atol=0.05)
    coverage = np.mean(np.abs(study.error) < 1.96 * study.stderr, axis=0)
    np.testing.assert_allclose(coverage, 0.95, atol=0.02)


@pytest.mark.parametrize("name", ["rls", "robust"])
def test_nine_digits_where_the_normal_equations_keep_none(name):
    x = np.linspace(1000.0, 1100.0, 40)
    psi = np.vander(x, 4)
    w = np.sin(x / 20) + x / 50
    # Gauss–Jordan on the normal equations, in rational arithmetic.
    rows = np.array([[Fraction(value) for value in row] for row in np.column_stack([psi, w])])
    exact = (rows.T @ rows)[:4]
    for i in range(4):
        pivot = exact[i] / exact[i, i]
        exact = exact - np.outer(exact[:, i], pivot)
        exact[i] = pivot
    assert np.linalg.cond(psi) > 1e13
    np.testing.assert_allclose(
        rj.fit(rj.preset(name), psi, w).theta[-1], exact[:, 4].astype(float), 1e-9
    )

"""The parts of the compensation, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import regen_jax as rj
from regen_jax.compensation.noise import NoiseStatistics
from regen_jax.compensation.solution import compensated
from regen_jax.compensation.sums import Lagged
from regen_jax.compensation.transfer import partial_fractions
from regen_jax.information import Triangle


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_partial_fractions_give_the_cross_spectra(n):
    s, powers = 0.7j, np.arange(n + 1)
    filters, half = s**powers / (1 + s) ** n, partial_fractions(n) @ (1 + s) ** -powers
    np.testing.assert_allclose(half + half.T.conj(), np.outer(filters, filters.conj()), atol=1e-13)


@jax.jit
def solution(columns, noise):
    rows = rj.Rows.split(columns)
    found = compensated(Triangle.empty(rows).added(rows), noise)
    return found.factor.solution().theta, found.noise


@given(st.integers(0, 2**32 - 1))
def test_the_solution_is_the_least_generalised_eigenvector(seed):
    random = np.random.default_rng(seed)
    units, mix = 10 ** random.uniform(-6, 6, 4), random.normal(size=(4, 4))
    psi = random.normal(size=(200, 3))
    columns = (
        np.column_stack([psi, psi @ [1.0, -2.0, 0.5]]) + 0.1 * random.normal(size=(200, 4)) @ mix
    )
    values, vectors = linalg.eigh(mix.T @ mix, columns.T @ columns)
    theta, noise = solution(columns * units, mix.T @ mix * units * units[:, None])
    np.testing.assert_allclose(
        theta * units[:3] / units[3], -vectors[:3, -1] / vectors[3, -1], 1e-8
    )
    assert noise == pytest.approx(1 / values[-1], rel=1e-8)


def test_the_lagged_sums_give_the_variance_of_a_weighted_sum_of_filtered_noise():
    weights, step, polynomial = np.random.default_rng(0).normal(size=50), 0.2, np.array([3, -1, 2])

    def take(own, weight):
        return own.added(weight[None, None], step, 1.0), None

    sums = jax.lax.scan(take, Lagged.empty(jnp.zeros((1, 1)), 2), jnp.asarray(weights))[0]
    coefficients = 2 * np.einsum("j,k,jkb", polynomial, polynomial, partial_fractions(2))
    # Run backwards, the filter gives the weight of each value of the noise, earlier ones too.
    backwards = np.append(weights[::-1], np.zeros(400))
    each = signal.lfilter(*signal.bilinear(polynomial[::-1], [1, 2, 1], 1 / step), backwards)
    assert coefficients @ sums.products.ravel() == pytest.approx(each @ each, rel=1e-10)


@pytest.mark.slow
def test_the_noise_in_the_columns_is_that_of_the_filters_own_steps_on_an_uneven_clock():
    model = rj.Equation("y'' + a*y' + b*y = 0", ["a", "b"], 3.0, from_rest=True)
    ts, zero = np.cumsum(np.random.default_rng(0).uniform(0.04, 0.06, 40)), jnp.zeros(1)
    sampler = model.sampler(zero)

    def take(carried, row):
        (own, noise), (t, sample) = carried, row
        move = model.move(t, 0.05, own, sample[None])
        own = sampler.step(move, own)
        later = noise.after_move(sampler, move, own.filters)
        noise = jax.tree.map(lambda a, b: jnp.where(move.first, a, b), noise, later)
        return (own, noise), sampler.filters.columns_at(own.filters, sample[None])

    def run(samples):
        start = (
            model.init_sampled(zero),
            NoiseStatistics.empty(sampler, zero, True),
        )
        (_, noise), columns = jax.lax.scan(take, start, (ts, samples))
        return noise.model(sampler).gram(), columns[1:]

    grams, impulses = jax.jit(jax.vmap(run))(np.eye(40))
    np.testing.assert_allclose(grams[0], np.einsum("sri,srj", impulses, impulses) / 39, rtol=1e-9)

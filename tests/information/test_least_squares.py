"""Each way of keeping the data, against NumPy's least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regen_jax import Rows
from regen_jax.information import Centred, Gram, Triangle


def by_rotations(rows):
    return Triangle.empty(rows).added(rows).solve()


def by_sums(rows):
    return Gram.of(rows, sampled=True).factored().solve()


def by_centred_sums(rows):
    early, late = (Rows(rows.regressor[part], rows.output[part]) for part in np.s_[:10, 10:])
    return Centred.empty(rows, sampled=True).added(early, 1.0).recentred().added(late, 1.0).solve()


WAYS = pytest.mark.parametrize(
    "solve", [jax.jit(way) for way in (by_rotations, by_sums, by_centred_sums)]
)
SEEDS = st.integers(0, 2**32 - 1)


def drawn(seed):
    random = np.random.default_rng(seed)
    psi = random.normal(size=(30, 3))
    return psi, psi @ [1.0, -2.0, 3.0] + 0.1 * random.normal(size=30)


def textbook(psi, w):
    theta, (misfit,), *_ = np.linalg.lstsq(psi, w)
    variance = misfit / (len(w) - len(theta))
    return theta, np.sqrt(variance * np.diag(np.linalg.inv(psi.T @ psi)))


@WAYS
@given(seed=SEEDS)
def test_the_estimate_and_its_error_in_any_units(solve, seed):
    (psi, w), units = drawn(seed), 10 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    found = solve(Rows(psi * units, w))
    np.testing.assert_allclose(np.array(found[:2]) * units, textbook(psi, w), rtol=1e-9)
    assert found.identified.all()


@WAYS
def test_a_row_of_zeros_is_no_measurement(solve):
    psi, w = drawn(0)
    psi[20:], w[20:] = 0, 0
    np.testing.assert_allclose(solve(Rows(psi, w))[:2], textbook(psi[:20], w[:20]), rtol=1e-9)


@WAYS
def test_proportional_columns_leave_only_the_other_parameter_known(solve):
    psi, w = drawn(1)
    psi[:, 2] = 0.3 * psi[:, 0]
    found, (theta, stderr) = solve(Rows(psi, w)), textbook(psi[:, :2], w)
    assert found.identified.tolist() == [False, True, False]
    np.testing.assert_allclose(found.theta, [0, theta[1], 0], rtol=1e-9)
    np.testing.assert_allclose(found.stderr, [np.inf, stderr[1], np.inf], rtol=1e-9)


@WAYS
def test_as_many_rows_as_parameters_give_a_value_but_no_error(solve):
    psi, w = drawn(2)
    psi[3:], w[3:] = 0, 0
    found = solve(Rows(psi, w))
    np.testing.assert_allclose(found.theta, np.linalg.solve(psi[:3], w[:3]), rtol=1e-9)
    assert not found.identified.any()


def test_fading_weights_the_earlier_rows():
    @jax.jit
    def solve(early, late):
        return Triangle.empty(early).added(early).faded(0.25).added(late).solve()

    psi, w = drawn(3)
    weights = np.repeat([0.5, 1.0], 15)
    found = solve(Rows(psi[:15], w[:15]), Rows(psi[15:], w[15:]))
    theta, stderr = textbook(weights[:, None] * psi, weights * w)
    np.testing.assert_allclose(found.theta, theta, rtol=1e-12)
    rows = (weights**2).sum()  # a faded row counts for as much as it weighs
    np.testing.assert_allclose(found.stderr, stderr * np.sqrt((30 - 3) / (rows - 3)), rtol=1e-12)


@pytest.mark.parametrize(("sampled", "weight"), [(True, 1.0), (False, 0.01)])
def test_a_sample_counts_once_and_a_signal_for_as_long_as_it_lasts(sampled, weight):
    psi, w = drawn(6)
    gram = Gram.empty(Rows(psi, w), sampled).added(Rows(psi, w), 0.01)
    np.testing.assert_allclose(gram.matrix, weight * psi.T @ psi)
    assert gram.count == pytest.approx(weight * 30)


def test_the_factor_holds_the_gram_matrix():
    @jax.jit
    def read(rows):
        factor = Triangle.empty(rows).added(rows)
        return factor.as_rows(), factor.inverse(), Gram.of(rows).variances()

    psi, w = drawn(4)
    short, inverse, variances = read(Rows(psi, w))
    np.testing.assert_allclose(short.regressor.T @ short.augmented, psi.T @ np.c_[psi, w])
    np.testing.assert_allclose(inverse, np.linalg.inv(psi.T @ psi))
    np.testing.assert_allclose(variances, np.diag(inverse))


def test_centring_keeps_a_misfit_that_plain_sums_lose():
    psi, w = drawn(5)
    w = w + psi @ np.full(3, 1e9)
    psi[:10], w[:10] = 1e-9 * psi[:10], 1e-9 * w[:10]  # a faint start, from which the centre is set
    found = jax.jit(by_centred_sums)(Rows(psi, w))
    np.testing.assert_allclose(found.stderr, textbook(psi, w)[1], rtol=1e-3)

"""A large factor, whose code is a loop, against the same one written out, and against NumPy."""

import dataclasses

import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.core.pytrees import from_arrays, to_arrays
from regen_jax.drivers.sampled.state import initial_state
from regen_jax.drivers.sampled.step import take_row
from regen_jax.information import Centred, Gram, Triangle
from regen_jax.information.pivots import FEWEST_STACKED, Stacked
from regen_jax.kernels.c import arithmetic_sizes

Q = FEWEST_STACKED


def record(q, rows=60):
    random = np.random.default_rng(0)
    psi = random.normal(size=(rows, q)) * np.geomspace(1, 100, q)
    return psi, psi @ np.linspace(-1, 2, q) + 0.1 * random.normal(size=rows)


def written_out(factor):
    return dataclasses.replace(factor, pivots=tuple(factor.pivots))


@pytest.mark.slow
def test_both_forms_give_the_same():
    psi, w = record(Q)
    psi[:, 4] = psi[:, 1] - 2 * psi[:, 2]
    rows, sizes = rj.Rows(psi, w), np.linspace(0.0, 0.01, Q)

    @jax.jit
    def worked(factor):
        factor = factor.added(rows).faded(0.5).shifted(sizes)
        after, swept = factor.widened(sizes).with_row(rows.augmented[0])
        return written_out(after).pivots, swept, factor.solve(), factor.inverse()

    empty = Triangle.empty(rows)
    assert isinstance(empty.pivots, Stacked)
    found, expected = (jax.tree.leaves(worked(x)) for x in (empty, written_out(empty)))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_a_gram_matrix_is_solved_and_recentred():
    psi, w = record(Q)
    psi[:, 4] = psi[:, 1] - 2 * psi[:, 2]
    known = ~np.isin(np.arange(Q), [1, 2, 4])

    @jax.jit
    def solved(rows):
        sums = Centred(Gram.of(rows, sampled=True), np.zeros(Q)).recentred()
        return sums.centre, sums.solve(), sums.factored().solution().theta

    centre, estimate, theta = solved(rj.Rows(psi, w))
    best = np.linalg.lstsq(psi, w)[0]
    np.testing.assert_array_equal(estimate.identified, known)
    np.testing.assert_allclose(estimate.theta[known], best[known], rtol=1e-9)
    np.testing.assert_allclose(
        psi @ np.stack([centre, theta]).T - (psi @ best)[:, None], 0, atol=1e-6
    )


def test_files_have_one_form():
    like = jax.eval_shape(lambda: Triangle.empty(rj.Rows(*record(Q))))
    random = np.random.default_rng(0)
    bank = jax.tree.map(lambda x: random.normal(size=(3, *x.shape)), like)
    bank = dataclasses.replace(bank, pivots=Stacked(bank.energy, np.triu(bank.pivots.slopes, 1)))
    arrays = to_arrays(bank)
    np.testing.assert_array_equal(arrays["pivots.2.slopes"], bank.pivots.slopes[:, 2, 3:])
    jax.tree.map(np.testing.assert_array_equal, from_arrays(bank, arrays, "a file"), bank)


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", ["robust", "kalman", "rls-directional", "ls-drem"])
def test_the_step_is_no_longer_for_more_parameters(name):
    def length(q):
        estimator = rj.preset(name)
        state = jax.eval_shape(lambda: initial_state(estimator, (1, q), float, name == "robust"))
        t = state.clock.latest
        step = jax.make_jaxpr(lambda *given: take_row(estimator, *given))(state, state.row, t, t, t)
        return len(arithmetic_sizes(step.jaxpr))

    assert length(64) == length(Q)


@pytest.mark.slow
def test_a_wide_fit_with_hac_is_least_squares():
    """Its arrays are too large for the stack."""
    psi, w = record(48, 600)
    result = rj.fit(rj.preset("robust"), psi, w, cov_type="HAC")
    theta = np.linalg.lstsq(psi, w)[0]
    white = np.sqrt(np.diag(np.linalg.inv(psi.T @ psi)) * ((w - psi @ theta) ** 2).sum() / 552)
    np.testing.assert_allclose(result.theta[-1], theta, rtol=1e-9)
    np.testing.assert_allclose(result.stderr[-1], white, rtol=0.35)


def test_one_parameter_with_two_outputs_has_no_other_column_to_eliminate():
    psi, w = record(1)
    result = rj.fit(rj.preset("robust"), psi.reshape(-1, 2, 1), w.reshape(-1, 2))
    np.testing.assert_allclose(result.theta[-1], np.linalg.lstsq(psi, w)[0])

"""Inputs on which recursive estimators are known to fail."""

import jax
import numpy as np
import pytest

import regen_jax as rj
from tests.support import PLAIN_PRESETS

X = np.random.default_rng(0).normal(size=(200, 2))
THETA = np.array([2.0, -3.0])
W = X @ THETA
NOISY = W + 0.01 * np.random.default_rng(1).normal(size=200)

DEFAULTS = ["robust", "tracking", "adaptive"]
defaults = pytest.mark.parametrize("name", DEFAULTS)
everyone = pytest.mark.parametrize("name", PLAIN_PRESETS)


def fit(name, *args, **options):
    return rj.fit(rj.preset(name), *args, **options)


def assert_right(name, fitted, rows, tolerance):
    """The defaults must be right. Any other preset may instead say that it is not."""
    claimed = np.asarray(fitted.identified)[rows] & bool(fitted.ok)
    if name in DEFAULTS:
        assert claimed.all()
    assert np.all(np.abs(np.asarray(fitted.theta)[rows] - THETA)[claimed] < tolerance)


def assert_error_of_least_squares(name, found, expected, rtol):
    """`adaptive` allows for a drift that is too slow to be seen yet."""
    if name == "adaptive":
        assert np.all((found > expected * (1 - rtol)) & (found < 2 * expected))
    else:
        np.testing.assert_allclose(found, expected, rtol=rtol)


@pytest.mark.slow
@everyone
def test_silence_and_wind_up(name):
    psi = np.vstack([X, np.zeros((8000, 2)), X])
    fitted = fit(name, psi, psi @ THETA)
    assert np.isfinite(fitted.theta).all()
    assert_right(name, fitted, slice(199, None), 1e-5)

    psi = np.vstack([X, np.tile([1, 0.3], (8200, 1))])
    fitted = fit(name, psi, psi @ THETA + 0.01 * np.random.default_rng(2).normal(size=len(psi)))
    if name == "rls-directional":  # it forgets by design, and its standard error says how much
        assert np.all(np.abs(fitted.theta - THETA)[199:] < 5 * fitted.stderr[199:])
    else:
        assert_right(name, fitted, slice(199, None), 0.01)


@defaults
def test_units_do_not_matter(name):
    plain = fit(name, X, NOISY)
    for rows, columns, dt in [(1e-3, 1, 1), (1e3, 1, 1), (1, np.array([1e-6, 1e6]), 1e-3)]:
        scaled = fit(name, rows * X * columns, rows * NOISY, dt=dt)
        np.testing.assert_allclose(scaled.theta * columns, plain.theta, rtol=1e-9)
        np.testing.assert_array_equal(scaled.identified, plain.identified)


@pytest.mark.slow
@everyone
def test_identical_columns_are_not_identified(name):
    fitted = fit(name, X[:, [0, 0]], -X[:, 0])
    assert not fitted.identified.any()
    assert np.isinf(fitted.stderr).all()


@pytest.mark.slow
@defaults
def test_gaps_count_as_dropped_rows(name):
    psi, w = X.copy(), NOISY.copy()
    w[50] = psi[70, 1] = np.nan
    kept = np.delete(np.arange(200), [50, 70])
    gappy, dropped = fit(name, psi, w), fit(name, X[kept], NOISY[kept])
    assert (gappy.rows_used, gappy.rows_skipped) == (198, 2)
    np.testing.assert_allclose(gappy.theta[kept], dropped.theta, rtol=1e-12)
    np.testing.assert_allclose(gappy.stderr[kept], dropped.stderr, rtol=1e-9)


@pytest.mark.slow
def test_records_padded_with_gaps_are_batched_and_differentiated_without_jit():
    def final(w):
        return fit("robust", X, w).theta[-1, 0]

    lengths = [120, 200]
    padded = np.where(np.arange(200) < np.c_[lengths], NOISY, np.nan)
    values, gradients = jax.vmap(jax.value_and_grad(final))(padded)
    for value, gradient, rows in zip(values, gradients, lengths, strict=True):
        expected = np.pad(np.linalg.pinv(X[:rows])[0], (0, 200 - rows))
        assert value == pytest.approx(expected @ NOISY, rel=1e-12)
        np.testing.assert_allclose(gradient, expected, atol=1e-12)


@defaults
def test_several_outputs_with_one_missing_in_turn(name):
    random = np.random.default_rng(3)
    psi = random.normal(size=(200, 3, 2))
    w = psi @ THETA + 0.1 * random.normal(size=(200, 3))
    gappy = np.where(np.arange(200)[:, None] % 3 == np.arange(3), np.nan, w)
    for output in (w, gappy):
        used = np.isfinite(output)
        expected, (misfit,), *_ = np.linalg.lstsq(psi[used], output[used])
        variances = np.diag(np.linalg.inv(psi[used].T @ psi[used])) * misfit / (used.sum() - 2)
        fitted = fit(name, psi, output)
        np.testing.assert_allclose(fitted.theta[-1], expected, rtol=1e-12)
        assert_error_of_least_squares(name, fitted.stderr[-1], np.sqrt(variances), rtol=1e-10)
        assert fitted.rows_skipped == 0


def uneven_times():
    steps = np.random.default_rng(4).uniform(0.01, 0.2, 200)
    steps[80], steps[120] = 5.0, 0.0
    return 1.7e9 + np.cumsum(steps)


@defaults
def test_uneven_time(name):
    ts = uneven_times()
    assert_right(name, fit(name, X, W, ts=ts), -1, 1e-12)
    ts[150] = ts[148]
    with pytest.raises(rj.InputError, match="backwards at row 150"):
        fit(name, X, W, ts=ts)


def test_rates_are_per_second():
    ts = uneven_times()
    weights = np.sqrt(0.8 ** (ts[-1] - ts))
    expected = np.linalg.lstsq(X * weights[:, None], NOISY * weights)[0]
    found = rj.fit(rj.preset("rls", forgetting=0.8), X, NOISY, ts=ts).theta[-1]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", [*DEFAULTS, "paper"])
def test_resuming_changes_nothing(name, tmp_path):
    ts, estimator = uneven_times(), rj.preset(name)
    whole = fit(name, X, NOISY, ts=ts)

    def part(start, stop, state=None):
        taken = slice(start, stop)
        return fit(name, X[taken], NOISY[taken], ts=ts[taken], state=state)

    rj.save_state(tmp_path / "state.npz", part(0, 100).state)
    later = part(100, 200, rj.load_state(tmp_path / "state.npz", estimator))
    np.testing.assert_allclose(later.theta, whole.theta[100:], rtol=1e-12)

    online, state = rj.Online(estimator, 2), None
    for row in range(200):
        single = part(row, row + 1, state)
        state, update = single.state, online.update(X[row], NOISY[row], ts[row])
    for theta, stderr in [(single.theta[0], single.stderr[0]), update[:2]]:
        np.testing.assert_allclose(theta, whole.theta[-1], rtol=1e-12)
        np.testing.assert_allclose(stderr, whole.stderr[-1], rtol=1e-8)

    with pytest.raises(rj.InputError, match="another estimator"):
        fit("rls", X, W, state=state)
    with pytest.raises(rj.InputError, match="another estimator"):
        rj.load_state(tmp_path / "state.npz", rj.preset("rls"))
    with pytest.raises(rj.InputError, match="for 2 parameters"):
        fit(name, X[:, :1], W, state=state)


@pytest.mark.slow
@defaults
def test_a_record_in_chunks_keeps_a_state_of_constant_size(name):
    random, state, sizes = np.random.default_rng(5), None, set()
    for _ in range(100):
        psi = random.normal(size=(200, 2))
        w = psi @ THETA + 0.1 * random.normal(size=200)
        fitted = fit(name, psi, w, state=state)
        state = fitted.state
        sizes.add(sum(leaf.nbytes for leaf in jax.tree.leaves(state)))
    assert len(sizes) == 1
    assert_error_of_least_squares(name, fitted.stderr[-1], 0.1 / np.sqrt(20_000), rtol=0.05)


@pytest.mark.slow
def test_tracking_needs_no_forgetting_factor():
    for seed in range(20):
        random = np.random.default_rng(seed)
        psi, noise = random.normal(size=(1000, 2)), 0.1 * random.normal(size=1000)
        theta = np.where(np.arange(1000)[:, None] < 500, THETA, 1.0)
        jumping = fit("tracking", psi, (psi * theta).sum(axis=1) + noise)
        (restarts,) = np.nonzero(jumping.restarted)
        assert len(restarts) == 1
        assert 500 <= restarts[0] < 510
        np.testing.assert_allclose(jumping.theta[-1], 1.0, atol=0.025)
        assert not fit("tracking", psi, psi @ THETA + noise).restarted.any()

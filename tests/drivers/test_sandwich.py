"""`cov_type="HAC"`, against the scatter of many runs and against the exact covariance."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import regen_jax as rj
from tests.support import optimised

pytestmark = pytest.mark.slow

RUNS, ROWS = 200, 600
UNITS = np.array([1.0, 1e3, 1e-2, 30.0])
THETA = np.array([2.0, -3.0, 1.0, 0.5]) / UNITS
T = 0.03 * np.arange(ROWS)
PSI = UNITS * np.column_stack([T**0, np.exp(-T), np.exp(-T / 3) * np.sin(3 * T), 1 + np.cos(5 * T)])


def noise(pole, shape=(RUNS, ROWS)):
    shocks = np.random.default_rng(0).normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - pole**2)
    return 0.1 * signal.lfilter([1.0], [1.0, -pole], shocks)


def exact_stderr(psi, pole):
    weights = np.linalg.pinv(psi / np.abs(psi).max(axis=0)) / np.abs(psi).max(axis=0)[:, None]
    return 0.1 * np.sqrt(
        np.diag(weights @ linalg.toeplitz(pole ** np.arange(len(psi))) @ weights.T)
    )


def last_of_each(estimator, psi, outputs):
    def last(w):
        fitted = rj.fit(estimator, psi, w, cov_type="HAC")
        return fitted.theta[-1], fitted.stderr[-1]

    return jax.vmap(last)(outputs)


many_fits = optimised(last_of_each)

NOISES = {
    "white": lambda: noise(0.0),
    "slow": lambda: noise(0.97),
    "white and slow": lambda: noise(0.0)[::-1] + 0.5 * noise(0.95),
    "moving average": lambda: signal.lfilter(np.ones(8), [8.0], noise(0.0)),
    "uneven": lambda: noise(0.0) * (0.2 + 3 * np.exp(-T)),
    "loud while excited": lambda: noise(0.85) * np.where(T < 3, 3, 1),
    "with gaps": lambda: np.where(noise(0.0)[::-1] > 0.08, np.nan, noise(0.9)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_intervals_hold_the_truth_and_are_not_needlessly_wide(kind):
    theta, stderr = many_fits(rj.preset(), PSI, PSI @ THETA + NOISES[kind]())
    assert (np.abs(theta - THETA) < 1.96 * stderr).mean(axis=0).min() >= 0.85
    assert (np.median(stderr, axis=0) / theta.std(axis=0)).max() < 1.4


@pytest.mark.parametrize("offset", [1e5, 1e9])
def test_nearly_dependent_columns_err_on_the_wide_side(offset):
    psi = PSI + np.array([0, 1e3 * offset, 0, 0])
    _, stderr = many_fits(rj.preset(), psi, psi @ THETA + noise(0.9))
    assert (np.median(stderr, axis=0) > 0.8 * exact_stderr(psi, 0.9)).all()


def test_a_column_that_is_one_row_has_the_error_of_that_row():
    psi = np.column_stack([PSI[:, :3], np.arange(ROWS) == 500])
    _, stderr = many_fits(rj.preset(), psi, psi @ THETA + noise(0.0))
    np.testing.assert_allclose(np.median(stderr, axis=0), exact_stderr(psi, 0.0), rtol=0.15)


def test_two_outputs_with_the_same_noise_count_as_one_even_in_float32():
    psi = 1e10 * PSI[:, [0, 3]]
    outputs = psi @ THETA[[0, 3]] + 1e10 * noise(0.9)[:40]
    twice = np.stack([psi, psi], axis=1), np.stack([outputs, outputs], axis=2)
    _, stderr = jax.jit(last_of_each)(rj.preset("rls"), *(x.astype(np.float32) for x in twice))
    assert stderr.dtype == np.float32
    np.testing.assert_allclose(np.median(stderr, axis=0), 1e10 * exact_stderr(psi, 0.9), rtol=0.25)


def test_a_held_parameter_is_left_out():
    psi = np.column_stack([T**0, 1 + np.sin(50 * T)])
    w = psi @ [1.0, 2.0] + noise(0.9)[0]
    pinned = rj.preset("rls", lower=[1.0, -np.inf], upper=[1.0, np.inf])
    plain, allowed = (
        jax.jit(lambda w, kind=kind: rj.fit(pinned, psi, w, cov_type=kind).stderr[-1])(w)
        for kind in ("nonrobust", "HAC")
    )
    assert allowed[0] == plain[0]
    ratio = exact_stderr(psi[:, 1:], 0.9) / exact_stderr(psi[:, 1:], 0.0)
    np.testing.assert_allclose(allowed[1] / plain[1], ratio, rtol=0.3)


def test_at_once_in_parts_through_a_file_and_online_are_the_same(tmp_path):
    estimator, psi, ts = rj.preset("rls", forgetting=0.9), PSI[:200, :2], T[:200] ** 1.1
    w = np.where(np.arange(200) % 17 == 3, np.nan, psi @ THETA[:2] + noise(0.9, 200))
    whole = rj.fit(estimator, psi, w, ts=ts, cov_type="HAC")
    first = rj.Online(estimator, 2, cov_type="HAC")
    stderr = [first.update(psi[k], w[k], ts[k]).stderr for k in range(100)]
    rj.save_state(tmp_path / "state.npz", first.state)
    state = rj.load_state(tmp_path / "state.npz", estimator)
    later = rj.fit(estimator, psi[100:], w[100:], ts=ts[100:], state=state, cov_type="HAC")
    np.testing.assert_allclose(np.vstack([stderr, later.stderr]), whole.stderr, rtol=1e-7)


def test_a_state_may_change_its_cov_type():
    psi, estimator = np.ones(4000), rj.preset("rls")
    early, late = (2 + noise(0.9, 8000)).reshape(2, -1)
    with pytest.warns(rj.EstimationWarning, match="correlated"):
        plain = rj.fit(estimator, psi, early)
    learnt = rj.fit(estimator, psi, late, state=plain.state, cov_type="HAC")
    np.testing.assert_allclose(learnt.stderr[-1], 0.1 * np.sqrt(19 / 8000), rtol=0.2)
    assert rj.Online(estimator, 1, state=learnt.state).state.sandwich is None


def test_a_gradient_law_behind_a_model_keeps_its_gradient():
    model = rj.Equation("y' + a*y = b*u", ["a", "b"], bandwidth=3.0)
    u, y = np.sin(3 * T) + np.cos(3 * T), np.sin(3 * T) / 3 + 0.1 * noise(0.9)[0]

    def last(scale):
        estimator = rj.preset("gradient", model=model, gamma=20.0)
        fitted = rj.fit(estimator, {"y": scale * y, "u": u}, dt=0.03, cov_type="HAC")
        return fitted.theta[-1, 1] + 0 * fitted.stderr[-1, 1]

    b, slope = jax.jit(jax.value_and_grad(last))(1.0)
    np.testing.assert_allclose(slope, b, rtol=0.01)  # b is proportional to the output

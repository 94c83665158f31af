"""What an observer gives, through `fit` and `Online`, against a Kalman filter in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from tests.outside import LagFilter

FILTER, ROWS = LagFilter(), 40


def record():
    """With missing cells, and rows that have none: the first, the third and some later ones."""
    random = np.random.default_rng(0)
    y, u = random.normal(size=(2, ROWS))
    y[[0, 2, 5, 20, 21]], u[[0, 2, 9, 20, 21]], y[12] = np.nan, np.nan, np.inf
    return {"y": y, "u": u}, 50 + np.cumsum(random.uniform(0.05, 0.3, ROWS))


def kalman(log, steps):
    """x and its standard error. The stream begins at the second row."""
    x, variance, held, found = 0.0, 4.0, 0.0, [(0.0, 2.0)]
    for y, u, dt in zip(log["y"][1:], log["u"][1:], steps, strict=True):
        held = held if np.isnan(u) else u
        x, variance = held + np.exp(-dt) * (x - held), np.exp(-2 * dt) * variance + 0.01 * dt
        if np.isfinite(y):
            x, variance = np.average([x, y], weights=[1 / variance, 100]), 1 / (1 / variance + 100)
        found.append((x, variance**0.5))
    return np.transpose(found)


LOG, TS = record()
EXPECTED = kalman(LOG, np.diff(TS)[[1, *range(1, ROWS - 1)]])


def of_x(result):
    return result.observed["x"], result.observed_stderr["x"]


def rows(log, chosen):
    return {name: x[chosen] for name, x in log.items()}


def test_fit_gives_each_state_by_name():
    result = rj.fit(FILTER, LOG, ts=TS)
    np.testing.assert_allclose(of_x(result), EXPECTED)
    assert result.theta.shape == result.stderr.shape == (ROWS, 0)
    assert (result.rows_used, result.rows_skipped, result.ok) == (ROWS - 4, 4, True)
    assert result.observed_identified["x"].tolist() == [False] + [True] * (ROWS - 1)
    assert list(result.to_frame()) == ["x", "never seen'"]
    assert repr(result).splitlines()[1:] == [
        f"  x = {EXPECTED[0, -1]:.6g} ± {EXPECTED[1, -1]:.2g}",
        "  never seen' = 0 ± 1 (not revealed)",
    ]
    np.testing.assert_allclose(of_x(rj.fit(FILTER, LOG, dt=0.1)), kalman(LOG, [0.1] * (ROWS - 1)))


def test_row_by_row_equals_the_whole():
    online, state = rj.Online(FILTER), None
    for k in range(ROWS):
        cells = {name: None if np.isnan(x) else x for name, x in rows(LOG, k).items()}
        estimate = online.update(cells, t=TS[k])
        piece = rj.fit(FILTER, rows(LOG, np.s_[k : k + 1]), ts=TS[k : k + 1], state=state)
        state = piece.state
        if k != 1:  # the first row's length is not known until the second comes
            np.testing.assert_allclose(of_x(estimate), EXPECTED[:, k])
            np.testing.assert_allclose(np.ravel(of_x(piece)), EXPECTED[:, k])
    assert estimate.observed_identified == {"x": True, "never seen'": False}
    assert estimate.theta.shape == (0,)


def test_a_cell_that_would_overflow_is_missing():
    log = LOG | {"y": np.where(np.isinf(LOG["y"]), 1e200, LOG["y"])}
    with pytest.warns(rj.EstimationWarning, match="taken for missing"):
        np.testing.assert_allclose(of_x(rj.fit(FILTER, log, ts=TS)), EXPECTED)
    with pytest.warns(rj.EstimationWarning, match="taken for missing"):
        estimate = rj.Online(FILTER, dt=1.0).update({"y": 1e200, "u": 1.0})
    assert estimate.observed["x"] == pytest.approx(1 - np.exp(-1))


def test_hac_is_refused():
    with pytest.raises(rj.InputError, match="this estimator has none"):
        rj.fit(FILTER, LOG, ts=TS, cov_type="HAC")


def test_a_state_goes_on_from_a_file(tmp_path):
    rj.save_state(tmp_path / "state.npz", rj.fit(FILTER, rows(LOG, np.s_[:6]), ts=TS[:6]).state)
    state = rj.load_state(tmp_path / "state.npz", FILTER)
    rest = rj.fit(FILTER, rows(LOG, np.s_[6:]), ts=TS[6:], state=state)
    np.testing.assert_allclose(of_x(rest), EXPECTED[:, 6:])
    other = LagFilter(type(FILTER.model)(rj.System("x' = u\ny = x", ["u"])))
    with pytest.raises(rj.InputError, match="another estimator"):
        rj.load_state(tmp_path / "state.npz", other)


@pytest.mark.slow
def test_transformations_and_float32():
    def last(noise, log):
        result = rj.fit(LagFilter(FILTER.model, noise), log, ts=jnp.asarray(TS))
        return result.observed["x"][-1], result

    both = jax.jit(jax.vmap(jax.value_and_grad(last, (0, 1), has_aux=True), (0, None)))
    (values, results), (slopes, by_cell) = both(jnp.array([0.1, 0.1 - 1e-6, 0.1 + 1e-6]), LOG)
    np.testing.assert_allclose(np.array(of_x(results))[:, 0], EXPECTED)
    np.testing.assert_allclose(slopes[0], (values[2] - values[1]) / 2e-6, rtol=1e-6)
    assert np.isfinite(list(by_cell.values())).all() and results.rows_skipped[0] == 4
    single = rj.fit(FILTER, {name: np.float32(x) for name, x in LOG.items()}, ts=TS)
    assert single.observed["x"].dtype == np.float32
    np.testing.assert_allclose(of_x(single), EXPECTED, atol=1e-5)

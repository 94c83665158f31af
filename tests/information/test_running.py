"""The variances that are updated in O(q²), against those that are solved for at each row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax.drivers.sampled.clock import Timing
from regen_jax.drivers.sampled.loop import Scan, run_rows
from regen_jax.drivers.sampled.state import initial_state
from regen_jax.information import RunningSolution, Triangle

ROWS, Q = 800, 7


def estimates(kind, psi, w, kept):
    def step(state, row):
        state = state.faded(kept).added(rj.Rows.of(*row))
        return state, state.solve()

    return jax.lax.scan(step, kind.empty(rj.Rows.of(psi[0], w[0])), (psi, w))[1]


both = jax.jit(lambda *given: [estimates(kind, *given) for kind in (RunningSolution, Triangle)])


def record(random, kind):
    psi, rows = random.normal(size=(ROWS, Q)), np.arange(ROWS)[:, None]
    if kind == "correlated":
        psi = psi[:, :1] + 1e-4 * psi
    elif kind == "growing":
        psi *= np.exp(0.05 * rows * random.uniform(0, 0.3, Q))
    elif kind == "late":
        psi *= rows > random.integers(0, ROWS, Q)
    elif kind == "dependent":
        psi[:500, 4], psi[:, 2] = psi[:500, 0] - 2 * psi[:500, 1], 0
    elif kind == "spikes":
        psi[random.integers(0, ROWS, 5), random.integers(0, Q, 5)] *= 1e5
    psi *= 10.0 ** random.integers(-6, 7, Q)
    theta = random.normal(size=Q) / np.maximum(np.abs(psi).max(axis=0), 1e-6)
    return psi, psi @ theta + 0.01 * random.normal(size=ROWS)


@pytest.mark.parametrize("kind", ["white", "correlated", "growing", "late", "dependent", "spikes"])
@given(seed=st.integers(0, 10**6), kept=st.sampled_from([1.0, 0.999, 0.9]))
def test_every_row_has_the_estimate_and_the_errors_of_the_factor(kind, seed, kept):
    fast, plain = jax.tree.map(np.asarray, both(*record(np.random.default_rng(seed), kind), kept))
    np.testing.assert_array_equal(fast.identified, plain.identified)
    np.testing.assert_allclose(fast.stderr, plain.stderr, rtol=1e-9)
    known = plain.identified
    assert (np.abs(fast.theta - plain.theta)[known] < 1e-8 * plain.stderr[known]).all()


def test_gradients_agree():
    psi, w = (x[:60] for x in record(np.random.default_rng(0), "dependent"))

    def loss(given, kind):
        found = estimates(kind, *given)
        return jnp.where(found.identified, found.theta / scale + found.stderr / scale, 0).sum()

    scale = 1 / np.maximum(np.abs(psi).max(axis=0), 1e-6)
    slopes = jax.jit(jax.grad(loss), static_argnums=1)
    fast, plain = (slopes((psi, w, 0.99), kind) for kind in (RunningSolution, Triangle))
    np.testing.assert_allclose(fast[0] * (1 / scale), plain[0] * (1 / scale), 1e-6, 1e-8)
    np.testing.assert_allclose(np.hstack(fast[1:]), np.hstack(plain[1:]), 1e-7, 1e-8)


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize(
    ("name", "options", "outputs"),
    [("robust", {}, 1), ("rls", {"forgetting": 0.9, "upper": 0.5}, 2), ("tracking", {}, 1)],
    ids=["robust", "rls", "tracking"],
)
def test_a_preset_gives_what_its_stages_give_one_by_one(name, options, outputs, monkeypatch):
    random = np.random.default_rng(1)
    psi = random.normal(size=(300, outputs, Q))
    psi[:40, :, 3], psi[:60, :, 5] = 0, psi[:60, :, 0]
    theta = random.normal(size=Q) + 2.0 * (np.arange(300) > 200)[:, None, None] * (name != "robust")
    w = (psi * theta).sum(axis=2) + 0.1 * random.normal(size=(300, outputs))
    w[100:105] = np.nan

    def fitted():
        def run(psi, w):
            loop = Scan(estimator, initial_state(estimator, (outputs, Q), np.float64))
            outcome = run_rows(loop, None, psi, w, Timing(dt=1.0))
            return outcome.state, outcome.report

        return jax.jit(run)(psi, w)

    estimator = rj.preset(name, **options)
    fast_state, fast = fitted()
    monkeypatch.setattr("regen_jax.chain.FEWEST_PARAMETERS", Q + 1)
    plain_state, plain = fitted()
    assert jax.tree.structure(fast_state) != jax.tree.structure(plain_state)
    assert plain.restarted.any() == (name == "tracking")
    for field in ("theta", "stderr", "identified", "determined", "restarted"):
        np.testing.assert_allclose(getattr(fast, field), getattr(plain, field), 1e-8, err_msg=field)


def test_robust_outlasts_a_huge_row_and_far_apart_units_in_float32():
    random = np.random.default_rng(2)
    psi, units = random.normal(size=(600, Q)), np.logspace(-11, 11, Q)
    noise, spiked = (
        0.1 * random.normal(size=600),
        psi * np.where(np.arange(600) == 9, 1e8, 1)[:, None],
    )
    for rows, theta in ((spiked, np.ones(Q)), (psi * units, 1 / units)):
        fitted = rj.fit(rj.preset(), np.float32(rows), np.float32(rows @ theta + noise))
        assert fitted.identified[-1].all()
        np.testing.assert_allclose(fitted.theta[-1], theta, rtol=0.02)

"""The warning of residuals that are not white, and columns that are only noise."""

import warnings

import numpy as np
import pytest
from scipy import signal

import regen_jax as rj

ROWS = 1500
T = 0.01 * np.arange(ROWS)
PSI = np.column_stack([T**0, 1e3 * np.exp(-T), np.sin(3 * T)])
CLEAN = PSI @ [2.0, -3e-3, 1.0]


def white(seed=0):
    return np.random.default_rng(seed).normal(size=ROWS)


def slow(seed=0):
    return signal.lfilter([0.03], [1.0, -0.97], white(seed))


@pytest.mark.parametrize(
    ("misfit", "fault"),
    [
        (slow(), "correlated"),
        (0.1 * white(1) + 0.4 * slow(), "correlated"),
        (0.1 * np.diff(white(), prepend=0), "correlated"),
        (0.1 * white() + 0.5 * (T > 10), "correlated"),
        (0.1 * white() * np.where(T < 2, 4, 1), "louder"),
    ],
    ids=["slow", "white and slow", "alternating", "a change of theta", "uneven"],
)
def test_residuals_that_are_not_white_are_reported(misfit, fault):
    with pytest.warns(rj.EstimationWarning, match=f"they are {fault}.*HAC"):
        rj.fit(rj.preset(), PSI, CLEAN + misfit)


@pytest.mark.filterwarnings("error")
def test_white_noise_of_any_shape_and_rounding_are_not():
    random = np.random.default_rng(0)
    rj.fit(rj.preset(), PSI, CLEAN)
    for rows in (20, 200, ROWS) * 5:
        gaussian, skewed = random.normal(size=ROWS), random.exponential(size=ROWS) - 1
        for noise in (gaussian, skewed, random.standard_t(3, ROWS), np.round(gaussian / 2)):
            rj.fit(rj.preset(), PSI, np.where(np.arange(ROWS) < rows, CLEAN + noise, np.nan))


@pytest.mark.slow
def test_online_warns_once():
    online = rj.Online(rj.preset("rls"), 1)
    with pytest.warns(rj.EstimationWarning, match="correlated") as caught:
        estimates = [online.update(1.0, w) for w in slow()]
    assert len(caught) == 1
    with pytest.warns(rj.EstimationWarning):
        whole = rj.fit(rj.preset("rls"), np.ones((ROWS, 1)), slow())
    np.testing.assert_allclose(estimates[-1].stderr, whole.stderr[-1])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("column", "coefficient", "noise", "identified"),
    [
        (white(1), 0.0, 0.1, False),
        (5 + white(1), 0.0, 0.1, False),
        (white(1), 0.05, 0.1, True),
        (white(1), 0.0, 0.0, True),
        (np.cos(7 * T), 0.0, 0.1, True),
    ],
    ids=["dead", "resting", "responds", "exact", "smooth"],
)
def test_a_column_of_noise_counts_once_the_output_responds(
    column, coefficient, noise, identified, unit
):
    psi = np.column_stack([T**0, np.sin(3 * T), unit * column])
    w = np.sin(3 * T) + coefficient * column + noise * white()
    fitted = rj.fit(rj.preset(), psi, w)
    assert fitted.identified[-1].tolist() == [True, True, identified]
    assert fitted.determined[-1].all() and fitted.converged[-1].all()
    assert abs(fitted.theta[-1, 2] - coefficient / unit) <= 4 * fitted.stderr[-1, 2] + 1e-12 / unit


@pytest.mark.slow
def test_identify_keeps_the_value_of_such_a_column():
    u, dead = white(1), white(2)
    y = signal.lfilter([0.0, 0.5], [1.0, -0.8], u + 0.1 * white())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rj.EstimationWarning)
        data = {"y": y, "u": u, "dead": dead}
        fitted = rj.identify(data, output="y", inputs=["u", "dead"], dt=1.0, model="arx:1,1,1")
    assert [one.identified for one in fitted.parameters] == [True, True, False]
    doubted = fitted.parameters[-1]
    assert "looks like noise" in doubted.reason and abs(doubted.value) < 4 * doubted.stderr < 0.01
    assert f"{doubted.value:.6g}" in fitted.summary() and "not identified" in fitted.summary()
    np.testing.assert_allclose(fitted.derived["gain"], [2.5, 0.0], atol=0.05)
    np.testing.assert_allclose(fitted.to_scipy("u").den, [1.0, -0.8], atol=0.01)


@pytest.mark.filterwarnings("ignore:the residuals are not white")
@pytest.mark.parametrize("loud", [False, True])
def test_by_default_the_errors_are_widened_for_such_residuals(loud):
    def held(**options):
        noises = (
            0.1 * white(seed) * np.where(T < 2, 4, 1) if loud else slow(seed) for seed in range(60)
        )
        fits = [rj.fit(rj.preset(), PSI, CLEAN + noise, **options) for noise in noises]
        return np.mean([abs(x.theta[-1, 1] + 3e-3) < 1.96 * x.stderr[-1, 1] for x in fits])

    assert held(cov_type="nonrobust") < 0.8 < 0.9 < held()

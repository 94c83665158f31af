import jax
import numpy as np
import pytest
from scipy import signal

from regen_jax import Rows
from regen_jax.restart.detector import Detector

ROWS, CHANGE = 2000, 1000
AFTER = np.arange(ROWS) >= CHANGE


@jax.jit
def watch(psi, w, threshold=6.3):
    rows = Rows(psi, w)
    return jax.lax.scan(
        lambda x, row: x.with_row(row, threshold), Detector.empty(rows), rows.augmented
    )


def drawn(seed):
    """A regressor, its output without noise, and white noise of variance 1."""
    random = np.random.default_rng(seed)
    psi = random.normal(size=(ROWS, 2))
    return psi, psi @ [2.0, -3.0], random.normal(size=ROWS)


def first_alarm(psi, w, threshold=6.3):
    alarms = np.flatnonzero(watch(psi, w, threshold)[1])
    return alarms[0] if alarms.size else None


@pytest.mark.parametrize("size", [0.0, 1e-6, 1.0, 1e6])
def test_a_constant_theta_raises_no_alarm(size):
    for psi, w, noise in map(drawn, range(20)):
        assert first_alarm(psi, w + size * noise) is None


def test_the_noise_is_measured():
    psi, w, noise = drawn(0)
    detector, _ = watch(psi, w + 0.5 * noise)
    misfit = np.linalg.lstsq(psi, w + 0.5 * noise)[1][0]  # the recursive residuals sum to this
    assert detector.noise.variance == pytest.approx(misfit / (ROWS - 2), rel=1e-9)


def test_correlated_noise_is_allowed_for():
    slow = np.column_stack([np.ones(ROWS), np.sin(np.arange(ROWS) / 50)])
    alarms = []
    for _, _, noise in map(drawn, range(40)):
        coloured = signal.lfilter([1.0], [1.0, -0.8], noise)
        detector, raised = watch(slow, coloured)
        assert detector.noise.correlation == pytest.approx(0.8, abs=0.2)
        alarms.append(raised[200:].any())  # by then the correlation has been learned
    assert not any(alarms)


def test_one_wild_sample_is_an_outlier_and_two_are_a_change():
    psi, w, noise = drawn(1)
    noise[CHANGE] = 10
    assert first_alarm(psi, w + noise) is None
    noise[CHANGE + 1] = -10
    assert first_alarm(psi, w + noise) == CHANGE + 1


def test_a_change_below_the_noise_is_found_once_the_evidence_has_built_up():
    """A change of 0.7 standard deviations takes some (6.3/0.7)² = 81 samples."""
    delays = [
        first_alarm(psi, w + noise + 0.7 * AFTER * psi[:, 1]) - CHANGE
        for psi, w, noise in map(drawn, range(20))
    ]
    assert min(delays) > 20
    assert 81 < np.median(delays) < 3 * 81


def test_units_do_not_matter_and_the_threshold_does():
    psi, w, noise = drawn(2)
    w = w + noise + 0.7 * AFTER * psi[:, 0]
    assert first_alarm(psi * [1e-7, 1e5], 1e3 * w) == first_alarm(psi, w)
    assert first_alarm(psi, w, threshold=5.0) < first_alarm(psi, w)


def test_nothing_is_raised_where_the_regressor_has_gone():
    psi, w, noise = drawn(3)
    psi[AFTER], w[AFTER] = 1e-9 * psi[AFTER], 100.0
    assert first_alarm(psi, w + noise) is None

"""Fitted models in SciPy and python-control, at time scales far from a second."""

import datetime

import control
import numpy as np
import pytest
from scipy import signal

import regen_jax as rj
from regen_jax.identification.results.conversions import _pade, for_control, for_scipy

HOURS = np.arange(200) / 2
STEP = 1 - np.exp(-np.maximum(HOURS - 6, 0) / 20)


def test_a_lag_of_twenty_hours_with_a_dead_time_of_six():
    fitted = rj.identify(
        {"u": np.ones(200), "y": 2 * STEP},
        output="y",
        inputs="u",
        dt=np.timedelta64(30, "m"),
        stop=datetime.timedelta(hours=90),
        model="tf:1",
        delay=np.timedelta64(6, "h"),
        from_rest=True,
    )
    assert fitted.rows_used == 181
    system = fitted.to_scipy(pade=6)
    assert isinstance(system, signal.TransferFunction)
    np.testing.assert_allclose(system.step(T=3600 * HOURS)[1], 2 * STEP, atol=0.02)
    found = control.step_response(fitted.to_control(pade=6), 3600 * HOURS).outputs
    np.testing.assert_allclose(found, 2 * STEP, atol=0.02)


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")  # of its own sampled form
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1.0, 3600.0, 1e6])
@pytest.mark.parametrize("order", [2, 5, 6, 20])
@pytest.mark.parametrize(("gain", "integrates"), [(1.0, False), (1e-25, False), (1.0, True)])
def test_the_response_does_not_depend_on_the_units(unit, order, gain, integrates):
    above, below = _pade(6 * unit, order)
    poles = [-1 / (20 * unit), *[0.0] * integrates]
    ratio = above * gain / (20 * unit ** len(poles)), np.convolve(below, np.poly(poles))
    exact = np.maximum(HOURS - 6, 0) - 20 * STEP if integrates else STEP
    system, times = for_scipy(ratio, None), unit * HOURS
    for found in (
        system.step(T=times)[1],
        system.to_zpk().step(T=times)[1],
        system.to_discrete(times[1]).step(n=len(times))[1][0][:, 0],
        control.step_response(for_control([ratio], None), times).outputs,
    ):
        # The error of the approximation itself, at the corner.
        np.testing.assert_allclose(found / gain, exact, atol=0.06 / order)


def test_a_sampled_model_keeps_a_small_gain():
    ratio = np.array([2e-16, 1e-16]), np.array([1, -0.9, 0])
    found = for_scipy(ratio, 0.5).step(n=50)[1][0][:, 0]
    np.testing.assert_allclose(found, signal.lfilter([0, *ratio[0]], ratio[1], np.ones(50)))


def test_each_input_keeps_its_own_response():
    above, below = _pade(6 * 3600, 6)
    lag = np.array([1, 1 / 72000])
    ratios = (above * lag[1], np.convolve(below, lag)), (3 * lag[1:], lag)
    found = control.step_response(for_control(ratios, None), 3600 * HOURS).outputs[0]
    np.testing.assert_allclose(found, [STEP, 3 * (1 - np.exp(-HOURS / 20))], atol=0.01)

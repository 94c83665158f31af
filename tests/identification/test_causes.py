"""Feedback, and the causes that a misfit is put down to."""

import re

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import regen_jax as rj
from regen_jax.fitting.derivatives import value_of
from regen_jax.fitting.parameters import Role
from regen_jax.identification.checks.transfer_causes import causes, start_warnings
from tests.identification.simulated import (
    COLUMNS,
    ROWS,
    STEPS,
    TIMES,
    closed_loop,
    lags,
    regressed,
    response,
    table,
)

SET_POINT = 1.0 * (np.arange(1000) % 400 >= 20) * (np.arange(1000) % 400 < 220)
LAG = response(*lags(2, 12), TIMES, STEPS)


def fitted_values(regression):
    return (regression.solution.predictor or regression.solution.fit).values


def named(model, data, **options):
    regression = regressed(model, data, **options)
    return list(causes(regression.solution.fit, True, bool(regression.solution.predictor)))


@pytest.mark.slow
def test_an_unstable_plant_is_found_though_its_noise_is_fed_back():
    data = closed_loop(
        ([10], [1, 1, -25]), lambda e, slope, _: 10 * e - 1.5 * slope, SET_POINT, 0.01, 0.005
    )
    with pytest.warns(rj.EstimationWarning) as caught:
        fitted = rj.identify(data, **COLUMNS, model="tf:2")
    for parameter, truth in zip(fitted.parameters, [1, -25, 10], strict=True):
        assert abs(parameter.value - truth) < 3.5 * parameter.stderr < 0.05 * abs(truth)
    assert [bool(re.search("under feedback|is unstable", str(w.message))) for w in caught] == [
        True
    ] * 2
    assert fitted.fit_percent > 98


def test_an_integrator_is_found_under_feedback_and_a_disturbance():
    data = closed_loop(([2], [1, 0]), lambda e, *_: 2 * e, SET_POINT, 0.02, 0.005, disturbance=0.03)
    regression = regressed("tf:1", data)
    pole, push = fitted_values(regression)[:2]
    assert abs(pole) < 0.2
    assert push == pytest.approx(2, rel=0.05)
    assert abs(regression.solution.fit.values[1] - 2) > 3 * abs(
        push - 2
    )  # the free-run fit is biased
    assert "u follows y" in regression.warnings[0]


def test_a_thermostat_is_named_and_its_plant_found():
    def relay(error, _, last):
        return 1.0 if error > 0.3 else 0.0 if error < -0.3 else last

    regression = regressed(
        "tf:1", closed_loop(lags(10, 60), relay, np.full(1000, 5), 1, 0.01, 0.01)
    )
    assert "on/off feedback" in regression.warnings[0]
    assert fitted_values(regression)[:2] == pytest.approx([1 / 60, 10 / 60], rel=0.15)


@pytest.mark.slow
def test_a_regulator_at_one_set_point_is_not_passed_off_as_a_plant():
    data = closed_loop(lags(2, 10), lambda e, *_: 2 * e, np.zeros(400), 0.2, 0.002, disturbance=0.1)
    assert "the values mean nothing" in regressed("tf:1", data).warnings[0]


@pytest.mark.slow(but=["switching"])
@pytest.mark.parametrize("kind", ["white", "sine", "square", "switching"])
def test_an_open_loop_with_slow_noise_is_blamed_for_nothing(kind):
    random = np.random.default_rng(0)
    input_ = {
        "white": random.normal(size=ROWS),
        "sine": np.sin(TIMES / 2) + np.sin(TIMES / 7),
        "square": 1.0 * (np.sin(TIMES / 3.3) > 0),
        "switching": np.repeat(random.choice([0.0, 1.0], 40), 6),
    }[kind]
    output = response(*lags(2, 1.5), TIMES, input_) + signal.lfilter(
        [0.02], [1, -0.8], random.normal(size=ROWS)
    )
    regression = regressed("tf:1", table(output, input_, noise=0))
    assert not [
        *regression.warnings,
        *causes(regression.solution.fit, True, False),
        *start_warnings(regression.solution.fit, True),
    ]


@pytest.mark.slow(but=["drift"])
@pytest.mark.parametrize(
    ("output", "options", "advice"),
    [
        pytest.param(LAG + 0.01 * TIMES, {}, "`drift=True`", id="drift"),
        pytest.param(
            response([0.1], [1, 0.1, 0.05], TIMES, STEPS),
            {},
            "too few: try `model='tf:2'`",
            id="poles",
        ),
        pytest.param(LAG + 0.5 * STEPS, {}, "`model='tf:1,1'`", id="zero"),
        pytest.param(
            response(*lags(2, 12), TIMES, np.minimum(STEPS, 2.5)), {}, "nonlinear", id="saturation"
        ),
        pytest.param(
            LAG + 5 * np.exp(-TIMES / 12),
            {"from_steady": True},
            "leave out `from_steady=True`",
            id="start",
        ),
        pytest.param(LAG + 3, {"no_offset": True}, "another offset", id="offset"),
        pytest.param(LAG, {"fix": {"gain": 3}}, "those of `fix`", id="fix"),
    ],
)
def test_what_the_model_lacks_is_named_first(output, options, advice):
    assert advice in named("tf:1", table(output), **options)[0]


def test_a_faint_drift_is_named_if_it_moves_the_gain():
    input_ = 1.0 * (TIMES >= 20)
    data = table(response(*lags(2, 60), TIMES, input_) + 0.002 * TIMES, input_, noise=0.025)
    assert any("`drift=True`" in cause for cause in named("tf:1", data, from_steady=True))


def test_a_drift_is_fitted():
    dynamics = regressed(
        "tf:1", table(LAG + 0.01 * TIMES, noise=0), drift=True
    ).solution.fit.dynamics
    assert [value_of(dynamics.gain(0)), value_of(dynamics.traced(Role.DRIFT)[0])] == pytest.approx(
        [2, 0.01]
    )


@pytest.mark.slow
def test_a_dead_band_under_feedback_is_named_with_its_width():
    plant = [100], [1, 10, 0]
    data = closed_loop(
        plant,
        lambda e, *_: 2 * e,
        SET_POINT[:400],
        0.005,
        0.002,
        acts=lambda u: u - np.clip(u, -0.15, 0.15),
    )
    (width,) = re.findall(r"dead band of about ±(\S+) in u", named("tf:2", data)[0])
    assert float(width) == pytest.approx(0.15, rel=0.15)


@pytest.mark.slow
def test_a_wide_swing_is_called_nonlinear():
    times = 0.02 * TIMES
    swing = solve_ivp(
        lambda t, x: [x[1], -64 * np.sin(x[0]) - 0.3 * x[1]],
        times[[0, -1]],
        [1.5, 0],
        t_eval=times,
        rtol=1e-8,
    )
    assert "nonlinear" in named("tf:2", table(swing.y[0], times=times, noise=0.002), inputs=())[0]


@pytest.mark.parametrize(
    ("output", "model", "advice"),
    [
        (16 - 0.02 * STEPS - 0.004 * TIMES, "linear", "`drift=True`"),
        (STEPS**2, "linear", "nonlinear"),
        (LAG, "linear", "`model='tf:1'`"),
        (response(*lags(2, 2), TIMES, STEPS, 9.0), "arx:1,1,1", "`model='arx:1,1,10'`"),
        (np.random.default_rng(1).normal(size=ROWS) + STEPS, "linear", "fits only .* very noisy"),
    ],
    ids=["drift", "curve", "lag", "dead time", "noise"],
)
def test_a_poor_regression_warns(output, model, advice):
    with pytest.warns(rj.EstimationWarning) as caught:
        rj.identify(table(output, noise=0.002), **COLUMNS, model=model, intercept=True)
    assert any(re.search(advice, str(warning.message)) for warning in caught)


def test_a_falling_voltage_does_not_hide_the_resistance():
    data = table(16 - 0.02 * STEPS - 0.004 * TIMES, times=TIMES + 500, noise=0)
    fitted = rj.identify(data, **COLUMNS, intercept=True, drift=True)
    assert [one.value for one in fitted.parameters] == pytest.approx([16, -0.02, -0.004])

"""The tf regressions on simulated plants. Batch least squares solves them, so nothing compiles."""

import numpy as np
import pytest
from scipy import optimize, signal

from regen_jax.fitting.least_squares import solve
from regen_jax.fitting.transfer.filters import between_rows, filter_states
from regen_jax.records.building import make_record
from tests.identification.simulated import structure

ROWS = 600
EVEN = np.linspace(0.0, 60.0, ROWS)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.18, ROWS))
SWITCHING = np.repeat(np.random.default_rng(1).choice([0.0, 1.0], 30), 20)
STEP = 1.0 * (np.arange(ROWS) > 80)
PLANTS = {
    "one lag": ([0.4], [1, 0.2]),
    "equal lags": ([0.5], [1, 1.0, 0.25]),
    "stiff": ([2.0], np.poly([-0.1, -10.0])),
    "ringing": ([9.0], [1, 0.06, 9.0]),
    "inverse response": ([-1.0, 0.5], [1, 1.2, 0.2]),
    "feedthrough": ([2.0, 1.5], [1, 0.3]),
    "lag and resonance": ([1.0], np.convolve([1, 0.25], [1, 0.4, 4.0])),
    "two resonances": ([16.0], np.convolve([1, 0.2, 1.0], [1, 0.3, 16.0])),
    "unstable": ([0.1], [1, -0.05]),
}


def regress(model, times, output, *inputs, **options):
    """The regression, its reported parameters, and its free run."""
    record = make_record(("y", output), [(f"u{i}", u) for i, u in enumerate(inputs)], times=times)
    model = structure(model, record, **options)
    regression = model.regress(record, {})
    used = regression.used
    theta = solve(regression.regressor[used], regression.target[used]) * regression.scale
    return regression, theta[regression.parameters.reported], regression.predict(theta).predicted


def orders(numerator, denominator):
    return f"tf:{len(denominator) - 1},{len(numerator) - 1}"


@pytest.mark.parametrize("hold", ["next", "linear"])
def test_filters_agree_with_scipy(hold):
    denominator, values = np.array([1.0, 2.0, 5.0, 3.0]), np.sin(EVEN) + SWITCHING
    signals = between_rows(values[:, None], hold)
    states = filter_states(denominator, np.diff(EVEN), signals, np.array([0]), np.zeros((3, 1)))
    for power in range(3):
        system = ([1.0] + [0.0] * power, denominator)
        expected = signal.lsim(system, values, EVEN, interp=hold == "linear")[1]
        np.testing.assert_allclose(states[:, power, 0], expected, atol=1e-12)


@pytest.mark.parametrize("name", PLANTS)
def test_clean_plant_is_recovered_from_mid_transient(name, respond):
    numerator, denominator = PLANTS[name]
    output = 300 + respond(numerator, denominator, EVEN, SWITCHING, before=-0.7)
    _, theta, _ = regress(orders(numerator, denominator), EVEN, output, SWITCHING)
    np.testing.assert_allclose(theta, [*denominator[1:], *numerator], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_noisy_quantised_step_is_fitted_as_well_as_by_the_truth(name, respond):
    numerator, denominator = PLANTS[name]
    truth = 20 + respond(numerator, denominator, UNEVEN, STEP)
    size = 0.02 * truth.std()
    output = size * np.round(truth / size + np.random.default_rng(2).normal(size=ROWS))
    output[::17] = np.nan
    _, _, run = regress(orders(numerator, denominator), UNEVEN, output, STEP)
    assert np.nansum((output - run) ** 2) <= np.nansum((output - truth) ** 2)
    assert np.std(run - truth) < 0.3 * size


def test_refinement_is_scipys_output_error_fit():
    def decay(t, level, size, rate, frequency, phase):
        return level + size * np.exp(-rate * t) * np.cos(frequency * t + phase)

    truth = [1.0, 2.0, 0.05, 1.5, 0.3]
    output = decay(UNEVEN, *truth) + np.random.default_rng(3).normal(0, 0.2, ROWS)
    _, _, rate, frequency, _ = optimize.curve_fit(decay, UNEVEN, output, truth)[0]
    _, theta, _ = regress("tf:2", UNEVEN, output)
    np.testing.assert_allclose(theta, [2 * rate, rate**2 + frequency**2], rtol=1e-5)


@pytest.mark.parametrize(("second", "unit"), [(1e-6, 1e9), (1e5, 1e-9)])
def test_units_do_not_matter(second, unit, respond):
    output = respond([1.0], [1, 1.2, 0.2], EVEN, SWITCHING)
    _, theta, _ = regress("tf:2", EVEN * second, output * unit, SWITCHING)
    np.testing.assert_allclose(theta, [1.2 / second, 0.2 / second**2, unit / second**2], rtol=1e-6)


def test_several_inputs_share_the_poles(respond):
    other = np.roll(SWITCHING, 130)
    output = respond([1.0], [1, 1.2, 0.2], EVEN, SWITCHING) - respond(
        [3], [1, 1.2, 0.2], EVEN, other
    )
    _, theta, _ = regress("tf:2", EVEN, output, SWITCHING, other)
    np.testing.assert_allclose(theta, [1.2, 0.2, 1.0, -3.0], rtol=1e-6)


def test_an_input_that_is_logged_after_its_interval_is_noticed(respond):
    output = respond([2.0], [1, 2.0], EVEN, SWITCHING)
    regression, theta, _ = regress("tf:1", EVEN, output, np.append(0.0, SWITCHING[:-1]))
    np.testing.assert_allclose(theta, [2.0, 2.0], rtol=1e-6)
    assert any("ends at its row" in note for note in regression.notes)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-6), ({"bandwidth": 1.0}, 2e-3)])
def test_what_happened_in_a_gap_is_not_guessed(options, tolerance, respond):
    output, kept = respond([0.4], [1, 0.2], EVEN, SWITCHING), (EVEN < 20) | (EVEN > 30)
    _, theta, _ = regress("tf:1", EVEN[kept], output[kept], SWITCHING[kept], **options)
    np.testing.assert_allclose(theta, [0.2, 0.4], rtol=tolerance)


@pytest.mark.slow
def test_a_spare_pole_does_not_grow_to_fit_the_noise(respond):
    truth = respond([0.4], [1, 0.2], EVEN[:200], STEP[:200])
    for seed in range(3):
        output = truth + np.random.default_rng(seed).normal(0, 0.02, 200)
        _, theta, _ = regress("tf:2,1", EVEN[:200], output, STEP[:200])
        assert np.roots([1, *theta[:2]]).real.max() * EVEN[199] < 1


@pytest.mark.slow
def test_a_long_record_is_searched_on_excerpts():
    rng = np.random.default_rng(4)
    inputs, denominator = np.repeat(rng.normal(size=100), 300), np.poly([-0.002, -0.1])
    numerator, sampled, _ = signal.cont2discrete(([2e-4], denominator), 1.0)
    output = signal.lfilter(numerator[0], sampled, inputs) + rng.normal(0, 0.01, len(inputs))
    _, theta, _ = regress("tf:2", np.arange(len(inputs)), output, inputs)
    np.testing.assert_allclose(theta, [*denominator[1:], 2e-4], rtol=0.02)

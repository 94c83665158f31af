import dataclasses

import numpy as np
import pytest

from regen_jax.fitting.derivatives import gradient_of, value_of
from regen_jax.fitting.dynamics import Dynamics
from regen_jax.fitting.fixing import with_fixes
from regen_jax.fitting.parameters import Parameter, Parameters, Role, coefficients
from regen_jax.identification.results.derived import Uncertainty, derive
from regen_jax.records.record import Record

OFFSET = Parameter("offset", Role.OFFSET, nuisance=True)
ENTRIES = (*coefficients(2, range(2), ["u", "v"]), OFFSET)
VALUES = np.array([3.0, 2.0, 0.5, 4.0, 0.1, 6.0, 1.0])


def test_names_order_and_nuisances():
    parameters = Parameters((OFFSET, *ENTRIES[:-1]))
    names = [parameters.free[index].name for index in parameters.reported]
    assert names == ["a1", "a2", "b0[u]", "b1[u]", "b0[v]", "b1[v]"]
    assert parameters.where(Role.OFFSET, Role.DENOMINATOR).tolist() == [0, 1, 2]
    assert parameters.values(np.arange(7.0), Role.NUMERATOR, channel=1).tolist() == [5, 6]


def test_powers_of_s_descend_to_the_constant_term():
    # (b0 s + b1)/(s³ + a1 s² + a2 s + a3)
    assert [entry.power for entry in coefficients(3, range(2), ["u"])] == [2, 1, 0, 1, 0]


def readings(parameters, values):
    plant = Dynamics(parameters, values, 10.0, np.array([1.0, 0.0]), "drive")
    return plant.gain(0), plant.gain(1), plant.resting_output(), -1 / plant.poles[0].real


@pytest.mark.parametrize("index", range(len(ENTRIES)))
def test_fixing_a_parameter_keeps_every_value_and_drops_its_slope(index):
    entries = list(ENTRIES)
    entries[index] = dataclasses.replace(entries[index], fixed=VALUES[index])
    fixed = readings(Parameters(tuple(entries)), np.delete(VALUES, index))
    # (s + 1)(s + 2), and an output of 10 + (1 − 4)/2 at zero input.
    np.testing.assert_allclose([value_of(one) for one in fixed], [2, 3, 8.5, 1])
    step = 1e-6 * np.eye(len(VALUES))
    moved = [
        [value_of(one) for one in readings(Parameters(ENTRIES), VALUES + x)]
        for x in (*step, *-step)
    ]
    slopes = np.subtract(*np.split(np.array(moved), 2)).T / 2e-6
    np.testing.assert_allclose(
        [gradient_of(one) for one in fixed], np.delete(slopes, index, 1), atol=1e-7
    )


def derived(values, fixes=(), step=None):
    """The derived values of a second-order plant, if each parameter has an error of 1."""
    entries = (*coefficients(2, range(1), ["u"]), OFFSET)
    parameters, values = with_fixes(entries, fixes, ["u"], step is not None), np.array(values)
    plant = Dynamics(parameters, values, 0.0, np.zeros(1), "drive", step)
    errors = Uncertainty(np.eye(len(values)), np.ones(len(values), bool), duration=1e12)
    return derive(plant, errors, Record.of(["y", "u"], np.zeros((2, 3)), True, None, 0.0), {})


@pytest.mark.parametrize(
    ("a1", "a2", "step"),
    [(3.0, 2.0, None), (0.4, 9.0, None), (1.5, -0.56, 0.1), (1.5, -0.7, 0.1), (3e-6, 2e-12, None)],
)
def test_the_errors_of_derived_values_are_those_of_finite_differences(a1, a2, step):
    values = np.array([a1, a2, 0.7, 0.3])

    def read(values, field):
        groups = derived(values, step=step).values()
        return np.array([getattr(one, field) for group in groups for one in group])

    slopes = [
        (read(values + change, "value") - read(values - change, "value")) / (2 * change.sum())
        for change in np.diag(1e-6 * values)
    ]
    np.testing.assert_allclose(read(values, "stderr"), np.linalg.norm(slopes, axis=0), rtol=1e-6)


@pytest.mark.parametrize("apart", [1e-12, -1e-12])
def test_frequency_and_damping_keep_their_errors_where_two_poles_meet(apart):
    found = derived([2.0, 1.0 + apart, 1.0, 0.0])
    # The frequency is √a2, and the damping a1/(2√a2).
    assert found["natural_frequency"][0].stderr == pytest.approx(0.5)
    assert found["damping_ratio"][0].stderr == pytest.approx(np.hypot(0.5, 0.5))


def test_a_repeated_pole_that_is_given_has_no_error():
    found = derived([1.0, 0.0], fixes=(("a1", 2.0), ("a2", 1.0)))
    for one in (*found["time_constants"], *found["damping_ratio"]):
        assert (one.value, one.stderr, one.fixed) == (pytest.approx(1), 0, True)


@pytest.mark.parametrize(
    ("values", "step"), [([0.3, 0.07, 1.0], None), ([1.7, -0.70001, 1.0], 1.0)]
)
def test_a_gain_that_is_given_has_no_error(values, step):
    (gain,) = derived(values, fixes=(("gain", 0.1),), step=step)["gain"]
    assert (gain.value, gain.stderr, gain.fixed) == (0.1, 0, True)

import dataclasses

import numpy as np
import pytest

from regen_jax.fitting.dynamics import Dynamics
from regen_jax.fitting.parameters import Parameter, Parameters, Role, coefficients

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
    return plant.gain(0), plant.gain(1), plant.resting_output(), plant.poles[0].time_constant


@pytest.mark.parametrize("index", range(len(ENTRIES)))
def test_fixing_a_parameter_keeps_every_value_and_drops_its_slope(index):
    entries = list(ENTRIES)
    entries[index] = dataclasses.replace(entries[index], fixed=VALUES[index])
    fixed = readings(Parameters(tuple(entries)), np.delete(VALUES, index))
    # (s + 1)(s + 2), and an output of 10 + (1 − 4)/2 at zero input.
    np.testing.assert_allclose([one.value for one in fixed], [2, 3, 8.5, 1])
    step = 1e-6 * np.eye(len(VALUES))
    moved = [
        [one.value for one in readings(Parameters(ENTRIES), VALUES + x)] for x in (*step, *-step)
    ]
    slopes = np.subtract(*np.split(np.array(moved), 2)).T / 2e-6
    np.testing.assert_allclose(
        [one.gradient for one in fixed], np.delete(slopes, index, 1), atol=1e-7
    )

"""The simulation of a difference equation, against `scipy.signal`."""

import numpy as np
import pytest
from scipy import signal

from regen_jax.fitting.difference import BLOCK_ROWS, filtered


@pytest.mark.parametrize("rows", [1, 2, 300, BLOCK_ROWS + 2])
@pytest.mark.parametrize("poles", [[], [0.999], [0.9, -0.5, 0.8 + 0.5j, 0.8 - 0.5j]])
def test_it_agrees_with_scipy(rows, poles):
    random, denominator = np.random.default_rng(0), np.atleast_1d(np.poly(poles))
    columns, numerator, past = (random.normal(size=n) for n in ((rows, 2), 3, (len(poles), 2)))
    from_rest = signal.lfilter(numerator, denominator, columns, axis=0)
    states = np.transpose([signal.lfiltic(numerator, denominator, one) for one in past.T])
    continued = signal.lfilter(numerator, denominator, columns, axis=0, zi=states)[0]
    for given, expected in ((None, from_rest), (past, continued)):
        found = filtered(numerator, denominator, columns, given)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())

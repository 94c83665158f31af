"""Filters and correlations of short records, against `scipy.signal`, which takes the long ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from regen_jax.fitting.sequences import continued, correlated, filtered


@pytest.mark.parametrize("rows", [1, 2, 300, 10_001])
@pytest.mark.parametrize("poles", [[], [0.999], [0.9, -0.5, 0.8 + 0.5j, 0.8 - 0.5j]])
def test_they_agree_with_scipy(rows, poles):
    random, denominator = np.random.default_rng(0), np.atleast_1d(np.poly(poles))
    columns, numerator, past = (random.normal(size=size) for size in ((rows, 2), 3, len(poles)))
    first, second = columns.T
    state = signal.lfiltic([1.0], denominator, past)
    run = signal.lfilter([1.0], denominator, first, zi=state)[0]
    for ours, theirs in [
        (
            filtered(numerator, denominator, columns),
            signal.lfilter(numerator, denominator, columns, 0),
        ),
        (continued(denominator, past, first), run),
        (correlated(first, second), signal.correlate(first, second)),
    ]:
        assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.abs(theirs).max())

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regen_jax.core.ranges import FORGETTING, INCREASING, NON_NEGATIVE, POSITIVE, REAL, Range

CASES = [(Range(0.0, 0.5), 0.4), (POSITIVE, 2.0), (REAL, -3.0), (REAL, 0.0), (Range(high=1.0), 0.0)]


@pytest.mark.parametrize(("allowed", "start"), [*CASES, (FORGETTING, 1.0), (NON_NEGATIVE, 0.0)])
@given(shift=st.floats(-30, 30))
def test_any_shift_stays_in_range(allowed, start, shift):
    assert allowed.contains(np.asarray(allowed.moved(jnp.asarray(start), jnp.asarray(shift))))


@pytest.mark.parametrize(("allowed", "start"), CASES)
def test_no_shift_is_the_start(allowed, start):
    assert allowed.moved(jnp.asarray(start), jnp.zeros(())) == pytest.approx(start, abs=1e-14)


@given(st.lists(st.floats(-10, 10), min_size=3, max_size=3))
def test_knots_stay_in_order(shifts):
    assert INCREASING.contains(np.asarray(INCREASING.moved(jnp.arange(3.0), jnp.array(shifts))))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regen_jax.core.timing import Hold, Timing, interior


def jumps_up_to(timing, t1):
    found, following = [0.0], jax.jit(lambda t: timing.sorted().next_jump(t))
    while (t := float(following(np.float64(found[-1])))) <= t1:
        assert t > found[-1]
        found.append(t)
    return found[1:]


@pytest.mark.parametrize("count", [1, 8, 9, 40])  # a short list is scanned, and a long one searched
def test_every_listed_jump_is_met_once_and_in_order(count):
    times = np.random.default_rng(count).uniform(0.1, 9, count)
    timing = Timing(jumps=(jnp.array(times[1:]),)).merged(Timing(jumps=(jnp.array(times[:1]),)))
    assert jumps_up_to(timing, 10) == sorted(times)
    assert timing.count(10) == count


@pytest.mark.parametrize("count", [3, 30])
def test_a_jump_at_the_start_is_already_past(count):
    assert jumps_up_to(Timing(jumps=(jnp.arange(float(count)),)), 2.5) == [1, 2]


def test_a_hold_jumps_at_each_multiple_despite_rounding():
    timing = Timing(holds=(Hold(0.1),))
    np.testing.assert_allclose(jumps_up_to(timing, 30.05), 0.1 * np.arange(1, 301), rtol=1e-15)
    assert timing.count(30.05) >= 300


def test_times_that_differ_by_rounding_are_one_jump():
    assert len(jumps_up_to(Timing(jumps=(jnp.array([0.3, 3 * 0.1]),)), 1)) == 1


def test_a_delayed_copy_jumps_at_its_start_and_then_later_by_the_lag():
    timing = Timing(jumps=(jnp.array([0.5]),), holds=(Hold(1.0),)).delayed(jnp.array(0.25))
    assert jumps_up_to(timing, 2.5) == [0.25, 0.75, 1.25, 2.25]
    assert jumps_up_to(timing.delayed(jnp.array(0.125)), 1.5) == [0.125, 0.375, 0.875, 1.375]


def test_only_holds_that_end_with_the_steps_are_dropped():
    holds = Hold(0.02), Hold(0.015), Hold(0.005), Hold(0.02, 0.001)
    periods = [hold.off_grid(0.01) for hold in holds]
    assert Timing(holds=holds).with_periods(periods).holds == holds[1:]


def test_merging_keeps_what_either_needs():
    merged = Timing(undeclared=True).merged(Timing(watchful=True))
    assert (merged.undeclared, merged.watchful, merged.continuous) == (True, True, False)
    assert Timing().merged(Timing()).continuous


@given(st.floats(0, 1e3), st.floats(1e-2, 10), st.sampled_from([np.float32, np.float64]))
def test_the_interior_is_inside_by_no_more_than_rounding(start, length, dtype):
    start, end = dtype(start), dtype(start + length)
    first, last = interior(jnp.asarray(start), jnp.asarray(end))
    assert start < first <= last < end
    assert max(first - start, end - last) <= 10 * np.finfo(dtype).eps * end

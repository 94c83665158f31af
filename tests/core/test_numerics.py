from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regen_jax import InputError
from regen_jax.core import numerics
from regen_jax.core.runge_kutta import rk4_step

SIZES = st.floats(-100, 100).map(lambda exponent: 10.0**exponent)
quotient = jax.jit(jax.value_and_grad(numerics.divide, (0, 1)))
decay = jax.jit(jax.value_and_grad(numerics.mean_decay))


@given(SIZES, SIZES, st.sampled_from([-1.0, 1.0]))
def test_divide_is_division_in_value_and_slope(top, bottom, sign):
    value, slopes = quotient(sign * top, bottom)
    expected = [sign * top / bottom, 1 / bottom, -sign * top / bottom / bottom]
    np.testing.assert_allclose([value, *slopes], expected, rtol=1e-14)


def test_divide_gives_zero_at_zero_and_does_not_square_a_faint_denominator():
    assert jax.tree.leaves(quotient(3.0, 0.0)) == [0, 0, 0]
    assert quotient(2e-200, 1e-200)[1][1] == pytest.approx(-2e200)


def test_root_is_flat_where_it_is_empty():
    values, slopes = jax.vmap(jax.value_and_grad(numerics.root))(jnp.array([-1.0, 0.0, 4.0]))
    assert (values.tolist(), slopes.tolist()) == ([0, 0, 2], [0, 0, 0.25])


@pytest.mark.parametrize("size", [1e-30, 1e-9, 5.9e-6, 6.2e-6, 1e-3, 1.0, 50.0])
@pytest.mark.parametrize("sign", [-1, 1])
def test_mean_decay_keeps_its_digits_on_both_sides_of_the_series(size, sign):
    with localcontext(prec=120):
        x = Decimal(sign * size)
        exact = (1 - (-x).exp()) / x
        slope = ((-x).exp() - exact) / x
    assert decay(sign * size)[0] == pytest.approx(float(exact), rel=2e-15, abs=0)
    assert decay(sign * size)[1] == pytest.approx(float(slope), rel=1e-9)


def test_mean_decay_at_zero():
    assert decay(0.0) == (1, -0.5)


def test_a_runge_kutta_step_is_the_exponential_to_fourth_order():
    h, t = 0.5, jnp.zeros(())
    stepped = rk4_step(lambda x, _: -x, h, jnp.ones(()), (t, t, t))[0]
    assert stepped == pytest.approx(1 - h + h**2 / 2 - h**3 / 6 + h**4 / 24, rel=1e-15)


def test_all_finite_looks_at_every_leaf():
    assert numerics.all_finite((1.0, {"a": np.ones(3)}))
    for bad in (np.nan, np.inf):
        assert not numerics.all_finite((1.0, {"a": np.array([1.0, bad])}))


def test_cast_converts_real_numbers_alone():
    number, whole, flag, counts, text = numerics.cast((1.5, 2, True, np.arange(2), "a"), np.float32)
    assert number.dtype == whole.dtype == np.float32
    assert (flag is True, counts.dtype.kind, text) == (True, "i", "a")


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, np.inf, True, "1", None, np.ones(2)])
def test_what_is_not_a_positive_number_is_named(bad):
    with pytest.raises(InputError, match="dt must be a positive number"):
        numerics.positive_number("dt", bad)


def test_every_kind_of_key_is_the_same_key():
    kinds = 7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)
    assert [jax.random.key_data(numerics.as_key(key)).tolist() for key in kinds] == [[0, 7]] * 4
    for bad in (-1, 2**32, True, 1.0, jax.random.split(jax.random.key(0))):
        with pytest.raises(InputError, match="key must be"):
            numerics.as_key(bad)


def test_a_precision_is_single_or_double():
    assert (numerics.precision(None), numerics.precision("float32")) == (np.float64, np.float32)
    with pytest.raises(InputError, match="dtype must be"):
        numerics.precision(np.float16)

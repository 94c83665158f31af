import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regen_jax.drem import mix

compiled = jax.jit(mix, static_argnums=2)
slopes = jax.jit(jax.jacrev(mix))


def cramer(matrix, vector):
    replaced = [
        np.where(np.arange(len(vector)) == i, vector[:, None], matrix) for i in range(len(vector))
    ]
    return np.linalg.det(matrix), np.linalg.det(replaced)


@pytest.mark.parametrize("q", [1, 2, 4, 5, 6])
@given(seed=st.integers(0, 2**31), lost=st.integers(0, 3))
def test_value_and_gradient_at_any_rank(q, seed, lost):
    random = np.random.default_rng(seed)
    rank = max(q - lost, 0)
    matrix = random.normal(size=(q, rank)) @ random.normal(size=(rank, q))
    if seed % 2:
        matrix = np.diag(1.0 * (np.arange(q) >= lost))
    vector, direction = random.normal(size=q), random.normal(size=(q, q))
    ahead, behind = (cramer(matrix + h * direction, vector) for h in (1e-6, -1e-6))
    for found, expected in zip(
        compiled(matrix, vector, False), cramer(matrix, vector), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    for slope, a, b in zip(slopes(matrix, vector), ahead, behind, strict=True):
        found = (slope * direction).sum(axis=(-2, -1))
        np.testing.assert_allclose(found, (a - b) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e60])
def test_an_ill_conditioned_matrix_keeps_its_digits_and_cannot_overflow(scale):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    matrix, theta = scale * basis * np.geomspace(1e-3, 1e3, 8) @ basis.T, np.arange(1.0, 9.0)
    delta, y = compiled(matrix, matrix @ theta, True)
    assert delta == pytest.approx(1 / np.sqrt(2) if scale == 1 else 1, rel=1e-8)
    np.testing.assert_allclose(y / delta, theta, rtol=1e-8)


@pytest.mark.parametrize("q", [4, 8])
@given(seed=st.integers(0, 2**31), digits=st.integers(0, 8))
def test_rounding_in_a_singular_matrix_is_not_taken_for_excitation(q, seed, digits):
    factor = np.random.default_rng(seed).normal(size=(q, q - 1))
    matrix = 10.0**digits * factor @ factor.T
    delta, y = compiled(matrix, matrix @ np.ones(q), True)
    np.testing.assert_allclose(np.append(y, delta), 0, atol=1e-8)


def test_a_large_matrix_needs_no_lapack():
    """Its batched calls can deadlock when several CPU devices make them at once."""
    matrices, vectors = np.ones((3, 6, 6)), np.ones((3, 6))
    for function in (mix, jax.jacrev(mix)):
        assert "lapack" not in jax.jit(jax.vmap(function)).lower(matrices, vectors).as_text()

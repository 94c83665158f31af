"""JAX functions that stand in for primitives with no rule of their own, and are translated instead.

Most are for a user's stage, which may solve a system or take a median.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, Int

Matrix = Float[Array, "rows columns"]
# A Chebyshev fit of erf⁻¹(x)/x to 1e-16, in falling powers of w − 3, for w = −log(1 − x²) up to 6.
_ERF_INV = (
    -9.53572788e-21, -1.669568739e-19, 2.007698862e-18, 7.813585143e-18, -1.6182982008e-16,
    3.3904955462e-16, 6.33029605943e-15, -5.34538232039e-14, 6.2564122801e-15, 2.701721225774e-12,
    -1.732885673295e-11, -3.143505235354e-11, 1.1107984134178e-09, -5.46715794556106e-09,
    -2.3688728188812e-08, 4.49985396988899e-07, -1.748002094520105e-06, -1.271642261731241e-05,
    0.000195061324412456, -0.00083618177691675, -0.005738135221005678, 0.24163040416615905,
    1.6235420064648298,
)  # fmt: skip


def _bitcast(x: Array, *, new_dtype: Any) -> Array:
    """Between widths, as in `x.view`. The narrower dtype has one more axis, lowest bits first."""
    old, new = 8 * x.dtype.itemsize, 8 * new_dtype.itemsize
    bits = x.view(f"uint{old}")
    shifts = np.arange(0, max(old, new), min(old, new), dtype=f"uint{max(old, new)}")
    if new < old:
        return (bits[..., None] >> shifts).astype(f"uint{new}").view(new_dtype)
    return (bits.astype(shifts.dtype) << shifts).sum(-1, shifts.dtype).view(new_dtype)


def _cumulative(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    def step(total: Array, term: Array) -> tuple[Array, Array]:
        total = combine(total, term)
        return total, total

    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    if len(x) > 1:
        x = jnp.concatenate([x[:1], jax.lax.scan(step, x[0], x[1:])[1]])
    x = jnp.moveaxis(x, 0, axis)
    return jnp.flip(x, axis) if reverse else x


def _erf_inv(x: Array) -> Array:
    """A polynomial serves all but the tails, which are so rare that Newton's method will do."""
    w, rest = -jnp.log((1 - x) * (1 + x)), 1 - jnp.abs(x)
    shifted = w - 3
    # In two halves, which a processor works on at once.
    square, halves = shifted**2, (_ERF_INV[::2], _ERF_INV[1::2])
    even, odd = (functools.reduce(lambda total, c: total * square + c, each) for each in halves)
    central = x * (even + shifted * odd)

    def newton(_: Any, z: Array) -> Array:
        above = jax.lax.erfc(z)
        return z + jnp.log(above / rest) * above * jnp.exp(z * z) * (np.pi**0.5 / 2)

    def with_tails() -> Array:
        far = jnp.where(rest == 0, np.inf, jax.lax.fori_loop(0, 5, newton, jnp.sqrt(w)))
        return jnp.where(w > 6, jnp.sign(x) * far, central)

    return jax.lax.cond((w > 6).any(), with_tails, lambda: central)


def _sort(*operands: Array, dimension: int, num_keys: int) -> list[Array]:
    """Sort by counting the elements that go before each, which takes the same time for any data."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    places = jnp.arange(rows[0].shape[-1])
    before = places < places[:, None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., :, None]
        earlier, later = ((a < b) | (a == a) & (b != b) for a, b in ((other, own), (own, other)))
        before = earlier | ~later & before
    order = jnp.argmax(before.sum(axis=-1)[..., None, :] == places[:, None], axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


@functools.partial(jnp.vectorize, signature="(m,n)->(m,n),(k),(m)")
def _lu(matrix: Matrix) -> tuple[Matrix, Int[Array, " k"], Int[Array, " rows"]]:
    """The LU factors, pivots and row order, by Gauss's elimination with partial pivoting."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(carry[0][:, k]), -1)).astype(jnp.int32)
        swapped = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
        a, order = carry[0][swapped], carry[1][swapped]
        factors = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        below = jnp.where(columns == k, factors, jnp.where(columns > k, a - factors * a[k], a))
        return (jnp.where(rows[:, None] > k, below, a), order), pivot

    (factored, order), pivots = jax.lax.scan(step, (matrix, rows), rows[: min(matrix.shape)])
    return factored, pivots, order


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def _cholesky(matrix: Matrix) -> Matrix:
    rows = jnp.arange(len(matrix))

    def step(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        column = jnp.where(rows >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - column[:, None] * column, column

    factor = jax.lax.scan(step, matrix, rows)[1].T
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.nan)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower

    @functools.partial(jnp.vectorize, signature="(n,n),(n,m)->(n,m)")
    def substituted(a: Matrix, b: Matrix) -> Matrix:
        rows = jnp.arange(len(a))

        def step(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
            solved = rest[k] if unit_diagonal else rest[k] / a[k, k]
            return rest - a[:, k, None] * solved, solved

        return jax.lax.scan(step, b, rows, reverse=not lower)[1]

    return substituted(a, b) if left_side else substituted(a, b.mT).mT


def _linear_solve(*args: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    """Run the solver of a `custom_linear_solve`. Its other jaxprs serve only for derivatives."""
    first = const_lengths.matvec + const_lengths.vecmat
    own = args[first : first + const_lengths.solve]
    return core.jaxpr_as_fun(jaxprs.solve)(*own, *args[sum(const_lengths) :])


RULES: dict[str, Callable[..., Any]] = {
    "bitcast_convert_type": _bitcast,
    "cholesky": _cholesky,
    "cummax": functools.partial(_cumulative, jnp.maximum),
    "cummin": functools.partial(_cumulative, jnp.minimum),
    "cumprod": functools.partial(_cumulative, jnp.multiply),
    "cumsum": functools.partial(_cumulative, jnp.add),
    "custom_linear_solve": _linear_solve,
    "empty": lambda *, shape, dtype: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype: jnp.zeros((), dtype),
    "erf_inv": _erf_inv,
    "lu": _lu,
    "sort": _sort,
    "triangular_solve": _triangular_solve,
    "unvmap_all": lambda x: x.all(),
    "unvmap_any": lambda x: x.any(),
    "unvmap_max": lambda x: x.max(),
}
"""Each takes the operands, and the parameters that it names."""

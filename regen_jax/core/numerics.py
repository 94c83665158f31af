"""Helpers for arrays and pytrees: arithmetic that stays finite, stacks, and checks of arguments."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .clock import in_seconds
from .errors import InputError

Scalar = Float[Array, ""]
Tree = TypeVar("Tree")
PLAIN_NUMBERS = frozenset({float, int, np.float64})
MAX_COUNT = 1e6
"""The most samples in a running mean. Beyond that, float32 would round each update away."""


@jax.custom_jvp
def divide(top: Float[Array, "..."], bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """top / bottom, and 0 where bottom is 0."""
    zero = bottom == 0
    return jnp.where(zero, 0, top / jnp.where(zero, 1, bottom))


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, which underflows on the faint edge of a pulse.
    top, bottom = primals
    ratio = divide(top, bottom)
    return ratio, (tangents[0] - ratio * tangents[1]) * divide(jnp.ones_like(bottom), bottom)


def reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 / x, and 0 where x is 0."""
    return divide(jnp.ones_like(x), x)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """√x, with value and slope 0 where x ≤ 0."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def matrix_product(
    a: Float[Array, "... i k"], b: Float[Array, "... k j"]
) -> Float[Array, "... i j"]:
    """a @ b, as products and sums. For small matrices in a batch, those compile to faster code."""
    return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)


def diagonal_of(a: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The diagonal, as products and sums. `jnp.diagonal` is a gather, which is slow in a batch."""
    return (a * np.eye(a.shape[-1], dtype=a.dtype)).sum(axis=-1)


def mean_decay(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − e⁻ˣ)/x: the mean of e⁻ˢ over [0, x], which turns an Euler step into an exact one."""
    small = jnp.abs(x) < jnp.finfo(x.dtype).eps ** (1 / 3)
    large = jnp.where(small, 1, x)
    near = jnp.where(small, x, 0)
    return jnp.where(small, 1 - near / 2 + near**2 / 6, -jnp.expm1(-large) / large)


def only_if(needed: Array, update: Callable[[Tree], Tree], old: Tree) -> Tree:
    """`update(old)` if needed, or else `old`, as a branch."""
    return jax.lax.cond(needed, update, lambda same: same, old)


def updated_if(needed: Array, update: Callable[[Tree], Tree], old: Tree) -> Tree:
    """`update(old)` if needed, or else `old`. The work is skipped if no run of a batch needs it."""
    return jax.lax.cond(
        unvmap_any(needed), lambda x: select(needed, update(x), x), lambda x: x, old
    )


def select(condition: Bool[ArrayLike, ""], chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def advance(state: Tree, step: Float[ArrayLike, ""], rate: Tree) -> Tree:
    """state + step · rate, leaf by leaf."""
    return jax.tree.map(lambda x, slope: x + step * slope, state, rate)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def stacked(trees: list[Tree]) -> Tree:
    """One pytree whose leaves have a new first axis, which runs over `trees`."""
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def indexed(tree: Tree, index: Any) -> Tree:
    """`leaf[index]` for every leaf. An index of None adds a first axis of length 1."""
    return jax.tree.map(lambda x: x[index], tree)


def map_stacked(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.vmap(function)(*trees)`, without the cost of batching if the first axis has length 1."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    return indexed(function(*indexed(trees, 0)), None)


def scan_stacked(step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, tree: Any) -> Any:
    """`jax.lax.scan(step, start, tree)`, without a loop if the first axis has length 1."""
    if len(jax.tree.leaves(tree)[0]) > 1:
        return jax.lax.scan(step, start, tree)
    end, result = step(start, indexed(tree, 0))
    return end, indexed(result, None)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def largest_sample(dtype: DTypeLike) -> float:
    """The largest value that least squares can take in without overflow in its sums of squares."""
    return math.sqrt(jnp.finfo(dtype).max) / 1024


def squarable(x: Any) -> Any:
    """Whether each value is finite, and small enough for least squares."""
    return abs(x) < largest_sample(x.dtype)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every real number as an array of `dtype`, so that none is baked into a compiled program."""

    def convert(leaf: Any) -> Any:
        number = isinstance(leaf, int | float) and not isinstance(leaf, bool)
        return jnp.asarray(leaf, dtype) if number or eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree)


def as_time(t: ArrayLike) -> Scalar:
    """The time as a float array, even if it is a Python number or an integer."""
    return jnp.asarray(t, jnp.result_type(t, float))


def precision(dtype: DTypeLike | None) -> np.dtype:
    """The dtype to compute in. The default is float64 after `configure()`."""
    widest = jax.dtypes.canonicalize_dtype(float)
    if dtype is None:
        return widest
    if not any(np.dtype(known) == dtype for known in (np.float32, widest)):
        raise InputError(f"dtype must be float32 or, after configure(), float64; not {dtype!r}")
    return np.dtype(dtype)


def able_to_hold(dtype: np.dtype) -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX has this dtype, whether or not `configure()` was called."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def is_traced(*trees: PyTree) -> bool:
    """Whether values are hidden by jit, vmap or grad, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


@contextlib.contextmanager
def traceable(what: str) -> Iterator[None]:
    """Turn JAX's errors about untraceable code into advice. `what` names the user's function."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{what} must be traceable by JAX: use jax.numpy and jax.random in place of numpy and "
            "math, and jnp.where in place of if"
        ) from error


def unmasked(value: Any) -> Any:
    """Replace masked entries by NaN or NaT. `np.asarray` would expose the values beneath them."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.kind in "biu":
            value = value.astype(float)
        missing: Any = np.array("NaT" if value.dtype.kind in "mM" else np.nan, value.dtype)
        return value.filled(missing)
    if isinstance(value, list | tuple) and not PLAIN_NUMBERS.issuperset(map(type, value)):
        return list(map(unmasked, value))
    return value


def positive_number(name: str, value: Any) -> float:
    """Check a setting that must be known before compiling. A duration gives its seconds."""
    if is_traced(value):
        raise InputError(f"{name} fixes the number of steps, so it cannot be a traced value")
    value = in_seconds(unmasked(value))
    if eqx.is_array(value) and value.shape == ():
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def as_key(key: Any) -> Array:
    """A typed random key, from a key of either kind or from a whole number."""
    if isinstance(key, numbers.Integral):
        if not isinstance(key, bool) and 0 <= int(key) < 2**32:
            return jax.random.key(np.uint32(int(key)))
    elif eqx.is_array(key):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one jax.random.key or a seed from 0 to 2³² − 1, not {key!r}")

"""The loop over rows whose values are known, compiled once for records of every length.

Only `take_row` is compiled, with the estimator's arrays as arguments. So a new length, time step or
value of a knob compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.numerics import Scalar, Tree, able_to_hold, is_traced
from ...core.regression import Rows
from ...kernels import streams
from ...kernels.streams.jitted import JittedStream
from ...kernels.switch import rewrites_are_on
from ..digest import has_users_code, step_digest
from .loop import Health, Outcome, Samples
from .monitor import Doubts
from .state import FitState, Shape, given_in, initial_state
from .step import Report, take_row


@dataclasses.dataclass(frozen=True)
class Stepper:
    """`take_row` in a compiled loop, for one estimator and rows of one shape.

    Attributes:
        stream: The compiled step.
        knobs: The estimator's arrays.
        fresh: The state before any row.
        layout: Its tree structure.
    """

    stream: streams.Stream
    knobs: list[Any]
    fresh: FitState
    layout: Any

    def usable(self, samples: Samples) -> Bool[np.ndarray, " leading"]:
        """Which of the leading rows can be used. Only the step knows, so it tries ever more."""
        used = np.zeros(0, bool)
        while used.sum() < 2 and used.size < len(samples.times):
            leading = Samples(*(x[: max(2 * used.size, 2)] for x in samples))
            used = np.asarray(self.take(self.fresh, leading, 0.0, 0.0).used)
        return used

    def take(self, state: FitState, samples: Samples, dt: Any, first_step: Any) -> Outcome:
        """Take in the rows. The last two arguments are those of `take_row`."""
        constants, rows = self._constants(dt, first_step), list(map(np.asarray, samples))
        with able_to_hold(self.fresh.dtype):
            leaves, by_row, flags = self.stream.run(constants, jax.tree.leaves(state), rows)
        report: Any = by_row[:-1]
        return Outcome(self.state_of(leaves), health_from(flags), Report(*report), by_row[-1])

    def held(self, state: FitState, dt: float) -> streams.Held:
        """Hold a state, to take one row at a time.

        Its inputs are ψ, w and t. Its outputs are a `Report`, and whether the row was used.
        """
        with able_to_hold(self.fresh.dtype):
            return self.stream.held(self._constants(dt, 0.0), jax.tree.leaves(state))

    def state_of(self, leaves: Any) -> FitState:
        """Put a state together from the arrays that the stream keeps."""
        return self.layout.unflatten(leaves)

    def _constants(self, dt: Any, first_step: Any) -> list[Any]:
        real = self.fresh.dtype.type
        return [*self.knobs, real(dt), real(first_step)]


def stepper_for(
    estimator: AbstractEstimator, shape: Shape, dtype: np.dtype, hac: bool, digest: str, in_c: bool
) -> Stepper | None:
    """Compile the step of an estimator in this dtype, or find it in the cache.

    `digest` is from `digest_for`. Unless `in_c`, JAX runs the step even if there is a C compiler.
    The result is None inside `jit`, or if a stage closes over a traced value.
    """
    if is_traced(in_jax_arrays(0)):
        return None
    leaves, structure = jax.tree.flatten(estimator)
    values = tuple(_bytes(x) for x in leaves if eqx.is_array(x))
    form = structure, *map(_kind, leaves), digest, _settings()
    return _stepper(_Key(estimator, form, shape, dtype, hac, in_c), values)


def required_stepper(
    estimator: AbstractEstimator, shape: Shape, dtype: np.dtype, hac: bool, in_c: bool = True
) -> Stepper:
    """`stepper_for`, for a caller that cannot fall back on JAX's scan."""
    digest = digest_for(estimator, shape, dtype, slopes=False)
    if (stepper := stepper_for(estimator, shape, dtype, hac, digest, in_c)) is None:
        raise InputError("this does not work under jit, vmap or grad: use Estimator.step there")
    return stepper


def health_from(flags: Float[np.ndarray, " flags"]) -> Health:
    """Unpack the one array in which a stream gives the `Health` of its state."""
    estimator_finite, all_finite, correlated, uneven, not_at_rest = (flags[:5] > 0).tolist()
    doubts = Doubts(correlated, uneven, not_at_rest, flags[5:].copy())
    return Health(estimator_finite, all_finite, doubts)


def digest_for(estimator: AbstractEstimator, shape: Shape, dtype: np.dtype, slopes: bool) -> str:
    """A hash of what the user's code in the estimator computes, or "" if there is no such code."""
    if not has_users_code(estimator):
        return ""
    row: Any = np.zeros(shape, dtype), np.zeros(shape[0], dtype)
    return step_digest(estimator, given_in(estimator, Rows(*row)), slopes)


@jax.jit
def in_jax_arrays(tree: Tree) -> Tree:
    """Convert a few numbers to JAX arrays, several times faster than `jax.device_put` does."""
    return tree


@dataclasses.dataclass(frozen=True)
class _Key:
    """All on which the compiled step depends. In comparisons, `form` stands for the estimator."""

    estimator: AbstractEstimator = dataclasses.field(compare=False)
    form: Hashable
    shape: Shape
    dtype: np.dtype
    hac: bool
    in_c: bool


def _kind(leaf: Any) -> Any:
    """A leaf's part of the cache's key. What cannot be hashed is covered by the digest."""
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    return type(leaf), leaf if isinstance(leaf, Hashable) else None


def _is_random_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _bytes(array: Any) -> bytes:
    return np.asarray(jax.random.key_data(array) if _is_random_key(array) else array).tobytes()


def _settings() -> Any:
    return jax.dtypes.canonicalize_dtype(float), rewrites_are_on()


@functools.lru_cache(maxsize=16)
def _stepper(key: _Key, values: Any) -> Stepper | None:
    """The stepper for these values of the knobs, on which only its first state depends."""
    if (compiled := _compiled(key)) is None:
        return None
    start, stream = compiled
    arrays = filter(eqx.is_array, jax.tree.leaves(key.estimator))
    # Copies, as the owner of a NumPy array may change it.
    knobs = [x if _is_random_key(x) else np.array(x) for x in arrays]
    fresh = jax.device_get(start(knobs))
    return Stepper(stream, knobs, fresh, jax.tree.structure(fresh))


@functools.lru_cache(maxsize=256)
def _compiled(key: _Key) -> tuple[Callable[[list[Any]], FitState], streams.Stream] | None:
    """Compile the first state as a function of the knobs, and the step."""
    arrays, rest = eqx.partition(key.estimator, eqx.is_array)
    knobs, structure = jax.tree.flatten(arrays)

    def with_knobs(knobs: list[Any]) -> AbstractEstimator:
        return eqx.combine(jax.tree.unflatten(structure, knobs), rest)

    @jax.jit
    def start(knobs: list[Any]) -> FitState:
        return initial_state(with_knobs(knobs), key.shape, key.dtype, key.hac)

    def step(constants: Any, state: FitState, given: tuple[Rows, Scalar]) -> tuple[FitState, Any]:
        knobs, dt, first_step = constants
        return take_row(with_knobs(knobs), state, *given, dt, first_step)

    def summary(constants: Any, state: FitState) -> Float[Array, " flags"]:
        return jnp.hstack(jax.tree.leaves(Health.of(with_knobs(constants[0]), state)))

    starting = start.trace(knobs)
    if is_traced(starting.jaxpr.consts):
        return None
    fresh = starting.out_info
    zero = fresh.clock.latest
    traced = streams.traced(step, summary, (knobs, zero, zero), fresh, (fresh.row, zero))
    if is_traced(traced.step.consts):
        return None
    with ThreadPoolExecutor(1) as pool:  # XLA works beside the translation
        compiling = pool.submit(starting.lower().compile)
        stream = streams.compiled(traced) if key.in_c else JittedStream(traced)
        return compiling.result(), stream

"""The loop over samples whose values are known, compiled once for records of every length.

It computes what `loop.run_rows` does. Only the step from one row to the next is compiled, and NumPy
keeps the clock.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, Tree, able_to_hold, all_finite, is_traced
from ...core.regression import Rows
from ...estimator import Estimator
from ...kernels import streams
from ...kernels.switch import rewrites_are_on
from ..fingerprint import has_users_code, step_digest
from .loop import FitState, Report, check_kept, given_in, initial_state, is_sound, measured, taken
from .monitor import Doubts

Regressors = Float[np.ndarray, "rows m q"]
Outputs = Float[np.ndarray, "rows m"]
Times = Float[np.ndarray, " rows"]


class Summary(NamedTuple):
    """Of a state. `sound` is of the estimator's part, and `finite` of all of it."""

    sound: bool
    finite: bool
    doubts: Doubts

    @classmethod
    def of(cls, flags: Float[np.ndarray, " flags"]) -> "Summary":
        sound, finite, *faults = (flags[:5] > 0).tolist()
        return cls(sound, finite, Doubts(*faults, flags[5:].copy()))  # pyright: ignore[reportCallIssue]


@dataclasses.dataclass(frozen=True)
class Stepper:
    """For rows of one shape.

    Attributes:
        knobs: the estimator's arrays. Others can take their place with no new compilation.
        fresh: the state from which a record starts.
    """

    stream: streams.Stream
    knobs: list[Any]
    fresh: FitState

    @classmethod
    def of(
        cls, estimator: Estimator, shape: tuple[int, int], dtype: np.dtype, hac: bool, key: str
    ) -> "Stepper | None":
        """None inside `jit`, or if a stage closes over a value that `vmap` or `grad` hides.

        The estimator must be in this `dtype`. `key` names what its user's code computes.
        """
        if is_traced(in_jax_arrays(0)):
            return None
        leaves, structure = jax.tree.flatten(estimator)
        values = tuple(_bytes(x) for x in leaves if eqx.is_array(x))
        form = _Form((structure, *map(_kind, leaves)), shape, dtype, hac, key, _settings())
        return _stepper(form, values, _Ignored(estimator))

    def run(
        self, state: FitState, psi: Regressors, w: Outputs, elapsed: Times | None, dt: float | None
    ) -> tuple[FitState, Report, Bool[np.ndarray, " rows"], Summary]:
        """Take in rows, with their times or else a constant step."""
        if state is not self.fresh:
            check_kept(state, self.fresh)
        clock = jax.tree.map(np.asarray, state.clock)
        if elapsed is not None:
            first_step = self._first_step(state, psi, w, elapsed)
            state = self.with_lone_row_again(state, first_step)
            return self._run(state, psi, w, elapsed, 0.0, first_step)
        assert dt is not None
        dtype = clock.latest.dtype
        ticks = np.arange(len(w), dtype=dtype) + clock.started
        times = clock.latest + dtype.type(dt) * ticks
        state, *rest = self._run(state, psi, w, times, dt, dt)
        clock = state.clock._replace(started=np.ones((), dtype), latest=times[-1])
        return dataclasses.replace(state, clock=clock), *rest  # pyright: ignore[reportReturnType]

    def held(self, state: FitState, dt: float | None) -> streams.Held:
        """Its inputs are ψ, w and t. Its outputs are a `Report`, and whether the row was used."""
        with able_to_hold(self.fresh.clock.latest.dtype):
            return self.stream.held(self._constants(dt or 0.0, 0.0), jax.tree.leaves(state))

    def state_of(self, leaves: Any) -> FitState:
        return jax.tree.unflatten(jax.tree.structure(self.fresh), leaves)

    def with_lone_row_again(self, state: FitState, step: float) -> FitState:
        """If only one row has been used, take it in afresh, now that its length is known."""
        if np.asarray(state.clock.used) != 1:
            return state
        clock = state.clock._replace(used=self.fresh.clock.used)
        psi, w, t = (np.asarray(x)[None] for x in jax.tree.leaves((state.row, clock.latest)))
        return self._run(dataclasses.replace(self.fresh, clock=clock), psi, w, t, 0.0, step)[0]

    def _first_step(self, state: FitState, psi: Regressors, w: Outputs, times: Times) -> float:
        """From the first row in use to the second, or 0 while there is only one."""
        clock = jax.tree.map(np.asarray, state.clock)
        known, count = [clock.latest] * int(clock.used), 1
        # A model says which rows it can use, so ever more are tried.
        while len(known) < 2 and count < 2 * len(times):
            count *= 2
            used = self._run(state, psi[:count], w[:count], times[:count], 0.0, 0.0)[2]
            known = [*known[: int(clock.used)], *times[:count][used][:2]]
        return float(known[1] - known[0]) if len(known) > 1 else 0.0

    def _run(
        self,
        state: FitState,
        psi: Regressors,
        w: Outputs,
        times: Times,
        dt: float,
        first_step: float,
    ) -> tuple[FitState, Report, Bool[np.ndarray, " rows"], Summary]:
        with able_to_hold(self.fresh.clock.latest.dtype):
            leaves, (*report, used), summary = self.stream.run(
                self._constants(dt, first_step), jax.tree.leaves(state), (psi, w, times)
            )
        fields: Any = report
        return self.state_of(leaves), Report(*fields), used, Summary.of(summary)

    def _constants(self, dt: float, first_step: float) -> list[Any]:
        real = self.fresh.clock.latest.dtype.type
        return [*self.knobs, real(dt), real(first_step)]


def digest_for(estimator: Estimator, shape: tuple[int, int], dtype: np.dtype, slopes: bool) -> str:
    """Names what the user's code in the estimator computes. It is empty if there is none."""
    if not has_users_code(estimator):
        return ""
    row: Any = np.zeros(shape, dtype), np.zeros(shape[0], dtype)
    return step_digest(estimator, given_in(estimator, Rows(*row)), slopes)


@jax.jit
def in_jax_arrays(tree: Tree) -> Tree:
    """For a few numbers, this is several times faster than `jax.device_put`."""
    return tree


class _Form(NamedTuple):
    """All on which the compiled step depends."""

    estimator: Any
    shape: tuple[int, int]
    dtype: np.dtype
    hac: bool
    key: str
    settings: Any


@dataclasses.dataclass(frozen=True)
class _Ignored:
    """An argument that is no part of a cache's key."""

    value: Any = dataclasses.field(compare=False)


def _kind(leaf: Any) -> Any:
    """What cannot be hashed is a user's own, so the digest covers what it does."""
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    return type(leaf), leaf if isinstance(leaf, Hashable) else None


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _bytes(array: Any) -> bytes:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array).tobytes()


def _settings() -> Any:
    return jnp.result_type(float), rewrites_are_on()


@functools.lru_cache(maxsize=16)
def _stepper(form: _Form, values: Any, estimator: _Ignored) -> Stepper | None:
    """The first state may depend on the knobs' values, but nothing that is compiled does."""
    if (compiled := _compiled(form, estimator)) is None:
        return None
    start, stream = compiled
    arrays = filter(eqx.is_array, jax.tree.leaves(estimator.value))
    knobs = [x if _is_key(x) else np.array(x) for x in arrays]  # its owner may change a NumPy array
    return Stepper(stream, knobs, start(knobs))


@functools.lru_cache(maxsize=256)
def _compiled(
    form: _Form, example: _Ignored
) -> tuple[Callable[[list[Any]], FitState], streams.Stream] | None:
    """The first state as a function of the knobs, and the step."""
    arrays, rest = eqx.partition(example.value, eqx.is_array)
    knobs, structure = jax.tree.flatten(arrays)

    def with_knobs(knobs: list[Any]) -> Estimator:
        return eqx.combine(jax.tree.unflatten(structure, knobs), rest)

    @jax.jit
    def start(knobs: list[Any]) -> FitState:
        return initial_state(with_knobs(knobs), form.shape, form.dtype).with_sandwich(form.hac)

    def step(constants: Any, state: FitState, given: tuple[Rows, Scalar]) -> tuple[FitState, Any]:
        """A `dt` of 0 means that the rows' times give the steps."""
        (knobs, dt, first_step), (row, t) = constants, given
        estimator = with_knobs(knobs)
        row, usable = measured(estimator, row, t)
        usable &= jnp.isfinite(t)
        t = jnp.where(usable, t, 0)
        since = jnp.where(state.clock.used > 0, t - state.clock.latest, first_step)
        state, report = taken(estimator, state, row, t, usable, jnp.where(dt > 0, dt, since))
        return state, (report, usable)

    def summary(constants: Any, state: FitState) -> Float[Array, " flags"]:
        faults = state.doubts(with_knobs(constants[0]))
        sound = is_sound(state)
        return jnp.hstack([sound, sound & all_finite((state.monitor, state.sandwich)), *faults])

    if is_traced(fresh := start(knobs)):
        return None
    zero = fresh.clock.latest
    traced = streams.traced(step, summary, (knobs, zero, zero), fresh, (fresh.row, zero))
    return None if is_traced(traced.step.consts) else (start, streams.compiled(traced))

"""The loop over samples whose values are known, compiled once for records of every length.

It computes what `loop.run_rows` does. Only the step from one row to the next is compiled, and NumPy
keeps the clock.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, Tree, all_finite, is_traced
from ...core.regression import Rows
from ...estimator import Estimator
from ...kernels import streams
from ...kernels.switch import rewrites_are_on
from ..fingerprint import step_digest
from .loop import FitState, Report, check_kept, given_in, initial_state, is_sound, measured, taken
from .monitor import doubts

Times = Float[np.ndarray, " rows"]


class Summary(NamedTuple):
    """Of a state. `sound` is of the estimator's part, and `finite` of all of it."""

    sound: bool
    finite: bool
    correlated: bool
    uneven: bool


@dataclasses.dataclass(frozen=True)
class Stepper:
    """For rows of one shape.

    Attributes:
        knobs: the estimator's arrays. Others can take their place with no new compilation.
        fresh: the state from which a record starts.
    """

    stream: streams.Stream
    knobs: list[Array]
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
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)
        values = tuple(np.asarray(x).tobytes() for x in map(_bits, leaves) if eqx.is_array(x))
        form = _Form((structure, kinds), shape, dtype, hac, key, _settings())
        return _stepper(form, values, _Ignored(estimator))

    def run(
        self, state: FitState, rows: Rows, elapsed: Times | None, dt: float | None
    ) -> tuple[FitState, Report, Bool[np.ndarray, " rows"], Summary]:
        """Take in rows, with their times or else a constant step."""
        if state is not self.fresh:
            check_kept(state, self.fresh)
        clock = jax.tree.map(np.asarray, state.clock)
        if elapsed is not None:
            first_step = self._first_step(state, rows, elapsed)
            state = self.with_lone_row_again(state, first_step)
            return self._run(state, rows, elapsed, 0.0, first_step)
        assert dt is not None
        dtype = clock.latest.dtype
        ticks = np.arange(len(rows.output), dtype=dtype) + clock.started
        times = clock.latest + dtype.type(dt) * ticks
        state, *rest = self._run(state, rows, times, dt, dt)
        clock = state.clock._replace(started=np.ones((), dtype), latest=times[-1])
        return dataclasses.replace(state, clock=clock), *rest  # pyright: ignore[reportReturnType]

    def held(self, state: FitState, dt: float | None) -> streams.Held:
        """Its inputs are ψ, w and t. Its outputs are a `Report`, and whether the row was used."""
        return self.stream.held(self._constants(dt or 0.0, 0.0), jax.tree.leaves(state))

    def state_of(self, leaves: Any) -> FitState:
        return jax.tree.unflatten(jax.tree.structure(self.fresh), leaves)

    def with_lone_row_again(self, state: FitState, step: float) -> FitState:
        """If only one row has been used, take it in afresh, now that its length is known."""
        if np.asarray(state.clock.used) != 1:
            return state
        clock = state.clock._replace(used=self.fresh.clock.used)
        row, t = jax.tree.map(lambda x: np.asarray(x)[None], (state.row, clock.latest))
        return self._run(dataclasses.replace(self.fresh, clock=clock), row, t, 0.0, step)[0]

    def _first_step(self, state: FitState, rows: Rows, times: Times) -> float:
        """From the first row in use to the second, or 0 while there is only one."""
        clock = jax.tree.map(np.asarray, state.clock)
        known, count = [clock.latest] * int(clock.used), 1
        # A model says which rows it can use, so ever more are tried.
        while len(known) < 2 and count < 2 * len(times):
            count *= 2
            some = Rows(rows.regressor[:count], rows.output[:count])
            used = self._run(state, some, times[:count], 0.0, 0.0)[2]
            known = [*known[: int(clock.used)], *times[:count][used][:2]]
        return float(known[1] - known[0]) if len(known) > 1 else 0.0

    def _run(
        self, state: FitState, rows: Rows, times: Times, dt: float, first_step: float
    ) -> tuple[FitState, Report, Bool[np.ndarray, " rows"], Summary]:
        inputs: Any = rows.regressor, rows.output, times
        leaves, (*report, used), summary = self.stream.run(
            self._constants(dt, first_step), jax.tree.leaves(state), inputs
        )
        fields: Any = report
        return self.state_of(leaves), Report(*fields), used, Summary(*summary.tolist())

    def _constants(self, dt: float, first_step: float) -> list[Any]:
        real = self.fresh.clock.latest.dtype.type
        return [*self.knobs, real(dt), real(first_step)]


def digest_for(estimator: Estimator, shape: tuple[int, int], dtype: np.dtype, slopes: bool) -> str:
    """Names what the user's code in the estimator computes. It is empty if there is none."""
    row: Any = np.zeros(shape, dtype), np.zeros(shape[0], dtype)
    return step_digest(estimator, given_in(estimator, Rows(*row)), slopes)


@jax.jit
def in_jax_arrays(tree: Tree) -> Tree:
    """For many small arrays, this is several times faster than `jax.device_put`."""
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


def _bits(leaf: Any) -> Any:
    is_key = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def _settings() -> Any:
    return jnp.result_type(float), rewrites_are_on()


@functools.lru_cache(maxsize=16)
def _stepper(form: _Form, values: Any, estimator: _Ignored) -> Stepper | None:
    """The first state may depend on the knobs' values, but the compiled step does not."""
    knobs, rest = eqx.partition(estimator.value, eqx.is_array)
    if is_traced(fresh := _fresh(estimator.value, form.shape, form.dtype, form.hac, form.key)):
        return None
    stream = _stream(form, _Ignored((knobs, rest, fresh)))
    return None if stream is None else Stepper(stream, jax.tree.leaves(knobs), fresh)


@eqx.filter_jit
def _fresh(
    estimator: Estimator, shape: tuple[int, int], dtype: np.dtype, hac: bool, key: str
) -> FitState:
    return initial_state(estimator, shape, dtype).with_sandwich(hac)


@functools.lru_cache(maxsize=256)
def _stream(_: _Form, examples: _Ignored) -> streams.Stream | None:
    knobs, rest, fresh = examples.value

    def step(constants: Any, state: FitState, given: tuple[Rows, Scalar]) -> tuple[FitState, Any]:
        """A `dt` of 0 means that the rows' times give the steps."""
        (knobs, dt, first_step), (row, t) = constants, given
        estimator = eqx.combine(knobs, rest)
        row, usable = measured(estimator, row, t)
        usable &= jnp.isfinite(t)
        t = jnp.where(usable, t, 0)
        since = jnp.where(state.clock.used > 0, t - state.clock.latest, first_step)
        state, report = taken(estimator, state, row, t, usable, jnp.where(dt > 0, dt, since))
        return state, (report, usable)

    def summary(constants: Any, state: FitState) -> Bool[Array, " 4"]:
        faults = doubts(eqx.combine(constants[0], rest), state.monitor)
        sound = is_sound(state)
        return jnp.stack([sound, sound & all_finite((state.monitor, state.sandwich)), *faults])

    zero = fresh.clock.latest
    traced = streams.traced(step, summary, (knobs, zero, zero), fresh, (fresh.row, zero))
    return None if is_traced(traced.step.consts) else streams.compiled(traced)

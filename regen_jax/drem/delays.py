"""Extension by delays."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.limits import checked_count
from ..core.numerics import Scalar
from ..core.ranges import POSITIVE
from ..core.regression import Rows
from ..core.stage import AbstractStage, Rate
from ..core.timing import rounding

_MAX_MEMORY = 1_000_000


class History(NamedTuple):
    """The latest samples, in a ring, and the slot that is next to be overwritten."""

    times: Float[Array, " memory"]
    rows: Float[Array, "memory q+1"]
    slot: Scalar


class Delays(AbstractStage):
    """The extension that stacks the present measurement on q − 1 delayed copies of it.

    The rows of [Ψ | W] are [ψᵀ | w] now and at each delay ago, and 0 before t = 0.

    A vector field has no past, so in continuous time it takes those q rows as its regression.
    `simulate` supplies them. With samples the stage keeps the last `memory` rows itself, and its
    output is not a number if a delay reaches back further than they do.

    Args:
        delays: q − 1 distinct times, in seconds.
        memory: How many samples are kept.
    """

    delays: Knob = knob(POSITIVE)
    memory: int = eqx.field(static=True, default=1024)

    def __check_init__(self) -> None:
        checked_count("memory", self.memory, _MAX_MEMORY)

    def needed_lags(self, regression: Rows) -> Float[Array, " q"]:
        return jnp.pad(self.delays.ravel(), (1, 0))

    def _check(self, regression: Rows, rows: int) -> None:
        m, q = regression.regressor.shape
        if self.delays.size != q - 1:
            raise InputError(f"{q} parameters need {q - 1} delays, not {self.delays.size}")
        if m != rows:
            raise InputError(f"Delays takes {rows} rows of one output here, not {m}")

    def init(self, regression: Rows) -> None:
        self._check(regression, rows=regression.parameters)

    def init_sampled(self, regression: Rows) -> History:
        self._check(regression, rows=1)
        dtype = regression.output.dtype
        long_ago = jnp.full(self.memory, jnp.finfo(dtype).min)
        rows = jnp.zeros((self.memory, regression.parameters + 1), dtype)
        return History(long_ago, rows, jnp.zeros((), dtype))

    def vector_field(self, t: Scalar, state: None, regression: Rows) -> None:
        return None

    def step(
        self, t: Scalar, dt: Scalar, state: History | None, regression: Rows
    ) -> History | None:
        if state is None:
            return None
        slot = state.slot.astype(int)
        rows = state.rows.at[slot].set(regression.augmented[0])
        return History(state.times.at[slot].set(t), rows, (state.slot + 1) % self.memory)

    def fastest_rate(self, t: Scalar, state: History | None, regression: Rows) -> Rate:
        return 0.0

    def output(self, t: Scalar, state: History | None, regression: Rows) -> Rows:
        if state is None:
            return regression
        before = state.times <= (t + rounding(t) - self.delays.ravel())[:, None]
        latest = jnp.argmax(jnp.where(before, state.times, -jnp.inf), axis=1)
        started = (t + rounding(t) >= self.delays.ravel())[:, None]
        forgotten = jnp.where(started, jnp.nan, 0)
        past = jnp.where(before.any(axis=1, keepdims=True), state.rows[latest], forgotten)
        return Rows.split(jnp.concatenate([regression.augmented, past]))

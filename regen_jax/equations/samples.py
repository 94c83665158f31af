"""The filters of an equation, a sample at a time.

Between samples a term follows the cubic through its last four values, and the filters are solved
exactly for that. They are stable at any step, and their error falls with its fourth power.
"""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.numerics import Scalar, all_finite, divide, select, zeros_like
from ..core.regression import Rows
from ..core.timing import rounding
from . import lags
from .filters import Filters, Sample
from .filters import State as FilterState
from .transients import Transients

Hold = Literal["next", "previous", "linear"]
"""What an input does between rows: it holds until the next, has held since the last, or ramps."""
HOLDS: tuple[Hold, ...] = get_args(Hold)

# A step is a gap if it is this many times the usual one; or the second, if the filter is fast too.
LONG_GAP, _SHORT_GAP, _FAST = 4.5, 1.5, 0.5
# An input is taken to be held if this share of its movement comes in jumps: changes that are
# this many times the one before.
_IN_STEPS, _JUMP = 0.3, 10.0
# A step this many times an earlier one does not build on that, which would magnify the noise.
_UNEVEN = 3.7


class State(NamedTuple):
    """The filters, and what they need of the samples so far.

    Attributes:
        past: the last three samples, the latest first.
        steps: the two steps between those, or 0 where there is none to build on.
        time: that of the latest.
        usual: the usual step, or 0 before the second sample.
        rates: those of the filters; 0 before the first sample, and negative after a restart.
        movement: each signal's squared changes: all of them, and those that were jumps.
        rows: the regression at the latest sample.
    """

    filters: FilterState
    past: Float[Array, "3 signals"]
    steps: Float[Array, " 2"]
    time: Scalar
    usual: Scalar
    rates: Float[Array, " 2"]
    movement: Float[Array, "2 signals"]
    rows: Rows


class Sampler(NamedTuple):
    """`inputs` marks the signals to which `hold` applies."""

    filters: Filters
    from_rest: bool
    hold: Hold | None
    inputs: tuple[bool, ...]

    def empty(self, sample: Sample) -> State:
        zero, pair = jnp.zeros((), sample.dtype), jnp.zeros(2, sample.dtype)

        def shapes() -> tuple[FilterState, Rows]:
            entering = self.filters.entering(zero, sample)
            own = self.filters.started(entering, self.from_rest, restartable=True)
            return own, self.filters.rows(own, entering)

        own, rows = zeros_like(jax.eval_shape(shapes))
        past = jnp.zeros((3, sample.size), sample.dtype)
        return State(own, past, pair, zero, zero, pair, past[:2], rows)

    def step(self, t: Scalar, dt: Scalar, state: State, sample: Sample) -> State:
        entering, first = self.filters.entering(t, sample), state.rates[0] == 0
        if state.filters.slow is None:
            return state._replace(rows=self.filters.rows(state.filters, entering))
        # Samples may have been passed over. Where none was, dt has more digits than a difference.
        elapsed = t - state.time
        h = jnp.where((elapsed <= 0) | (jnp.abs(elapsed - dt) <= rounding(t)), dt, elapsed)
        rates = jnp.stack([self.filters.rate, self.filters.fast_rate])
        afresh = first | self._is_gap(h, state.usual) | (rates != state.rates).any()

        change = jnp.where(first, 0, sample - state.past[0]) ** 2
        jumps = change > (_JUMP * (state.past[0] - state.past[1])) ** 2
        movement = state.movement + jnp.stack([change, jnp.where(jumps, change, 0)])
        own = self._advanced(state.filters, h, self._path(t, h, state, sample, movement))
        if own.fast is not None:  # a term had no value, as q'^1.5 has none where q' is negative
            afresh |= ~all_finite(own.slow)
        own = select(afresh, self.filters.started(entering, False), own)
        if self.from_rest:
            own = select(first, self.filters.started(entering, True, restartable=True), own)

        # All samples weigh alike, as they do in least squares.
        rows = jax.tree.map(_flushed, self.filters.rows(own, entering, span=1.0))
        # The first steps have no cubic. Left out, their error is one more initial condition.
        rough = afresh | ((state.steps[0] == 0) & (own.transients.sums[0, 0] == 0))  # pyright: ignore[reportOptionalMemberAccess]
        own = own._replace(transients=select(rough, own.transients, self._with_row(own, entering)))
        past = jnp.concatenate([sample[None], jnp.where(first, sample, state.past[:2])])
        steps = jnp.where(afresh, 0, jnp.stack([h, state.steps[0]]))
        usual = jnp.where(
            state.usual > 0, 0.9 * state.usual + 0.1 * jnp.minimum(h, 3 * state.usual), h
        )
        return State(own, past, steps, t, jnp.where(first, 0, usual), rates, movement, rows)

    def restarted(self, state: State) -> State:
        """The next sample starts the filters afresh, as it does when their rates have changed."""
        return state._replace(rates=-jnp.abs(state.rates))

    def held(self, movement: Float[Array, "2 signals"]) -> Bool[ArrayLike, " signals"]:
        """Which signals are taken to be level between rows."""
        held = np.array(self.inputs) & (self.hold != "linear")
        return held if self.hold else held & (movement[1] > _IN_STEPS * movement[0])

    def _is_gap(self, h: Scalar, usual: Scalar) -> Bool[Array, ""]:
        """What the signals did in a gap is unknown, so it counts as a new initial condition."""
        limit = jnp.where(self.filters.rate * h > _FAST, _SHORT_GAP, LONG_GAP)
        return (usual > 0) & (h > limit * usual)

    def _path(
        self,
        t: Scalar,
        h: Scalar,
        state: State,
        sample: Sample,
        movement: Float[Array, "2 signals"],
    ) -> Float[Array, "3 channels"]:
        """What enters the filters at the start, the middle and the end of the step."""
        held, recent = self.held(movement), jnp.concatenate([sample[None], state.past])
        levels = recent[:-1] if self.hold == "previous" else recent[1:]
        samples, (a, b) = jnp.where(held, levels[0], recent), state.steps
        if self.filters.form.order == 1:
            # Where an input jumps, such an output has a corner, which a cubic would round off.
            now, before = jnp.any(held & (levels[1:] != levels[:-1]), axis=1)
            a, b = jnp.where(now, 0, a), jnp.where(now | before, 0, b)
        # The terms are interpolated, and not the signals, which could overshoot out of a domain.
        times = t - jnp.stack([jnp.zeros_like(h), h, h + a, h + a + b])
        end, start, older, oldest = jax.vmap(self.filters.entering)(times, samples)
        # Newton's divided differences.
        slopes = divide(end - start, h), divide(start - older, a), divide(older - oldest, b)
        bends = divide(slopes[0] - slopes[1], h + a), divide(slopes[1] - slopes[2], a + b)
        third = jnp.where(_UNEVEN * b > h, divide(bends[0] - bends[1], h + a + b), 0)
        sag = jnp.where(_UNEVEN * a > h, h**2 / 4 * (bends[0] + third * (h / 2 + a)), 0)
        return jnp.stack([start, (start + end) / 2 - sag, end])

    def _advanced(
        self, state: FilterState, h: Scalar, path: Float[Array, "3 channels"]
    ) -> FilterState:
        assert state.slow is not None and state.transients is not None
        fast, age, span = state.fast, state.age, self.filters.rate * h
        if fast is not None and age is not None:
            (start, middle, end), fast_span = path, self.filters.fast_rate * h
            half = jnp.stack([start, (3 * start + 6 * middle - end) / 8, middle])
            way = fast, lags.stepped(fast, fast_span / 2, half), lags.stepped(fast, fast_span, path)
            path = jax.vmap(self.filters.channels)(jnp.stack(way), path)
            settled = self.filters.weight(state) > 0
            path = jnp.where(jnp.isfinite(path) | settled, path, 0)
            fast, age = way[-1], age + fast_span
        both = jnp.concatenate([state.slow, state.transients.modes], axis=1)
        both = lags.stepped(both, span, jnp.pad(path, ((0, 0), (0, 1))))
        return FilterState(both[:, :-1], fast, state.transients._replace(modes=both[:, -1:]), age)

    def _with_row(self, state: FilterState, entering: lags.Channels) -> Transients:
        assert state.transients is not None
        channels = self.filters.defined(state.fast, entering)
        columns = self.filters.columns(self.filters.derivatives(state, channels))
        products = state.transients.products(columns, self.filters.weight(state))
        return state.transients._replace(sums=state.transients.sums + products)


def _flushed(x: Array) -> Array:
    """0 where the square underflows, so that a silence begins at the same row on any processor."""
    faint = jnp.abs(x) < float(jnp.finfo(x.dtype).smallest_normal) ** 0.5
    return x - jax.lax.stop_gradient(jnp.where(faint, x, 0))

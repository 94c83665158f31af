"""The filters of an equation, a sample at a time.

Between samples a term follows the cubic through its last four values, and the filters are solved
exactly for the parabola through that cubic's start, middle and end. They are stable at any step,
and their error falls with its fourth power. An input may be *held* instead: constant over the step.
After a gap in time the filters start again, with unknown initial conditions.
"""

from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.clock import MISSED_ROW, MISSED_THREE_ROWS, is_gap
from ..core.model import Sample
from ..core.numerics import Scalar, all_finite, divide, select, zeros_like
from ..core.regression import Rows
from ..core.timing import rounding
from . import lags
from .filters import Filters, FilterState
from .lags import Lags

Path = Float[Array, "3 channels"]
"""What enters a filter at the start, the middle and the end of a step."""
Hold = Literal["next", "previous", "linear"]
"""What an input does between rows: it holds until the next, has held since the last, or ramps."""
HOLDS: tuple[Hold, ...] = get_args(Hold)

_FAST = 0.5  # if λ times the step is over this, the filter cannot bridge even one missed row
_STEADY = 0.25  # a clock is steady if its last two steps differ by less than this share
_WHOLE = 0.01  # or if this step is within so much of a whole multiple of an earlier one
# An input is taken to be held if this share of its movement comes in jumps: changes that are
# this many times the one before.
_IN_STEPS, _JUMP = 0.3, 10.0
# The cubic leaves out an earlier step that is this many times shorter, as it would magnify noise.
_UNEVEN = 3.7


class SampledState(NamedTuple):
    """The filters, and what they need of the samples so far.

    Attributes:
        past: the last three samples, the latest first.
        steps: the two time steps between those, or 0 for one that is missing or a gap.
        time: that of the latest.
        usual: the usual step, or 0 before the second sample.
        rates: the slow and the fast filter's; 0 before any sample, and negative after a restart.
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


class Move(NamedTuple):
    """The step from one sample to the next.

    Attributes:
        h: its length.
        unseen: the share of it that belongs to missing rows.
        recent: the new sample, and the three before it.
        steps: the two steps before this one.
        held: the signals that are constant during it.
        afresh: whether it is a gap, after which the initial conditions are unknown again.
    """

    t: Scalar
    h: Scalar
    usual: Scalar
    unseen: Scalar
    recent: Float[Array, "4 signals"]
    steps: Float[Array, " 2"]
    movement: Float[Array, "2 signals"]
    held: Bool[Array, " signals"]
    first: Bool[Array, ""]
    afresh: Bool[Array, ""]


class Filtered(NamedTuple):
    """The filters after a step, and their rows. `rough` rows follow a gap, and are set to 0."""

    filters: FilterState
    rows: Rows
    afresh: Bool[Array, ""]
    rough: Bool[Array, ""]


class Sampler(NamedTuple):
    """Steps the filters from sample to sample. `inputs` marks the signals that may be held."""

    filters: Filters
    from_rest: bool
    hold: Hold | None
    inputs: tuple[bool, ...]

    def empty(self, sample: Sample) -> SampledState:
        zero, pair = jnp.zeros((), sample.dtype), jnp.zeros(2, sample.dtype)

        def shapes() -> tuple[FilterState, Rows]:
            entering = self.filters.entering(zero, sample)
            own = self.filters.started(entering, self.from_rest, restartable=True)
            return own, self.filters.rows(own, entering)

        own, rows = zeros_like(jax.eval_shape(shapes))
        past = jnp.zeros((3, sample.size), sample.dtype)
        return SampledState(own, past, pair, zero, zero, pair, past[:2], rows)

    def move(self, t: Scalar, dt: Scalar, state: SampledState, sample: Sample) -> Move:
        """Measure the step to this sample, and find whether it is a gap and what is held in it."""
        first, (last, before) = state.rates[0] == 0, state.steps
        # Samples may have been passed over. Where none was, dt has more digits than a difference.
        elapsed = t - state.time
        h = jnp.where((elapsed <= 0) | (jnp.abs(elapsed - dt) <= rounding(t)), dt, elapsed)
        # Only the second step can show that the first was a gap.
        opened_with_gap = (before == 0) & (last == state.usual) & is_gap(last, h, MISSED_THREE_ROWS)
        usual = jnp.where(opened_with_gap, h, state.usual)
        limit = jnp.where(self.filters.rate * h > _FAST, MISSED_ROW, MISSED_THREE_ROWS)
        gap = (state.rates[0] <= 0) | opened_with_gap | is_gap(h, usual, limit)

        change = jnp.where(gap, 0, sample - state.past[0]) ** 2
        earlier = (state.past[0] - state.past[1]) ** 2
        jumps = jnp.where((last > 0) & (change > _JUMP**2 * earlier), change, 0)
        # A change with none before it is judged a row late, by the one after it.
        unjudged = ~gap & (last > 0) & (before == 0)
        jumps += jnp.where(unjudged & (earlier > _JUMP**2 * change), earlier, 0)
        movement = jnp.where(opened_with_gap, 0, state.movement) + jnp.stack([change, jumps])

        # If rows of a steady clock are missing, a held input may have jumped at any of them.
        recent, held = jnp.concatenate([sample[None], state.past]), jnp.asarray(self.held(movement))
        ticks = divide(h, before)
        steady = jnp.abs(last - before) <= _STEADY * last
        steady |= jnp.abs(ticks - jnp.round(ticks)) < _WHOLE
        missed = steady & is_gap(h, usual, MISSED_ROW)
        gap |= missed & (held & (recent[1:] != recent[:-1])).any()

        unseen = jnp.where(missed, 1 - divide(usual, h), 0)
        usual = jnp.where(usual > 0, 0.9 * usual + 0.1 * jnp.minimum(h, 3 * usual), h)
        afresh = gap | (self._rates() != state.rates).any()
        usual = jnp.where(first, 0, usual)
        return Move(t, h, usual, unseen, recent, state.steps, movement, held, first, afresh)

    def step(self, move: Move, state: SampledState) -> SampledState:
        """Take in the sample at the end of this step."""
        return self.state_after(move, self.filtered(move, state.filters))

    def state_after(self, move: Move, filtered: Filtered) -> SampledState:
        """The state at the end of a step, from the result of `filtered`."""
        (own, rows, afresh, _), sample = filtered, move.recent[0]
        past = jnp.where(move.first, sample, move.recent[:-1])
        steps = jnp.where(afresh, 0, jnp.stack([move.h, move.steps[0]]))
        rates = self._rates()
        return SampledState(own, past, steps, move.t, move.usual, rates, move.movement, rows)

    def filtered(self, move: Move, state: FilterState) -> Filtered:
        """Advance the filters over a step, and read the regression at its end."""
        filters, afresh = self.filters, move.afresh
        entering = filters.entering(move.t, move.recent[0])
        own = self._advanced(state, move.h, self._path(move))
        if own.fast is not None:  # a term had no value, as q'^1.5 has none where q' is negative
            afresh |= ~all_finite(own.slow)
        own = select(afresh, filters.started(entering, False), own)
        if self.from_rest:
            own = select(move.first, filters.started(entering, True, restartable=True), own)

        transients: Any = own.transients
        # The first steps have too few samples for a cubic. If their rows are left out, the error
        # that they leave in the filter is fitted with the initial conditions.
        rough = afresh | ((move.steps[0] == 0) & (transients.sums[0, 0] == 0))
        # All samples weigh alike, as they do in least squares.
        rows = filters.rows(own, entering, span=1.0)
        empty = eqx.tree_at(lambda x: (x.regressor, x.output), rows, replace_fn=jnp.zeros_like)
        rows = jax.tree.map(_flushed, select(rough & ~move.first, empty, rows))
        products = transients.products(filters.columns_at(own, entering), filters.weight(own))
        sums = jnp.where(rough, transients.sums, transients.sums + products)
        own = own._replace(transients=transients._replace(sums=sums))
        return Filtered(own, rows, afresh, rough)

    def impulses(
        self, move: Move, fast: Lags | None, slow: Lags, recent: Array
    ) -> tuple[Any, Lags]:
        """Step the filters' responses to unit impulses of noise, as an output is stepped."""
        path = _cubic(move.h, *self._usable_steps(move), recent)
        if fast is not None:
            way = self._fast_states(fast, move.h, path)
            fast, path = way[-1], jax.vmap(lambda *x: self.filters.delayed(*x)[0])(way, path)
        return fast, lags.stepped(slow, self.filters.rate * move.h, path)

    def restarted(self, state: SampledState) -> SampledState:
        """The next sample starts the filters afresh, as it does when their rates have changed."""
        return state._replace(rates=-jnp.abs(state.rates))

    def held(self, movement: Float[Array, "2 signals"]) -> Bool[ArrayLike, " signals"]:
        """Which signals are taken to be constant between rows."""
        held = np.array(self.inputs) & (self.hold != "linear")
        return held if self.hold else held & (movement[1] > _IN_STEPS * movement[0])

    def has_corner(self, move: Move) -> Bool[Array, " 2"]:
        """Whether a held input has jumped at the start of this step, and of the one before."""
        levels = self._levels(move)
        return jnp.any(move.held & (levels[1:] != levels[:-1]), axis=1)

    def _rates(self) -> Float[Array, " 2"]:
        return jnp.stack([self.filters.rate, self.filters.fast_rate])

    def _levels(self, move: Move) -> Float[Array, "3 signals"]:
        """The value at which each signal would be held in this step, and in the two before."""
        return move.recent[:-1] if self.hold == "previous" else move.recent[1:]

    def _usable_steps(self, move: Move) -> tuple[Scalar, Scalar]:
        """The two earlier steps, or 0 for one that the path must not use."""
        a, b = move.steps
        if self.filters.form.order > 1:
            return a, b
        # Where an input jumps, a first-order plant's output has a corner that a cubic rounds off.
        now, before = self.has_corner(move)
        return jnp.where(now, 0, a), jnp.where(now | before, 0, b)

    def _path(self, move: Move) -> Path:
        """The filters' input at the start, the middle and the end of the step."""
        h, (a, b) = move.h, self._usable_steps(move)
        # Over missing rows, a held input is taken to have followed a line: this is its mean.
        level = self._levels(move)[0] + move.unseen / 2 * (move.recent[0] - move.recent[1])
        samples = jnp.where(move.held, level, move.recent)
        # The terms are interpolated, and not the signals, which could overshoot out of a domain.
        times = move.t - jnp.stack([jnp.zeros_like(h), h, h + a, h + a + b])
        return _cubic(h, a, b, jax.vmap(self.filters.entering)(times, samples))

    def _fast_states(self, fast: Lags, h: Scalar, path: Path) -> Float[Array, "3 length channels"]:
        """The fast filter's state at the start, the middle and the end of the step."""
        (start, middle, end), span = path, self.filters.fast_rate * h
        half = jnp.stack([start, (3 * start + 6 * middle - end) / 8, middle])
        return jnp.stack([fast, lags.stepped(fast, span / 2, half), lags.stepped(fast, span, path)])

    def _advanced(self, state: FilterState, h: Scalar, path: Path) -> FilterState:
        """Step both filters exactly, and the modes of the initial conditions with the slow one."""
        assert state.slow is not None and state.transients is not None
        fast, age, span = state.fast, state.age, self.filters.rate * h
        if fast is not None and age is not None:
            way = self._fast_states(fast, h, path)
            path = jax.vmap(self.filters.channels)(way, path)
            settled = self.filters.weight(state) > 0
            path = jnp.where(jnp.isfinite(path) | settled, path, 0)
            fast, age = way[-1], age + self.filters.fast_rate * h
        both = jnp.concatenate([state.slow, state.transients.modes], axis=1)
        both = lags.stepped(both, span, jnp.pad(path, ((0, 0), (0, 1))))
        return FilterState(both[:, :-1], fast, state.transients._replace(modes=both[:, -1:]), age)


def _cubic(h: Scalar, a: Scalar, b: Scalar, values: Float[Array, "4 channels"]) -> Path:
    """The cubic through four values, latest first, with the steps h, a and b between them."""
    end, start, older, oldest = values
    # Newton's divided differences.
    slopes = divide(end - start, h), divide(start - older, a), divide(older - oldest, b)
    bends = divide(slopes[0] - slopes[1], h + a), divide(slopes[1] - slopes[2], a + b)
    third = jnp.where(_UNEVEN * b > h, divide(bends[0] - bends[1], h + a + b), 0)
    sag = jnp.where(_UNEVEN * a > h, h**2 / 4 * (bends[0] + third * (h / 2 + a)), 0)
    return jnp.stack([start, (start + end) / 2 - sag, end])


def _flushed(x: Array) -> Array:
    """x, or 0 if its square underflows, so that rows turn to 0 alike on every processor."""
    faint = jnp.abs(x) < float(jnp.finfo(x.dtype).smallest_normal) ** 0.5
    return x - jax.lax.stop_gradient(jnp.where(faint, x, 0))

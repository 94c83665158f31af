"""One extended Kalman filter, in square-root form, which finds the noise levels that it lacks."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import (
    MAX_COUNT,
    Scalar,
    divide,
    indexed,
    only_if,
    reciprocal,
    root,
    select,
)
from ..equations.algebra import Symbol
from ..equations.statements import start_name
from .belief import FilterState
from .factor import confined, deviations, widened
from .inputs import Interval
from .noise import MODEL, OUTLIER, SENSOR, WANDER, MeasurementNoise, ProcessNoise
from .prediction import predicted
from .unknowns import Unknowns, Vector

# A reading is passed over if its squared error is this many variances, up to so many in a row.
_MOST_OUTLIERS = 3
_COLOUR = 0.85  # the share of a sensor's slow noise that is left a row later
_SPEEDS = 1000.0  # the most rows over which the sizes of the slopes are averaged
_UNDONE = 0.25  # a lone filter adds up to this share of a correction's square to its variance
_EARLY, _LATER = 128, 16  # it does so at each of its first rows, and then once in so many
_FELT = 0.2  # wander is not raised once it makes this share of a prediction's variance
_COUNTING = 0.1  # the share of the model's error in a state that sums the inputs from a known start
_UNSURE = 0.25  # while the noise is a guess, it is at least this share of the prediction's variance


class Row(NamedTuple):
    """A sample, as the filters take it.

    Attributes:
        interval: From the row before. Its length is 0 at the first.
        present: 1 for each output that has a reading.
        first: 1 if the states are at their starts.
    """

    interval: Interval
    inputs: Float[Array, " inputs"]
    readings: Float[Array, " outputs"]
    present: Float[Array, " outputs"]
    first: Scalar


def _window(state: FilterState) -> Scalar:
    """The number of rows that the mean of the `speeds` stands for."""
    return jnp.minimum(1 + state.rows / 4, _SPEEDS)


class Filter:
    """The filter's equations, for a model and the noise levels that were given.

    The first level of process noise is the model's error: each equation's slope is taken to be off
    by noise in proportion to its own size. Then come those of the slow part of each sensor's noise,
    and those of the states that wander.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        noise: Mapping[str, Any],
        process_noise: Mapping[str, Any],
        caution: Any,
    ) -> None:
        self.unknowns, self.noise, self.process_noise = unknowns, noise, process_noise
        self.caution, form = caution, unknowns.model.form
        free = {x: i for i, x in enumerate(form.states) if str(x) not in process_noise}
        self.wandering = np.array([i for x, i in free.items() if x in form.wandering], int)
        self.margins = np.array(
            [MODEL] + [SENSOR] * len(unknowns.coloured) + [WANDER] * len(self.wandering)
        ).T
        self.inexact = np.array([(x in free) * self._inexactness(x) for x in form.states])

    def _inexactness(self, state: Symbol) -> float:
        """The share of the model's error that a state's equation has."""
        model, slope = self.unknowns.model, Symbol(state.name, state.order + 1)
        if slope not in model.form.highest:  # it is another state, as an angle's is its speed
            return 0.0
        unknown = {*model.form.states, *map(Symbol, model.parameters)}
        started = state in dict(model.form.starts) or start_name(state) in model.known
        return _COUNTING if started and unknown.isdisjoint(model.form.needs([slope])) else 1.0

    def empty(self, row: Row) -> FilterState:
        """The filter before any row, at the `initial` guesses or else amid the ranges."""
        dtype, prior = row.first.dtype, self.unknowns.prior
        middle = jnp.full(self.unknowns.size, 0.5, dtype)
        mean, spread = prior(dtype, middle)
        return self.at(mean, spread, prior(dtype)[1])

    def at(self, mean: Vector, spread: Vector, prior: Vector) -> FilterState:
        """A new filter. `spread` has its own standard deviations, and `prior` the ranges'."""
        size, dtype, levels = len(mean), mean.dtype, self.margins.shape[1]
        zeros, zero = jnp.zeros(levels, dtype), jnp.zeros((), dtype)
        outputs = jnp.zeros(len(self.unknowns.model.outputs), dtype)
        return FilterState(
            mean=mean,
            factor=jnp.diag(spread),
            unseen=jnp.diag(prior),
            mean_slopes=jnp.zeros((levels, size), dtype),
            covariance_slopes=(jnp.zeros((size, size), dtype),) * levels,
            noise=MeasurementNoise.empty(outputs),
            process=ProcessNoise(zeros, zeros, zeros),
            speeds=jnp.zeros(self.unknowns.states, dtype),
            outliers=outputs,
            rows=zero,
            likelihood=zero,
            copies_starts=zero + 1,
            origin=mean,
        )

    def members_of(self, state: FilterState) -> FilterState:
        """The filter as a bank of one."""
        return indexed(state, None)

    def for_new_trial(self, state: FilterState, fresh: FilterState) -> FilterState:
        """Take the states from a fresh filter, and keep the rest."""
        kept = np.arange(len(state.mean)) >= self.unknowns.moving + self.unknowns.copies
        return state._replace(
            mean=jnp.where(kept, state.mean, fresh.mean),
            factor=jnp.where(kept[:, None], state.factor, fresh.factor),
            unseen=jnp.where(kept[:, None], state.unseen, fresh.unseen),
            mean_slopes=kept * state.mean_slopes,
            covariance_slopes=tuple(np.outer(kept, kept) * x for x in state.covariance_slopes),
            copies_starts=fresh.copies_starts,
        )

    def taken(self, state: FilterState, row: Row, guesses: Array, floors: Array) -> FilterState:
        """Take in a row, given a guess and a floor for each noise's variance.

        A guess is negative once the filter can judge the noise for itself.
        """
        if self.unknowns.states:
            state = only_if(row.first > 0, lambda x: self._started(x, row), state)
        before = state.mean[: self.unknowns.states]
        if self.unknowns.moving or self.process_noise:
            state = only_if(
                row.interval.length > 0, lambda x: self._predicted(x, row.interval), state
            )
        felt = jnp.zeros_like(state.process.level)
        for index, known in enumerate(zip(guesses, floors, strict=True)):
            corrected = functools.partial(self._corrected, row, index, *known)
            state, shares = only_if(row.present[index] > 0, corrected, (state, 0 * felt))
            felt = jnp.maximum(felt, shares)
        if self.wandering.size:  # more wander helps only until it makes much of a reading's doubt
            due = (state.noise.lags & (row.present > 0)).any() & (felt > 0) & (felt < _FELT)
            least = jnp.where(due, self._high_levels(state, row.interval.length), 0)
            state = state._replace(process=state.process.raised(least))
        if self.unknowns.states:
            outliers = (state.outliers * row.present).max()
            lost = functools.partial(self._lost, before=before, h=row.interval.length)
            state = only_if((outliers > 0) & (outliers <= _MOST_OUTLIERS), lost, state)
        if not (self.unknowns.is_linear or self.unknowns.copies):
            state = only_if(
                (state.rows < _EARLY) | (state.rows % _LATER == 0), self._doubted, state
            )
        low, high = self.unknowns.limits(state.mean.dtype, row.first > 0, state.copies_starts > 0)
        outside = ((state.mean < low) | (state.mean > high)).any()
        return state._replace(
            mean=only_if(outside, lambda x: confined(x, state.factor, low, high), state.mean)
        )

    def _started(self, state: FilterState, row: Row) -> FilterState:
        starts = functools.partial(self.unknowns.starts, readings=row.readings, inputs=row.inputs)
        state = state.moved(starts(state.mean), jax.jacfwd(starts)(state.mean))
        # A replay may know that the model is off, and then it doubts the given starts too.
        doubts = (
            10 * state.process.level[0] * root(state.speeds * self.inexact.astype(state.mean.dtype))
        )
        return state._replace(factor=widened(state.factor, doubts))

    def _predicted(self, state: FilterState, interval: Interval) -> FilterState:
        unknowns, h = self.unknowns, interval.length
        n, moving, units = unknowns.states, unknowns.moving, np.eye(unknowns.size, dtype=h.dtype)
        x, jacobian = predicted(unknowns, state.mean, interval) if n else (units[0, :0], units[:0])
        speeds = ((x - state.mean[:n]) / h) ** 2
        speeds = state.speeds + (speeds - state.speeds) / _window(state)

        level = jnp.where(state.rows == 0, self._high_levels(state, h), state.process.level)
        errors = (h * self.inexact.astype(h.dtype) * speeds)[:, None] * units[:n]
        shapes = jnp.vstack([errors.sum(axis=0), units[n:moving], h * units[self.wandering]])
        added = (level[:, None] * shapes).sum(axis=0).at[:n].add(state.speeds * interval.unseen**2)
        for own in (x for x in unknowns.each if x.name in self.process_noise):
            place = unknowns.place(own.name)
            scale = own.value(state.mean[place]) if own.kind == "log" else 1.0
            added = added.at[place].add(h * (self.process_noise[own.name] / scale) ** 2)
        leading = 1 + max([moving - 1, *map(unknowns.place, self.process_noise)])

        x = jnp.concatenate([x, _COLOUR * state.mean[n:moving]])
        state = state.moved(x, jnp.concatenate([jacobian, _COLOUR * units[n:moving]]))
        state = state._replace(mean=unknowns.wrapped(state.mean))
        return state._replace(
            factor=widened(state.factor, root(added[:leading])),
            covariance_slopes=tuple(
                x + shapes[i] * units for i, x in enumerate(state.covariance_slopes)
            ),
            process=state.process._replace(level=level),
            speeds=speeds,
            rows=jnp.minimum(state.rows + 1, MAX_COUNT),
        )

    def _lost(self, state: FilterState, before: Array, h: Scalar) -> FilterState:
        """After an outlier, doubt the states' motion, which a wrong input may have caused.

        At first that is the motion since `before`, the last row, and at last all the recent motion.
        """
        recent = h * root(state.speeds * _window(state))
        latest = state.mean[: len(before)] - before
        motion = jnp.where(state.outliers.max() < _MOST_OUTLIERS, latest, recent)
        return state._replace(factor=widened(state.factor, motion))

    def _doubted(self, state: FilterState) -> FilterState:
        """Doubt the parameters' latest corrections while they are poor, as nothing replays.

        All are forgotten alike, which keeps what is known of their ratios. One that enters
        nonlinearly is doubted by itself too.
        """
        unknowns, sizes = self.unknowns, deviations(state.factor)
        constant = np.arange(unknowns.size) >= unknowns.moving
        curved = [unknowns.place(x.name) for x in unknowns.each if x.kind in ("log", "size")]
        poor = jnp.minimum(divide(sizes, unknowns.prior(sizes.dtype)[1]), 1)
        doubts = root(_UNDONE * poor * constant) * (state.mean - state.origin)
        growth = 1 + constant * jnp.minimum((divide(doubts, sizes) ** 2).sum(), 1)
        factor = state.factor * jnp.sqrt(growth)
        if curved:
            factor = widened(factor, doubts * np.isin(range(unknowns.size), curved))
        return state._replace(factor=factor, origin=state.mean)

    def _high_levels(self, state: FilterState, h: Scalar) -> Array:
        """Levels at which the wandering states' variances would double in 100 steps, or else 0."""
        levels = divide(deviations(state.factor[self.wandering]) ** 2, 100 * h)
        return jnp.concatenate([np.zeros(self.margins.shape[1] - len(levels), h.dtype), levels])

    def _corrected(
        self, row: Row, index: int, guess: Scalar, floor: Scalar, old: tuple[FilterState, Array]
    ) -> tuple[FilterState, Array]:
        """Take in one output's reading, and learn the noise levels from its prediction error.

        It also gives the share of that error's variance which comes from each process noise.
        """
        state, unknowns, model = old[0], self.unknowns, self.unknowns.model
        name, t = model.outputs[index], row.interval.start + row.interval.length

        def output(z: Vector) -> Scalar:
            own = model.form.named(unknowns.values(t, z, row.inputs), [name])[name]
            slow = name in unknowns.coloured
            return own + z[unknowns.states + unknowns.coloured.index(name)] if slow else own

        expected, h = jax.value_and_grad(output)(state.mean)
        error, seen = row.readings[index] - expected, (h[:, None] * state.factor).sum(axis=0)
        doubt, noise = (seen * seen).sum(), indexed(state.noise, index)
        if name in self.noise:
            variance, unsure = self.noise[name] ** 2, jnp.zeros((), bool)
        else:
            unsure = guess >= 0
            variance = jnp.maximum(jnp.where(unsure, guess, noise.variance), floor)
        total = variance + doubt
        scaled = error * root(reciprocal(total))
        outliers = jnp.where((scaled**2 > OUTLIER) & ~unsure, state.outliers[index] + 1, 0)
        passed_over = (outliers > 0) & (outliers <= _MOST_OUTLIERS)

        used = variance if name in self.noise else variance * self.caution**2
        used += jnp.where(unsure, _UNSURE * doubt, 0)
        if not unknowns.is_linear:  # what the output's curvature spoils of this step is noise too
            step = (state.factor * seen).sum(axis=1) * divide(error, used + doubt)
            step = jnp.where(passed_over, 0, step)
            used += (output(state.mean + step) - expected - (h * step).sum()) ** 2
        after = state.measured(h, error, used)

        # The derivatives of this reading's log-likelihood with respect to the levels.
        capped = jnp.clip(scaled, -(OUTLIER**0.5), OUTLIER**0.5)
        leads = (state.mean_slopes * h).sum(axis=-1) * root(reciprocal(total))
        shares = divide((state.slopes_along(h) * h).sum(axis=-1), total)
        score = leads * capped + (capped**2 - 1) * shares / 2
        process = state.process.added(score, leads**2 + shares**2 / 2, self.margins)
        noise = noise._replace(variance=variance)
        noise = select(unsure, noise, noise.added(scaled, divide(variance, total)))
        after = after._replace(
            noise=jax.tree.map(lambda old, own: old.at[index].set(own), state.noise, noise),
            process=select(unsure, state.process, process),
        )
        after = select(passed_over, state._replace(likelihood=after.likelihood), after)
        outliers = state.outliers.at[index].set(outliers)
        return after._replace(outliers=outliers), shares * state.process.level

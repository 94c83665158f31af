"""One extended Kalman filter, in square-root form, which finds the noise levels that it lacks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import MAX_COUNT, Scalar, divide, indexed, matrix_product, reciprocal, root, select
from ..equations.algebra import Symbol
from .factor import Factor, deviations, informed, widened
from .noise import OUTLIER, MeasurementNoise, ProcessNoise
from .prediction import Interval, predicted
from .unknowns import K, Unknowns, Vector

# A reading is passed over if its squared error is this many variances, but not three in a row.
_MOST_OUTLIERS = 2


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


class FilterState(NamedTuple):
    """What one filter believes.

    Attributes:
        mean: The estimate of the `Unknowns`.
        factor: The square root of its covariance.
        unseen: The part of that factor which is left of the prior, as no reading has replaced it.
        mean_slopes: The mean's derivative with respect to each level of process noise.
        covariance_slopes: That of the covariance.
        speeds: The mean square of each state's slope.
        outliers: How many of each output's last readings were outliers.
        rows: The predictions made so far.
        likelihood: The logarithm of the readings' density, up to a constant.
        copies_starts: 1 if the copy of the states is that of their starts, which have ranges.
    """

    mean: Vector
    factor: Factor
    unseen: Float[Array, "unknowns unknowns"]
    mean_slopes: Float[Array, "levels unknowns"]
    covariance_slopes: Float[Array, "levels unknowns unknowns"]
    noise: MeasurementNoise
    process: ProcessNoise
    speeds: Float[Array, " states"]
    outliers: Float[Array, " outputs"]
    rows: Scalar
    likelihood: Scalar
    copies_starts: Scalar


class Filter:
    """The filter's equations, for a model and the noise levels that were given.

    The first level of process noise is the model's error: each equation's slope is taken to be off
    by noise in proportion to its own size. The others belong to the states that wander.
    """

    def __init__(
        self, unknowns: Unknowns, noise: Mapping[str, Any], process_noise: Mapping[str, Any]
    ) -> None:
        self.unknowns, self.noise, self.process_noise = unknowns, noise, process_noise
        form = unknowns.model.form
        free = {x: i for i, x in enumerate(form.states) if str(x) not in process_noise}
        self.wandering = [i for x, i in free.items() if x in form.wandering]
        # A state whose slope is another state, as an angle's is its speed, has an exact equation.
        self.inexact = [i for x, i in free.items() if Symbol(x.name, x.order + 1) in form.highest]

    def empty(self, initial: Mapping[str, Any], row: Row) -> FilterState:
        """The filter before any row, at the `initial` guesses or else in the middle of the ranges."""
        dtype, prior = row.first.dtype, self.unknowns.prior
        middle = jnp.full(self.unknowns.size, 0.5, dtype)
        return self.at(*prior(initial, dtype, middle), prior(initial, dtype)[1])

    def members_of(self, state: FilterState) -> FilterState:
        return indexed(state, None)

    def for_new_trial(self, state: FilterState, fresh: FilterState) -> FilterState:
        """Take the states from a fresh filter, and keep the rest."""
        kept = np.arange(len(state.mean)) >= self.unknowns.states + self.unknowns.copies
        return state._replace(
            mean=jnp.where(kept, state.mean, fresh.mean),
            factor=jnp.where(kept[:, None], state.factor, fresh.factor),
            unseen=jnp.where(kept[:, None], state.unseen, fresh.unseen),
            mean_slopes=kept * state.mean_slopes,
            covariance_slopes=np.outer(kept, kept) * state.covariance_slopes,
            copies_starts=fresh.copies_starts,
        )

    def at(self, mean: Vector, spread: Vector, prior: Vector) -> FilterState:
        """A filter before any row. `spread` and `prior` are its standard deviations and the ranges'."""
        size, dtype, levels = len(mean), mean.dtype, 1 + len(self.wandering)
        zeros, ones = jnp.zeros(levels, dtype), jnp.ones(len(self.unknowns.model.outputs), dtype)
        return FilterState(
            mean=mean,
            factor=jnp.diag(spread),
            unseen=jnp.diag(prior),
            mean_slopes=jnp.zeros((levels, size), dtype),
            covariance_slopes=jnp.zeros((levels, size, size), dtype),
            noise=MeasurementNoise.empty(0 * ones),
            process=ProcessNoise(zeros, zeros, zeros),
            speeds=jnp.zeros(self.unknowns.states, dtype),
            outliers=0 * ones,
            rows=zeros[0],
            likelihood=zeros[0],
            copies_starts=ones[0],
        )

    def taken(self, state: FilterState, row: Row, guesses: Array, floors: Array) -> FilterState:
        """Take in a row. `guesses` are the noises' variances while they are unsure, or else NaN."""
        if self.unknowns.states:
            state = jax.lax.cond(row.first > 0, self._started, lambda x, _: x, state, row)
            moves = row.interval.length > 0
            state = jax.lax.cond(moves, self._predicted, lambda x, _: x, state, row.interval)
        for index, known in enumerate(zip(guesses, floors, strict=True)):
            state = select(row.present[index] > 0, self._corrected(state, row, index, *known), state)
        return self._confined(state, row)

    def measured(self, state: FilterState, h: Vector, error: Scalar, variance: Scalar) -> FilterState:
        """The Kalman update for a reading of h·z with this prediction error and noise variance."""
        seen = (h[:, None] * state.factor).sum(axis=0)
        total = variance + (seen * seen).sum()
        gain = (state.factor * seen).sum(axis=1) * reciprocal(total)
        pushed = (state.covariance_slopes * h).sum(axis=-1)
        left = pushed - (pushed * h).sum(axis=-1, keepdims=True) * gain
        leads = (state.mean_slopes * h).sum(axis=-1, keepdims=True)
        lost = gain[:, None] * pushed[:, None, :] + left[:, :, None] * gain
        evidence = jnp.minimum(divide(error**2, total), OUTLIER) + jnp.log(total + (total == 0))
        return state._replace(
            mean=state.mean + gain * error,
            factor=informed(state.factor, seen, reciprocal(variance)),
            unseen=state.unseen - gain[:, None] * (h[:, None] * state.unseen).sum(axis=0),
            mean_slopes=state.mean_slopes - leads * gain + left * divide(error, total),
            covariance_slopes=state.covariance_slopes - lost,
            likelihood=state.likelihood - evidence / 2,
        )

    def moved(self, state: FilterState, x: Array, jacobian: Array) -> FilterState:
        """Replace the states by x, which is a function of the unknowns with this Jacobian."""
        n = len(x)

        def moved(rows: Array) -> Array:
            return jnp.concatenate([matrix_product(jacobian, rows), rows[..., n:, :]], axis=-2)

        return state._replace(
            mean=state.mean.at[:n].set(x),
            factor=moved(state.factor),
            unseen=moved(state.unseen),
            mean_slopes=moved(state.mean_slopes.T).T,
            covariance_slopes=moved(moved(state.covariance_slopes).mT),
        )

    def _started(self, state: FilterState, row: Row) -> FilterState:
        def starts(z: Vector) -> Array:
            return self.unknowns.started(z, row.readings, row.inputs)[: self.unknowns.states]

        state = self.moved(state, starts(state.mean), jax.jacfwd(starts)(state.mean))
        # A replay may know that the model is off, and then it doubts the given starts too.
        doubts = 10 * state.process.level[0] * root(state.speeds)
        return state._replace(factor=widened(state.factor, doubts))

    def _predicted(self, state: FilterState, interval: Interval) -> FilterState:
        unknowns, h = self.unknowns, interval.length
        n, size = unknowns.states, unknowns.size
        x, jacobian = predicted(unknowns, state.mean, interval)
        speeds = ((x - state.mean[:n]) / h) ** 2
        speeds = state.speeds + (speeds - state.speeds) / jnp.minimum(1 + state.rows / 4, K("SPEEDS", 1000))

        # Each level starts high, where it can be told soonest, and falls.
        first = [0.0 if unknowns.is_linear else K("EPS", 0.1) * h]
        first += [*self._wander_levels(state, h)]
        level = jnp.where(state.rows == 0, jnp.array(first, h.dtype), state.process.level)
        shapes = jnp.asarray(np.eye(size, dtype=h.dtype)[[0, *self.wandering]])
        shapes = h * shapes.at[0, :n].set(np.isin(range(n), self.inexact) * speeds)
        added = (level[:, None] * shapes).sum(axis=0)
        for own in (x for x in unknowns.each if x.name in self.process_noise):
            place = unknowns.place(own.name)
            scale = own.value(state.mean[place]) if own.kind == "log" else 1.0
            added = added.at[place].add(h * (self.process_noise[own.name] / scale) ** 2)
        leading = 1 + max([n - 1, *map(unknowns.place, self.process_noise)])

        state = self.moved(state, x, jacobian)
        return state._replace(
            factor=widened(state.factor, root(added[:leading])),
            covariance_slopes=state.covariance_slopes + shapes[:, None] * np.eye(size, dtype=h.dtype),
            process=state.process._replace(level=level),
            speeds=speeds,
            rows=jnp.minimum(state.rows + 1, MAX_COUNT),
        )

    def _wander_levels(self, state: FilterState, h: Scalar) -> Array:
        """The levels at which the wandering states' variances would double in 100 such steps."""
        return divide(deviations(state.factor[np.array(self.wandering, int)]) ** 2, 100 * h)

    def _corrected(
        self, state: FilterState, row: Row, index: int, guess: Scalar, floor: Scalar
    ) -> FilterState:
        """Take in one output's reading, and learn the noise levels from its prediction error."""
        unknowns, model = self.unknowns, self.unknowns.model
        name, t = model.outputs[index], row.interval.start + row.interval.length

        def output(z: Vector) -> Scalar:
            return model.form.named(unknowns.values(t, z, row.inputs), [name])[name]

        expected, h = jax.value_and_grad(output)(state.mean)
        error, seen = row.readings[index] - expected, (h[:, None] * state.factor).sum(axis=0)
        doubt, noise = (seen * seen).sum(), indexed(state.noise, index)
        if name in self.noise:
            variance, unsure = self.noise[name] ** 2, jnp.zeros((), bool)
        else:
            unsure = guess >= 0
            variance = jnp.maximum(jnp.where(unsure, guess, noise.variance), floor)
        total = variance + doubt
        surprise = jnp.minimum(divide(error**2, total), OUTLIER)

        used = variance + doubt * jnp.where(unsure, K("UNSURE", 0.25), 0)
        if not unknowns.is_linear:  # what the output's curvature spoils of this step is noise too
            step = (state.factor * seen).sum(axis=1) * divide(error, used + doubt)
            used += (output(state.mean + step) - expected - (h * step).sum()) ** 2
        after = self.measured(state, h, error, used)

        leads = (state.mean_slopes * h).sum(axis=-1) * root(reciprocal(total))
        shares = divide(((state.covariance_slopes * h).sum(axis=-1) * h).sum(axis=-1), total)
        score = leads * jnp.sign(error) * root(surprise) + (surprise - 1) * shares / 2
        process = state.process.added(score, leads**2 + shares**2 / 2)
        noise = noise._replace(variance=variance)
        noise = select(unsure, noise, noise.added(error * root(reciprocal(total)), divide(variance, total)))
        if self.wandering:
            least = jnp.append(0, self._wander_levels(state, row.interval.length))
            process = process.raised(jnp.where(noise.lags, least, 0))
        after = after._replace(
            noise=jax.tree.map(lambda old, own: old.at[index].set(own), state.noise, noise),
            process=select(unsure, state.process, process),
        )
        outliers = jnp.where((surprise == OUTLIER) & ~unsure, state.outliers[index] + 1, 0)
        passed_over = (outliers > 0) & (outliers <= _MOST_OUTLIERS)
        after = select(passed_over, state._replace(likelihood=after.likelihood), after)
        return after._replace(outliers=state.outliers.at[index].set(outliers))

    def _confined(self, state: FilterState, row: Row) -> FilterState:
        """Hold the entry that is farthest out of its range on it, and move the others to suit."""
        unknowns, mean, factor = self.unknowns, state.mean, state.factor
        starts = [row.first > 0] * unknowns.states + [state.copies_starts > 0] * unknowns.copies
        low, high = unknowns.limits(mean.dtype, jnp.array(starts, bool))
        scales = reciprocal(deviations(factor))
        excess = (mean - jnp.clip(mean, low, high)) * scales
        worst = np.arange(len(mean)) == jnp.argmax(abs(excess))
        step = ((worst * excess * scales)[:, None] * factor).sum(axis=0)
        return state._replace(mean=jnp.clip(mean - (factor * step).sum(axis=1), low, high))

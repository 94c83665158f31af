"""The observer: a bank of extended Kalman filters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.knobs import as_floats, knob
from ..core.limits import checked_count
from ..core.numerics import (
    Scalar,
    all_finite,
    divide,
    indexed,
    matrix_product,
    root,
    scan_stacked,
    select,
    squarable,
    stacked,
)
from ..core.ranges import NON_NEGATIVE, POSITIVE, REAL, Range
from ..core.regression import Estimate
from ..core.timing import rounding
from ..models.samples import Hold
from ..systems.reading import hint
from ..systems.system import System
from .filter import Filter, FilterState
from .model import SystemModel
from .noise import Roughness
from .prediction import Interval

MOST_MEMBERS = 256


class ObserverState(NamedTuple):
    filters: FilterState
    roughness: Roughness
    inputs: Float[Array, " inputs"]
    changes: Float[Array, " inputs"]
    has_input: Float[Array, " inputs"]
    time: Scalar
    rows: Scalar


def _by_name(what: str, given: Any, names: tuple[str, ...], allowed: Range) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dictionary, by the names {', '.join(names)}")
    found = {}
    for name, value in given.items():
        if name not in names:
            raise InputError(
                f"{what} has {name!r}, which is not known here{hint(str(name), names)}"
            )
        found[name] = as_floats(value)
    return found


class Observer(AbstractEstimator):
    """A bank of extended Kalman filters."""

    model: SystemModel
    members: int = eqx.field(static=True)
    noise: dict[str, Any] = knob(POSITIVE, converter=dict)
    process_noise: dict[str, Any] = knob(NON_NEGATIVE, converter=dict)
    initial: dict[str, Any] = eqx.field(metadata={"tunable": False})

    def __init__(
        self,
        model: System,
        members: int = 16,
        noise: Mapping[str, Any] | None = None,
        process_noise: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        hold: Hold | None = None,
    ) -> None:
        self.model = own = model if isinstance(model, SystemModel) else SystemModel(model, hold)
        self.members = checked_count("members", members, MOST_MEMBERS)
        unknowns = (*map(str, own.form.states), *own.parameters)
        self.noise = _by_name("noise", noise, own.outputs, POSITIVE)
        self.process_noise = _by_name("process_noise", process_noise, unknowns, NON_NEGATIVE)
        self.initial = _by_name("initial", initial, unknowns, REAL)

    @property
    def _filter(self) -> Filter:
        return Filter(self.model, self.noise, self.process_noise)

    def structure(self) -> str:
        return f"Observer({self.members} of {self.model.structure()})"

    def init(self, given: Any, /, *, sampled: bool = True) -> ObserverState:
        sample = self.model.sample(given)
        zero, inputs = jnp.zeros((), sample.dtype), jnp.zeros(len(self.model.inputs), sample.dtype)
        readings = jnp.zeros(len(self.model.outputs), sample.dtype)
        roughness = stacked([Roughness.empty(zero)] * len(readings))
        return ObserverState(
            self._started(readings, inputs), roughness, inputs, inputs, inputs, zero, zero
        )

    def _shares(self, dtype: Any) -> Array:
        size, random = self._filter.unknowns.size, np.random.RandomState(0)
        places = np.array([random.permutation(self.members) for _ in range(size)]).T
        return jnp.asarray((places + 0.5) / self.members, dtype)

    def _started(self, readings: Array, inputs: Array) -> FilterState:
        own = self._filter
        shares = self._shares(readings.dtype)
        centre, _ = own.unknowns.guess(
            jnp.full_like(shares[0], 0.5), readings, inputs, self.initial
        )

        def one(shares: Array) -> FilterState:
            mean, deviations = own.unknowns.guess(shares, readings, inputs, self.initial)
            return own.started(mean, centre, deviations, (readings, inputs))

        return scan_stacked(lambda _, x: (None, one(x)), None, shares)[1]

    def step(self, t: Scalar, dt: Scalar, state: ObserverState, given: Any, /) -> ObserverState:
        gap = t - state.time
        return self.step_after_gap(
            t, dt, jnp.where(abs(gap - dt) <= rounding(t), dt, gap), state, given
        )

    def step_after_gap(
        self, t: Scalar, dt: Scalar, gap: Scalar, state: ObserverState, given: Any
    ) -> ObserverState:
        own, sample = self._filter, self.model.sample(given)
        t = jnp.asarray(t, sample.dtype)
        cells, readings = self.model.input_cells(sample), self.model.readings(sample)
        inputs, present = jnp.where(squarable(cells), cells, state.inputs), squarable(readings)
        readings = jnp.where(present, readings, 0)
        running = (state.rows > 0) & (state.has_input > 0).all()
        filters = jax.lax.cond(
            running, lambda: state.filters, lambda: self._started(readings, inputs)
        )
        gap, changes = jnp.where(running, gap, 0), abs(inputs - state.inputs)
        smooth = (changes <= 10 * state.changes) | (self.model.hold is not None)
        interval = Interval(t - gap, gap, state.inputs, inputs, smooth.astype(t.dtype))
        rough = jax.vmap(lambda old, x, there: select(there, old.added(x), old))(
            state.roughness, readings, present
        )

        def taken(_: None, one: FilterState) -> tuple[None, FilterState]:
            one = jax.lax.cond(gap > 0, lambda x: own.predict(x, interval), lambda x: x, one)
            for index in range(len(readings)):
                after = own.correct(one, index, readings[index], indexed(rough, index), t, inputs)
                one = select(present[index], after, one)
            return None, own.confined(one)

        after = scan_stacked(taken, None, filters)[1]
        if self.members > 1:
            fine = jax.vmap(all_finite)(after)
            leader = jnp.argmax(jnp.where(fine, after.likelihood, -jnp.inf))
            best = indexed(after, leader)
            after = jax.vmap(
                lambda ok, x: select(ok, x, best._replace(likelihood=best.likelihood - 1e3))
            )(fine, after)
            after = after._replace(likelihood=after.likelihood - best.likelihood)
        has_input = jnp.where(squarable(cells), 1, state.has_input)
        changes = jnp.where((gap > 0) | (changes > 0) & running, changes, state.changes)
        return ObserverState(
            after, rough, inputs, changes, has_input, t, jnp.minimum(state.rows + 1, 1e6)
        )

    def for_new_trial(self, state: ObserverState) -> ObserverState:
        return state

    def output(self, t: Scalar, state: ObserverState, given: Any = None, /) -> Estimate:
        unknowns, filters, names = self._filter.unknowns, state.filters, self.model.observed
        weights = jnp.exp(filters.likelihood - filters.likelihood.max())
        weights /= weights.sum()
        means = filters.mean - filters.mean_slopes[:, 0]
        leader = means[jnp.argmax(weights)]
        periods = unknowns.periods(state.time, leader, state.inputs)
        means -= periods * jnp.round(divide(means - leader, periods))
        mean = (weights[:, None] * means).sum(0)
        mean = jnp.clip(mean, *unknowns.limits().astype(mean.dtype))

        def shown(z: Array) -> Array:
            named = self.model.form.named(unknowns.values(state.time, z, state.inputs))
            return jnp.stack([*unknowns.theta(z), *named.values()])

        values, slopes = shown(mean), jax.jacfwd(shown)(mean)

        def part(carried: Any, one: Any) -> Any:
            weight, own, factor, prior = one

            def added(carried: Any) -> Any:
                apart = (slopes * (own - mean)).sum(1) ** 2
                variance = (matrix_product(slopes, factor) ** 2).sum(1)
                unseen = (matrix_product(slopes, prior) * slopes).sum(1)
                return carried[0] + weight * (variance + apart), carried[1] + weight * unseen

            return jax.lax.cond(weight > 1e-9, added, lambda x: x, carried), None

        each = weights, means, filters.factor, filters.covariance_slopes[:, 0]
        (variances, unseen), _ = scan_stacked(part, (0 * values, 0 * values), each)
        found = values, root(variances), unseen <= 0.25 * variances
        q = len(self.model.parameters)
        observed = [dict(zip(names, x[q:], strict=True)) for x in found]
        return Estimate(
            *(x[:q] for x in found),
            observed=observed[0],
            observed_stderr=observed[1],
            observed_identified=observed[2],
        )

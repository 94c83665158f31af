"""One extended Kalman filter, in square-root form, which finds the noise levels that it lacks."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, indexed, matrix_product, root, select
from ..equations.algebra import Symbol
from .factor import Factor, informed, widened
from .model import AbstractSystemModel
from .noise import MeasurementNoise, ProcessNoise, Roughness
from .prediction import Interval, predicted
from .unknowns import Unknowns, Vector


def K(name, value):
    return float(os.environ.get(name, value))


_OUTLIER, _MOST_OUTLIERS = 36.0, 2
_UNSURE = 8


class FilterState(NamedTuple):
    mean: Vector
    factor: Factor
    mean_slopes: Float[Array, "1+levels unknowns"]
    covariance_slopes: Float[Array, "1+levels unknowns unknowns"]
    noise: MeasurementNoise
    process: ProcessNoise
    speeds: Float[Array, " states"]
    outliers: Float[Array, " outputs"]
    rows: Scalar
    likelihood: Scalar


class Filter:
    def __init__(
        self, model: AbstractSystemModel, noise: Mapping[str, Any], process_noise: Mapping[str, Any]
    ) -> None:
        self.model, self.noise, self.process_noise = model, noise, process_noise
        self.unknowns = Unknowns(model)
        form = model.form
        free = [x for x in form.states if str(x) not in process_noise]
        self.wandering = [form.states.index(x) for x in free if x in form.wandering]
        self.inexact = [
            form.states.index(x) for x in free if Symbol(x.name, x.order + 1) in form.highest
        ]

    def started(
        self, mean: Vector, centre: Vector, deviations: Vector, first: Any = None
    ) -> FilterState:
        factor, offset = jnp.diag(deviations), mean - centre
        if first is not None:
            slopes = jax.jacfwd(self.unknowns.started)(mean, *first)
            mean = self.unknowns.started(mean, *first)
            factor, offset = slopes * deviations, (slopes * offset).sum(1)
        size, dtype, outputs = len(mean), mean.dtype, len(self.model.outputs)
        levels = 1 + len(self.wandering)
        zeros, ones = jnp.zeros(levels, dtype), jnp.ones(outputs, dtype)
        prior = matrix_product(factor, factor.T)
        return FilterState(
            mean,
            factor,
            jnp.zeros((1 + levels, size), dtype).at[0].set(offset),
            jnp.zeros((1 + levels, size, size), dtype).at[0].set(prior),
            MeasurementNoise(0 * ones, 3 * ones, ones),
            ProcessNoise(zeros, zeros, zeros),
            jnp.zeros(self.unknowns.states, dtype),
            0 * ones,
            zeros[0],
            zeros[0],
        )

    def predict(self, state: FilterState, interval: Interval) -> FilterState:
        n, h, size = self.unknowns.states, interval.length, len(state.mean)
        dtype = h.dtype
        if n:
            x, jacobian = predicted(self.model, state.mean, interval)
        else:
            x, jacobian = state.mean[:0], state.factor[:0]

        def moved(rows: Array) -> Array:
            top = matrix_product(jacobian, rows)
            return jnp.concatenate([top, rows[..., n:, :]], axis=-2)

        rows = state.rows + 1
        speeds = state.speeds + (((x - state.mean[:n]) / h) ** 2 - state.speeds) / jnp.minimum(
            1 + (rows - 1) / 4, K("SPEEDS", 1000)
        )
        variances = (state.factor**2).sum(1)
        first = [0.0 if self.unknowns.is_linear else K("EPS", 0.1) * h]
        first += [variances[i] / (100 * h) for i in self.wandering]
        level = jnp.where(state.rows == 0, jnp.array(first, dtype), state.process.level)
        shapes = np.zeros((len(first), size), dtype)
        shapes[np.arange(1, len(first)), self.wandering] = 1
        mask = np.isin(np.arange(n), self.inexact)
        shapes = h * jnp.asarray(shapes).at[0, :n].set(mask * speeds)
        added, leading = (level[:, None] * shapes).sum(0), n
        for index, own in enumerate(self.unknowns.each):
            if own.name in self.process_noise:
                scale = own.value(state.mean[index]) if own.kind == "log" else 1.0
                added = added.at[index].add(h * (self.process_noise[own.name] / scale) ** 2)
                leading = max(leading, index + 1)
        factor = moved(state.factor)
        factor = widened(factor, root(added[:leading])) if leading else factor
        slopes = moved(moved(state.covariance_slopes).mT)
        slopes = slopes.at[1:].add(shapes[:, :, None] * np.eye(size, dtype=dtype))
        return state._replace(
            mean=state.mean.at[:n].set(x),
            factor=factor,
            mean_slopes=moved(state.mean_slopes.T).T,
            covariance_slopes=slopes,
            process=state.process._replace(level=level),
            speeds=speeds,
            rows=jnp.minimum(rows, 1e6),
        )

    def correct(
        self,
        state: FilterState,
        index: int,
        reading: Scalar,
        rough: Roughness,
        t: Scalar,
        inputs: Array,
    ) -> FilterState:
        name, unknowns = self.model.outputs[index], self.unknowns

        def output(z: Vector) -> Scalar:
            return self.model.form.named(unknowns.values(t, z, inputs), [name])[name]

        expected, h = jax.value_and_grad(output)(state.mean)
        error, seen = reading - expected, (h[:, None] * state.factor).sum(0)
        doubt, spread = (seen * seen).sum(), (state.factor * seen).sum(1)
        noise = indexed(state.noise, index)
        if name in self.noise:
            variance, unsure = self.noise[name] ** 2, False
        else:
            unsure = rough.count <= _UNSURE
            variance = jnp.maximum(jnp.where(unsure, rough.variance, noise.variance), rough.floor)
        total = variance + doubt
        surprise = divide(error**2, total)
        outlier = (surprise > _OUTLIER) & ~jnp.asarray(unsure)
        passed_over = outlier & (state.outliers[index] < _MOST_OUTLIERS)
        capped = jnp.minimum(surprise, _OUTLIER)

        used = variance + doubt * jnp.where(
            unsure, K("UNSURE", 0.25), 0 if unknowns.is_linear else K("UNDER", 0.05)
        )
        if not unknowns.is_linear:
            step = spread * divide(error, used + doubt)
            used += (output(state.mean + step) - expected - (h * step).sum()) ** 2
        gain = spread * divide(1.0 + 0 * used, used + doubt)
        weight = divide(1.0 + 0 * used, used)
        if not unknowns.is_linear:
            weight -= divide(K("FORGET", 0) / (state.rows + K("FORGET0", 10)) + 0 * used, doubt)

        pushed = (state.covariance_slopes * h).sum(-1)
        doubts, leads = (pushed * h).sum(-1), (state.mean_slopes * h).sum(-1)
        scaled = jnp.sign(error) * root(divide(capped, total))
        shares = divide(doubts, total)
        score = leads * scaled + (capped - 1) * shares / 2
        information = divide(leads**2, total) + shares**2 / 2
        w = len(self.wandering)
        below = np.array([K("BELOW", 3)] + [K("WBELOW", 1)] * w, total.dtype)
        above = np.array([K("ABOVE", 0)] + [K("WABOVE", 1)] * w, total.dtype)
        process = select(
            unsure, state.process, state.process.added(score[1:], information[1:], below, above)
        )
        left = pushed - doubts[:, None] * gain
        driven = jnp.concatenate([0 * left[:1], left[1:]]) * divide(error, used + doubt)
        noise = noise._replace(variance=variance)
        if name not in self.noise:
            noise = select(unsure, noise, noise.added(capped, divide(variance, total)))
        after = state._replace(
            mean=state.mean + gain * error,
            factor=informed(state.factor, seen, weight),
            mean_slopes=state.mean_slopes - leads[:, None] * gain + driven,
            covariance_slopes=state.covariance_slopes
            - gain[:, None] * pushed[:, None, :]
            - left[:, :, None] * gain,
            noise=jax.tree.map(lambda all_, own: all_.at[index].set(own), state.noise, noise),
            process=process,
        )
        after = select(passed_over, state, after)
        evidence = -(capped + jnp.log(jnp.where(total > 0, total, 1))) / 2
        return after._replace(
            outliers=state.outliers.at[index].set(jnp.where(outlier, state.outliers[index] + 1, 0)),
            likelihood=state.likelihood + jnp.where(unsure, 0, evidence),
        )

    def confined(self, state: FilterState) -> FilterState:
        low, high = self.unknowns.limits().astype(state.mean.dtype)
        mean, factor = state.mean, state.factor
        excess = divide(mean - jnp.clip(mean, low, high), root((factor**2).sum(1)))
        worst = np.arange(len(mean)) == jnp.argmax(abs(excess))
        row = (worst[:, None] * factor).sum(0)
        pull = divide((worst * excess).sum(), root((row**2).sum()))
        return state._replace(mean=jnp.clip(mean - (factor * row).sum(1) * pull, low, high))

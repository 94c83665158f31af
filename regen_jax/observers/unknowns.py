"""The vector that a filter estimates, and what a system's ranges say of it beforehand."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.numerics import Scalar, divide, reciprocal
from ..equations import algebra
from ..equations.algebra import Symbol
from ..equations.statements import start_name
from ..systems.reading import Request, reading_of
from .model import AbstractSystemModel, Names
from .structure import degree, phases, slope_symbols

Vector = Float[Array, " unknowns"]

_WIDE = 1e4  # the standard deviation of an unknown that has no range
_FACTOR = 20.0  # a lone filter's for a parameter that multiplies a state, as more can wreck it
# A range of one sign is taken in logarithms from this ratio of its ends.
_LOGARITHMIC = 3.0
# One that reaches 0 or infinity is searched over this ratio.
_OPEN = 1e4
_UNIFORM = 12**-0.5  # the standard deviation of a uniform distribution, over its width
# The share of an input's change that has come, on average, during the step before its row.
LAGS = {"next": 0.0, "linear": 0.5, "previous": 1.0}
LAG_BEFOREHAND = 0.25, 0.3  # mean and standard deviation: between held and smooth
_LAG_RANGE = -0.5, 1.5


class Unknown(NamedTuple):
    """One state or parameter.

    Attributes:
        kind: How it is first guessed. "range" is evenly within `low` and `high`; "log" is evenly in
            the logarithm; "wide" is 0 with a huge variance, which suits what enters linearly;
            "factor" is the same with less, for a lone filter's parameter that multiplies a state;
            "size" is at several orders of magnitude; "angle" is anywhere on the circle.
        phases: The arguments of sines and cosines, if it is a state that stands only in those.
    """

    name: str
    kind: Literal["range", "log", "wide", "factor", "size", "angle"]
    low: float
    high: float
    phases: tuple[algebra.Sum, ...] = ()

    def value(self, coordinate: Scalar) -> Scalar:
        return self._sign * jnp.exp(coordinate) if self.kind == "log" else coordinate

    def coordinate(self, value: Scalar) -> Scalar:
        return jnp.log(abs(value)) if self.kind == "log" else value

    @property
    def limits(self) -> tuple[float, float]:
        """The range of its coordinate."""
        if self.kind != "log":
            return self.low, self.high
        low, high = sorted([abs(self.low), abs(self.high)])
        return math.log(low) if low else -math.inf, math.log(high)

    def check(self, guess: float) -> None:
        """Refuse a first guess that is out of its range."""
        if not self.low <= guess <= self.high or (self.kind == "log" and not guess):
            raise InputError(
                f"initial has {guess:g} for {self.name}, which is outside its range of "
                f"{self.low:g} to {self.high:g}"
            )

    def prior(self, period: Scalar) -> tuple[Any, Any]:
        """The mean and the standard deviation of the coordinate, before any data."""
        if self.kind in ("wide", "factor", "size"):
            return np.clip(0.1, self.low, self.high), _FACTOR if self.kind == "factor" else _WIDE
        low, high = self._searched(period)
        return (low + high) / 2, (high - low) * _UNIFORM

    def guess(self, share: Scalar, period: Scalar) -> tuple[Any, Any]:
        """A mean, which `share` picks from 0 to 1, and a deviation that suits a linearisation."""
        if self.kind in ("wide", "factor"):
            return jnp.clip(2 * share - 0.9, self.low, self.high), self.prior(period)[1]
        if self.kind == "size":  # mostly positive, and 1 in the middle
            size = jnp.where(share < 0.25, -(100 ** (8 * share - 1)), _OPEN ** (2 * share - 1))
            return jnp.clip(size, self.low, self.high), abs(size)
        low, high = self._searched(period)
        deviation = (high - low) * _UNIFORM
        return low + share * (high - low), min(deviation, 2.0) if self.kind == "log" else deviation

    def _searched(self, period: Scalar) -> tuple[Any, Any]:
        """The finite part of the coordinate's range that is searched."""
        (low, high), reach = self.limits, math.log(_OPEN)
        if self.kind == "angle":
            return -period / 2, period / 2
        if math.isinf(low) and math.isinf(high):
            return -0.75 * reach, 0.75 * reach
        return max(low, high - reach) if math.isinf(low) else low, low + reach if math.isinf(
            high
        ) else high

    @property
    def _sign(self) -> float:
        return 1.0 if self.low >= 0 else -1.0


@functools.lru_cache(maxsize=64)
def _described(
    request: Request, parameters: tuple[str, ...], spread: bool
) -> tuple[tuple[Unknown, ...], bool]:
    """The states and parameters, and whether the system is linear in all of them together.

    Logarithms `spread` a bank's guesses evenly. One filter does better with a parameter as it is,
    if it enters linearly.
    """
    reading = reading_of(request)
    form, ranges, everything = reading.form, dict(reading.ranges), (-math.inf, math.inf)
    outputs = [form.symbols[name] for name, _ in reading.sensors]
    results = [*slope_symbols(form), *outputs]
    linear = degree(form, results, [*form.states, *map(Symbol, parameters)]) <= 1

    inner = form.needs(results)  # a definition such as p*angle may stand within a sine
    shown = results + [Symbol(x) for x, _ in form.definitions if Symbol(x) not in inner]

    def state(symbol: Symbol) -> Unknown:
        low, high = ranges.get(start_name(symbol), everything)
        own = tuple(phases(form, shown, symbol))
        if math.isfinite(high - low) or own:
            kind = "range" if math.isfinite(high - low) else "angle"
        else:
            is_seen = degree(form, outputs, [symbol]) == 1
            kind = "wide" if is_seen or degree(form, results, [symbol]) <= 1 else "size"
        return Unknown(str(symbol), kind, low, high, own)

    def parameter(name: str) -> Unknown:
        low, high = ranges.get(name, everything)
        near, far = sorted([abs(low), abs(high)])
        affine, bounded = degree(form, results, [Symbol(name)]) <= 1, math.isfinite(far)
        one_sided = (low >= 0 or high <= 0) and far > _LOGARITHMIC * near
        if one_sided and not linear and (not affine or (spread and bounded and near > 0)):
            return Unknown(name, "log", low, high)
        if bounded or not affine:
            return Unknown(name, "range" if bounded else "size", low, high)
        multiplies = degree(form, results, [Symbol(name), *form.states]) > 1
        return Unknown(name, "factor" if multiplies and not spread else "wide", low, high)

    return (*map(state, form.states), *map(parameter, parameters)), linear


class Unknowns:
    """The states and parameters of a model as one vector.

    In order it has the states, the slow part of each `coloured` output's noise, a copy of the
    states at an earlier time if it `keeps_starts`, the parameters, and the inputs' lag.

    Attributes:
        each: The states, then the parameters.
        is_linear: The equations are linear in them, so that a Kalman filter is exact.
        states: The number of states.
        moving: That of the entries that move, which are the states and the noises.
        copies: The length of the copy.
        size: The length of the vector.
    """

    def __init__(
        self,
        model: AbstractSystemModel,
        coloured: Names,
        keeps_starts: bool,
        initial: Mapping[str, Any],
    ) -> None:
        self.model, self.coloured, self.initial = model, coloured, initial
        self.each, self.is_linear = _described(model.request, model.parameters, keeps_starts)
        self.states = len(model.states)
        self.moving, self.copies = self.states + len(coloured), self.states * keeps_starts
        self.finds_lag = bool(model.hold is None and model.inputs and self.states)
        self.size = self.moving + self.copies + len(model.parameters) + self.finds_lag

    @property
    def is_open(self) -> bool:
        """Whether several parameters could be of any size, which is too much to search."""
        searched = (x for x in self.each[self.states :] if x.kind in ("log", "size"))
        return sum(math.isinf(x.limits[1] - x.limits[0]) for x in searched) > 1

    def place(self, name: str) -> int:
        """The index of a state or a parameter."""
        index = [x.name for x in self.each].index(name)
        return index if index < self.states else index - self.states + self.moving + self.copies

    def theta(self, z: Vector) -> list[Scalar]:
        return [x.value(z[self.place(x.name)]) for x in self.each[self.states :]]

    def lag(self, z: Vector) -> Any:
        return z[-1] if self.finds_lag else LAGS[self.model.hold or "next"]

    def values(self, t: Any, z: Vector, inputs: Array) -> dict[Symbol, Any]:
        return self.model.values(t, z[: self.states], inputs, self.theta(z))

    def limits(self, dtype: DTypeLike, states: Any = False, copies: Any = False) -> Array:
        """The least and the most of each entry. The states, or their copies, may be the starts."""
        free = (-math.inf, math.inf)
        limits = self._laid_out(
            [free if x.phases else x.limits for x in self.each], free, _LAG_RANGE
        )
        holds = [states] * self.moving + [copies] * self.copies
        holds = jnp.array(holds + [True] * (self.size - len(holds)))
        return jnp.where(holds, np.array(limits, dtype).T, np.array(free, dtype)[:, None])

    def periods(self, z: Vector) -> Vector:
        """By how much each entry can change with no effect, as an angle can by 2π, or else 0."""
        inputs = jnp.ones(len(self.model.inputs), z.dtype)

        def period(index: int, own: tuple[algebra.Sum, ...]) -> Any:
            def at(z: Vector) -> Array:
                return jnp.stack(self.model.form.evaluated([*own], self.values(1.0, z, inputs)))

            rates = jax.jvp(at, (z,), (jnp.zeros_like(z).at[index].set(1),))[1]
            return 2 * math.pi * reciprocal(abs(rates).min())

        found = [period(i, x.phases) if x.phases else 0.0 for i, x in enumerate(self.each)]
        return jax.lax.stop_gradient(jnp.array(self._laid_out(found, 0.0, 0.0), z.dtype))

    def wrapped(self, z: Vector) -> Vector:
        """Bring each angle within half a turn of its range's middle, lest it lose its digits."""
        if not any(x.phases for x in self.each):
            return z
        middles = [(x.low + x.high) / 2 if x.kind == "range" else 0.0 for x in self.each]
        periods = self.periods(z) * (np.arange(self.size) < self.states)
        away = z - np.array(self._laid_out(middles, 0.0, 0.0), z.dtype)
        return z - periods * jnp.round(divide(away, periods))

    def prior(self, dtype: DTypeLike, shares: Array | None = None) -> Float[Array, "2 unknowns"]:
        """The means and the standard deviations before any data, or else a guess at `shares`."""
        pairs, periods = [], self.periods(jnp.ones(self.size, dtype))
        for index, x in enumerate(self.each):
            period = periods[self.place(x.name)]
            mean, deviation = x.prior(period) if shares is None else x.guess(shares[index], period)
            if x.name in self.initial:
                mean = x.coordinate(self.initial[x.name])
                deviation = jnp.maximum(abs(mean), deviation) if x.kind == "size" else deviation
            pairs.append((mean, deviation))
        return jnp.array(self._laid_out(pairs, (0.0, 0.0), LAG_BEFOREHAND), dtype).T

    def starts(self, z: Vector, readings: Array, inputs: Array) -> Float[Array, " states"]:
        """The states at the first row, of which the text or `given` may fix some."""
        model, first = self.model, dict(zip(self.model.outputs, readings, strict=True))
        values = self.values(0.0, z, inputs)
        values |= {Symbol(name): first[output] for name, output in model.reading.firsts}
        fixed, free = model.form.started(values), z[self.moving :] if self.copies else z
        given = (model.known.get(start_name(x), free[i]) for i, x in enumerate(model.states))
        return jnp.array([*map(fixed.get, model.states, given)], z.dtype)

    def _laid_out(self, each: list[Any], noise: Any, lag: Any) -> list[Any]:
        """A value for each entry, from those for the states and parameters, a noise and the lag."""
        front = each[: self.states] + [noise] * len(self.coloured) + each[: self.copies]
        return front + each[self.states :] + [lag] * self.finds_lag

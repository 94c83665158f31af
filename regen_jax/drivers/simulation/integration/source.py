"""The signals that drive a simulation, and a problem as the samples that an estimator is given."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....core.errors import InputError
from ....core.numerics import Scalar
from ....core.regression import Rows
from ....core.timing import Timing, interior
from ....problem import Problem
from ....signals import Exponential
from ....signals.base import AbstractSignal, Constant, as_signal

Values = tuple[Any, ...]
"""One entry for each of a source's signals, or None."""


class Halfway(NamedTuple):
    """The factor by which each exponential changes in half a step, if all steps are `even`.

    Each step's end is still worked out afresh, so no rounding adds up.
    """

    factors: Values
    even: Any

    @classmethod
    def of(cls, source: "AbstractSource", dt: Any, even: Any) -> "Halfway | None":
        if even is False:
            return None
        signals, half = source.signals(), dt / 2
        factors = (jnp.exp(-x.rate * half) if type(x) is Exponential else None for x in signals)
        return cls(tuple(factors), even)


class AbstractSource(eqx.Module):
    """Functions of time alone: what excites the system, then θ, then each noise."""

    @abc.abstractmethod
    def signals(self) -> tuple[Any, ...]: ...

    def timing(self) -> Timing:
        return _timing_of(self.signals())

    def noises(self) -> list[AbstractSignal]:
        return [signal for signal in self.signals()[2:] if signal is not None]

    def noise_timing(self) -> Timing:
        return _timing_of(self.noises())

    def values(self, t: Scalar) -> Values:
        return tuple(None if signal is None else signal.at(t) for signal in self.signals())

    def truth(self, t: Scalar) -> Float[Array, "*q"]:
        return self.signals()[1].at(t)

    @property
    def theta_varies(self) -> bool:
        return not isinstance(self.signals()[1], Constant)

    def carried(self, t: Scalar) -> Values:
        """Give the values of the signals that never jump, which one step hands to the next."""
        return tuple(signal.at(t) if _is_smooth(signal) else None for signal in self.signals())

    def over_step(
        self, start: Scalar, end: Scalar, carried: Values, halfway: Halfway | None = None
    ) -> tuple[list[Values], Values]:
        """The values at a step's start, middle and end, with as few evaluations as can be."""
        (first, last), middle = interior(start, end), (start + end) / 2
        columns, following = [], self.carried(end)
        factors, even = halfway or ([None] * len(carried), False)
        known = zip(self.signals(), carried, following, factors, strict=True)
        for signal, before, after, factor in known:
            if signal is None or signal.is_held:
                columns.append([None if signal is None else signal.at(middle)] * 3)
            elif before is None:
                columns.append([signal.at(t) for t in (first, middle, last)])
            elif factor is None or even is True:
                between = signal.at(middle) if factor is None else before * factor
                columns.append([before, between, after])
            else:
                ways = (lambda _, x: x), (lambda signal, _: signal.at(middle))
                columns.append([before, jax.lax.cond(even, *ways, signal, before * factor), after])
        return list(zip(*columns, strict=True)), following


class Source(AbstractSource):
    """The rows [ψᵀ | w] at any time. With `lags`, one row for each lag, and zeros before t = 0."""

    problem: Problem
    lags: Float[Array, " q"] | None = None

    def signals(self) -> tuple[Any, ...]:
        problem = self.problem
        return problem.regressor, as_signal(problem.theta), problem.noise, problem.regressor_noise

    def timing(self) -> Timing:
        timing = own = self.problem.timing()
        for lag in () if self.lags is None else self.lags[1:]:
            timing = timing.merged(own.delayed(lag))
        return timing

    def at(self, t: Scalar) -> Rows:
        if self.lags is None:
            return self._rows(self.values(t))
        past = jax.vmap(lambda lag: self._rows(self.values(jnp.maximum(t - lag, 0))))(self.lags)
        if past.output.shape[1] != 1:
            raise InputError(f"Delays takes one output, not {past.output.shape[1]}")
        augmented = jax.vmap(lambda rows: rows.augmented[0])(past)
        return Rows.split(jnp.where((t >= self.lags)[:, None], augmented, 0))

    def present(self, rows: Rows) -> Rows:
        """Drop the delayed copies from `rows`."""
        return rows if self.lags is None else Rows.split(rows.augmented[:1])

    def rows(self, t: Scalar, values: Values) -> Rows:
        return self._rows(values) if self.lags is None else self.at(t)

    def with_exact_regressor(self, values: Values) -> Rows:
        return self._rows((*values[:3], None))

    def _rows(self, values: Values) -> Rows:
        psi, theta, noise, regressor_noise = values
        psi, theta = jnp.asarray(psi), jnp.asarray(theta)
        if self.problem.parameter_map is not None:
            theta = jnp.asarray(self.problem.parameter_map(jnp.atleast_1d(theta)), psi.dtype)
        matrix = jnp.atleast_2d(psi)
        if psi.ndim > 2 or theta.ndim > 1 or theta.size != matrix.shape[1]:
            name = "theta" if self.problem.parameter_map is None else "parameter_map(theta)"
            raise InputError(
                f"the regressor has shape {psi.shape}, which does not go with {name} of shape "
                f"{theta.shape}: give () with (), or (q,) or (m, q) with (q,)"
            )
        output = (matrix * theta).sum(axis=1)
        if regressor_noise is not None:
            if regressor_noise.shape != psi.shape and not regressor_noise.size == psi.size == 1:
                raise InputError(
                    f"regressor_noise has shape {regressor_noise.shape}, but the regressor has "
                    f"{psi.shape}: give std as an array, with an entry for each of its entries"
                )
            matrix = matrix + regressor_noise.reshape(matrix.shape)
        if noise is None:
            return Rows.of(matrix, output)
        if noise.shape not in ((), output.shape):
            raise InputError(
                f"the noise has shape {noise.shape}, but there are {output.size} output(s)"
            )
        return Rows.of(matrix, output + noise)


def _timing_of(signals: Any) -> Timing:
    timings = (signal.timing() for signal in signals if signal is not None)
    return functools.reduce(Timing.merged, timings, Timing())


def _is_smooth(signal: AbstractSignal | None) -> bool:
    return signal is not None and not signal.is_held and signal.timing().continuous

"""The base of the laws that are filters in discrete time, even within a continuous simulation."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ..core.numerics import MAX_COUNT, Scalar, root, select, zeros_like
from ..core.regression import Estimate, Regression, Rows
from ..core.timing import Timing
from ..information import Triangle
from .base import AbstractLaw


class LawState(NamedTuple):
    """The law's own state, and the clock.

    Attributes:
        usual: the mean step.
        latest: the time of the last sample, or None if only `step` brings them.
    """

    own: PyTree
    usual: Scalar
    samples: Scalar
    latest: Scalar | None


class AbstractSampledLaw(AbstractLaw):
    """A filter in discrete time. In continuous time it takes a sample after the solver's steps."""

    follows_changes: ClassVar[bool] = True
    samples_between_steps: ClassVar[bool] = True

    @abc.abstractmethod
    def _empty(self, like: Rows) -> PyTree:
        """Make the filter's state before any sample."""

    @abc.abstractmethod
    def _taken(self, own: Any, rows: Rows, dt: Scalar, usual: Scalar) -> PyTree:
        """Take in a sample that came dt after the last, where the mean step is `usual`."""

    @abc.abstractmethod
    def _estimate(self, own: Any) -> Estimate:
        """Read θ̂, with its standard error for one value of the noise a sample."""

    @abc.abstractmethod
    def _factor(self, own: Any) -> Triangle:
        """Give the information factor behind that estimate."""

    def timing(self) -> Timing:
        return Timing(watchful=True)

    def init(self, regression: Regression) -> LawState:
        rows = regression.as_rows()
        zero = jnp.zeros((), rows.output.dtype)
        return LawState(self._empty(rows), zero, zero, zero)

    def init_sampled(self, regression: Regression) -> LawState:
        return self.init(regression)._replace(latest=None)

    def vector_field(self, t: Scalar, state: LawState, regression: Regression) -> LawState:
        return zeros_like(state)

    def step(self, t: Scalar, dt: Scalar, state: LawState, regression: Regression) -> LawState:
        samples = jnp.minimum(state.samples + 1, MAX_COUNT)
        # The first sample follows none, so its step is forgotten at the second.
        usual = state.usual + (dt - state.usual) / jnp.maximum(samples - 1, 1)
        own = self._taken(state.own, regression.as_rows(), dt, usual)
        return LawState(own, usual, samples, None if state.latest is None else t)

    def between_steps(self, t: Scalar, state: LawState, regression: Regression) -> LawState:
        if state.latest is None:
            return state
        # After a restart the clock is at 0 again, so the first step's length is not known.
        dt = jnp.where(state.samples > 0, t - state.latest, 0)
        return select(t > state.latest, self.step(t, dt, state, regression), state)

    def output(self, t: Scalar, state: LawState, regression: Regression) -> Estimate:
        estimate = self._estimate(state.own)
        if state.latest is None:
            return estimate
        # Continuous time reports the error for noise that holds for one second.
        known = jnp.asarray(estimate.identified)
        stderr = jnp.where(known, jnp.asarray(estimate.stderr), 0) / root(_span(state))
        return estimate._replace(stderr=jnp.where(known, stderr, jnp.inf))

    def information_factor(self, state: LawState) -> Triangle:
        factor = self._factor(state.own)
        return factor if state.latest is None else factor.over_time(_span(state))


def _span(state: LawState) -> Scalar:
    return jnp.where(state.usual > 0, state.usual, 1)

"""When to restart, and what to report of the parameters that the stages have yet to learn again."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.knobs import Knob, Part, knob
from ..core.numerics import Scalar, divide, root, select, updated_if, zeros_like
from ..core.ranges import POSITIVE
from ..core.regression import Estimate, Rows
from ..core.timing import Timing, rounding
from ..information import Triangle
from .detector import Detector

# The stages take over once the new data alone give a standard error within this factor of the
# memory's, and have left this many residuals to measure the noise by.
_AS_GOOD, _FEWEST_RESIDUALS = 2.0, 8


class RestartState(NamedTuple):
    """The detector, what is reported in the stages' place, and the record of restarts.

    Attributes:
        since: least squares on the rows since the last restart, which is all that the stages know.
        kept: the memory's estimate, and `kept_stderr` its error, or −1 where it has none.
        waiting: 1 for each parameter for which that is reported.
        frozen: the last estimate before the restart, for a law whose parameters are not ψ's.
        passed: how many of the given times have come.
        samples: how many have been taken in continuous time. It is None if `step` brings them.
    """

    detector: Detector
    since: Triangle
    kept: Float[Array, " q"]
    kept_stderr: Float[Array, " q"]
    waiting: Float[Array, " q"]
    frozen: Float[Array, " n"] | None
    restarts: Scalar
    passed: Scalar
    samples: Scalar | None


class Restarts(Part):
    """When to start every stage of an estimator afresh, so that it can follow a change of θ.

    What was known survives a restart, unless the data contradict it. Least squares runs beside the
    stages, and weighs a change in each parameter against a change in all. Its estimate is reported
    for a parameter until the new data alone give that at least half as precisely. For one that is
    no longer excited, that is never.

    Outliers, one or two in a row, are no change of θ. Nor are louder noise and the steps of a
    quantised output.

    Args:
        times: Restart at these times, in seconds. In `fit` they count from the first row.
        automatic: Also restart when the residuals of least squares show a change.
        threshold: The evidence that this takes, in standard deviations.
    """

    times: Knob = knob(tunable=False, default=None)
    automatic: bool = eqx.field(static=True, default=True)
    threshold: Knob = knob(POSITIVE, tunable=False, scalar=True, default=6.3)

    def timing(self) -> Timing:
        return Timing(jumps=() if self.times is None else (self.times.ravel(),), watchful=True)

    def structure(self) -> str:
        return type(self).__name__

    def init(self, rows: Rows, frozen: Float[Array, " n"] | None, sampled: bool) -> RestartState:
        zeros = jnp.zeros(rows.parameters, rows.output.dtype)
        counts = zeros[0], zeros[0], None if sampled else zeros[0]
        return RestartState(
            Detector.empty(rows), Triangle.empty(rows), zeros, zeros, zeros, frozen, *counts
        )

    def due(self, t: Scalar, state: RestartState) -> tuple[RestartState, Bool[Array, ""]]:
        """Give the next state, and whether one of the given times has come since the last call."""
        if self.times is None:
            return state, jnp.zeros((), bool)
        passed = (self.times <= t + rounding(t)).sum(dtype=t.dtype)
        due = passed > state.passed
        no = jnp.zeros((), bool)
        detector = updated_if(due, lambda own: own.after_a_change(no, no), state.detector)
        return state._replace(detector=detector, passed=passed), due

    def watched(
        self, state: RestartState, rows: Rows, seen: Sequence[Array] | None
    ) -> tuple[RestartState, Bool[Array, ""]]:
        """Take in a sample, and say whether θ has changed.

        Filtered noise would fool the detector. Behind a filter, `seen` says in its place whether θ
        has jumped, and whether it has crept away.
        """
        detector, *own = state.detector.added(rows, self.threshold)
        jumped, crept = seen or own
        changed, placed = jumped | crept, jumped & (seen is None)
        state = state._replace(
            detector=updated_if(changed, lambda own: own.after_a_change(placed, ~jumped), detector),
            since=state.since.added(rows),
            samples=None if state.samples is None else state.samples + rows.filled.any(),
        )
        waiting = updated_if(state.restarts > 0, lambda _: _waiting(state), state.waiting)
        needed = changed | (waiting > 0).any() | (self.times is not None)
        kept, stderr = updated_if(needed, lambda _: _kept(state), (state.kept, state.kept_stderr))
        state = state._replace(kept=kept, kept_stderr=stderr, waiting=waiting)
        return state, changed & self.automatic

    def restarted(
        self, now: Bool[Array, ""], state: RestartState, theta: Float[Array, " n"]
    ) -> RestartState:
        """Record a restart if `now` is True. `theta` is the estimate just before it."""
        after = state._replace(
            since=zeros_like(state.since),
            waiting=jnp.ones_like(state.waiting),
            frozen=None if state.frozen is None else theta,
            restarts=state.restarts + 1,
        )
        rest = select(now, after._replace(detector=None), state._replace(detector=None))
        return rest._replace(detector=state.detector)

    def reported(self, t: Scalar, state: RestartState, new: Estimate) -> Estimate:
        """Give the stages' `new` estimate, with the memory's for parameters not yet relearnt."""
        waiting = state.waiting > 0
        if state.frozen is not None:
            return Estimate(jnp.where(waiting.any(), state.frozen, new.theta))
        remembered = waiting & (state.kept_stderr >= 0)
        theta = jnp.where(remembered, state.kept, new.theta)
        if new.stderr is None or new.identified is None:
            return Estimate(theta)
        samples_a_second = jnp.ones_like(t) if state.samples is None else divide(state.samples, t)
        kept_stderr = state.kept_stderr * root(samples_a_second)
        stderr = jnp.where(remembered, kept_stderr, new.stderr)
        return Estimate(theta, stderr * self.widening(state), remembered | new.identified)

    def widening(self, state: RestartState) -> Scalar | float:
        """Give the factor on the standard errors that allows for the estimate lagging a drift."""
        if not self.automatic:
            return 1.0
        return jax.lax.stop_gradient(jnp.sqrt(state.detector.drift.widening(state.kept.size)))

    def information(self, t: Scalar, state: RestartState, of_stages: Triangle) -> Triangle:
        """Give the factor behind `reported`: the memory's until the stages' own takes over."""
        kept = state.detector.memory.information()
        if state.samples is not None:  # the stages weigh rows by time
            kept = kept.over_time(divide(t, state.samples))
        kept = dataclasses.replace(kept, sampled=of_stages.sampled)
        return select((state.waiting > 0).any(), kept, of_stages)


def _kept(state: RestartState) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
    """Give the memory's θ̂ and its standard error, which is −1 where it has none."""
    kept = state.detector.memory.estimate()
    return kept.theta, jnp.where(jnp.asarray(kept.identified), jnp.asarray(kept.stderr), -1)


def _waiting(state: RestartState) -> Float[Array, " q"]:
    """Give 1 for each parameter that the rows since the restart do not yet give well enough."""
    memory, new = state.detector.memory, state.since.solution()
    ready = new.determined & (state.since.count - new.rank >= _FEWEST_RESIDUALS)
    if state.frozen is None:
        ready &= new.spread <= _AS_GOOD**2 * memory.information().solution().spread
    return (~ready).astype(state.waiting.dtype)

"""When to restart, and what to report until the new estimate is ready."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.knobs import Knob, Part, knob
from ..core.numerics import Scalar, root, select
from ..core.ranges import POSITIVE
from ..core.regression import Estimate, Rows
from ..core.timing import Timing, rounding
from .detector import Detector

# A new estimate takes over when it differs from the kept one by _DIFFERENT standard errors, or
# when its standard error is at most _AS_GOOD times the kept one's.
_DIFFERENT, _AS_GOOD = 4.0, 2.0
# About the chance that a few small residuals pass for a precise estimate.
_FLUKE = 1e-4


class State(NamedTuple):
    """The detector, the estimate from before the last restart, and the record of restarts.

    Attributes:
        fitted: the detector's own least-squares estimate at the restart.
        fitted_stderr: its standard error, or 0 where it had none.
        waiting: 1 for each parameter whose kept estimate is still the one reported.
        passed: how many of the given times have come.
    """

    detector: Detector
    kept: Float[Array, " n"]
    fitted: Float[Array, " q"]
    fitted_stderr: Float[Array, " q"]
    waiting: Float[Array, " q"]
    restarts: Scalar
    latest: Scalar
    passed: Scalar


class Restarts(Part):
    """When to start every stage of an estimator afresh, so that it can follow a change of θ.

    After a restart, the last estimate is reported, as not identified, until the new one either
    differs from it clearly or is at least half as precise.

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

    def init(self, rows: Rows, theta: Float[Array, " n"]) -> State:
        zeros, zero = jnp.zeros(rows.parameters, theta.dtype), jnp.zeros((), theta.dtype)
        return State(Detector.empty(rows), theta, zeros, zeros, zeros, zero, zero, zero)

    def due(self, t: Scalar, state: State) -> tuple[State, Bool[Array, ""]]:
        """Whether one of the given times has come since the last call."""
        if self.times is None:
            return state, jnp.zeros((), bool)
        passed = (self.times <= t + rounding(t)).sum(dtype=t.dtype)
        return state._replace(passed=passed), passed > state.passed

    def watched(self, state: State, rows: Rows) -> tuple[State, Bool[Array, ""]]:
        """Take in a sample, and say whether θ has changed."""

        def take(detector: Detector, row: Array) -> tuple[Detector, Array]:
            return detector.with_row(row, self.threshold)

        # The verdict is a yes or a no, which has no gradient.
        augmented = jax.lax.stop_gradient(rows.augmented)
        if len(augmented) == 1:
            detector, alarm = take(state.detector, augmented[0])
        else:
            detector, alarm = jax.lax.scan(take, state.detector, augmented)
        new = detector.fit.solve()
        stderr, known = jnp.asarray(new.stderr), jnp.asarray(new.identified)
        # Student's t again: a standard error from a few residuals may be far too small.
        freedom = detector.noise.samples
        t_squared = ((new.theta - state.fitted) / jnp.maximum(stderr, _tiny(stderr))) ** 2
        different = freedom * jnp.log1p(t_squared / jnp.maximum(freedom, 1)) > _DIFFERENT**2
        at_most = stderr * _FLUKE ** (-1 / jnp.maximum(freedom, 1))
        as_good = (at_most <= _AS_GOOD * state.fitted_stderr) | (state.fitted_stderr == 0)
        ready = known & ((known & different).any() | as_good)
        waiting = jnp.where(ready, 0, state.waiting)
        return state._replace(detector=detector, waiting=waiting), alarm.any() & self.automatic

    def restarted(self, t: Scalar, state: State, rows: Rows, theta: Float[Array, " n"]) -> State:
        """The state just after a restart, where `theta` is what was being reported."""
        fit = state.detector.fit.solve()
        stderr = jnp.where(jnp.asarray(fit.identified), jnp.asarray(fit.stderr), 0)
        older = (state.fitted, state.fitted_stderr)
        fitted, stderr = select(state.waiting > 0, older, (fit.theta, stderr))
        waiting = jnp.ones_like(fitted)
        return State(
            Detector.empty(rows),
            theta,
            fitted,
            stderr,
            waiting,
            state.restarts + 1,
            t,
            state.passed,
        )

    def reported(self, state: State, new: Estimate) -> Estimate:
        waiting = state.waiting > 0
        if waiting.shape != new.theta.shape:
            waiting = waiting.any()
        theta = jnp.where(waiting, state.kept, new.theta)
        if new.stderr is None or new.identified is None:
            return Estimate(theta)
        finite = jnp.where(new.identified, new.stderr, 0)
        widened = root(finite**2 + (theta - new.theta) ** 2)
        stderr = jnp.where(waiting & new.identified, widened, new.stderr)
        return Estimate(theta, stderr, new.identified & ~waiting)


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)

"""The gradient law, with its known transient taken out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar, select
from ..core.ranges import POSITIVE, Range
from ..core.regression import Regression
from ..core.stage import Rate
from ..core.timing import Timing, rounding
from .base import AbstractLaw
from .gradient import Gradient

# The alert form's window slides in this many steps.
_SNAPSHOTS = 16


class FtcState(NamedTuple):
    """The gradient estimate, and snapshots of it from the oldest to the newest.

    Attributes:
        v: the share of each snapshot's error that is left now.
        taken: when the newest was taken.
    """

    theta: Float[Array, " q"]
    snapshots: Float[Array, "n q"]
    v: Float[Array, "n q"]
    taken: Scalar


class FiniteTime(AbstractLaw):
    """The gradient law with its known transient taken out, which makes it exact in finite time.

    With θ̂ from `Gradient` on y = Δθ, the estimate is

        (θ̂ − cθ̂(0))/(1 − c),    c = min(v, μ),    v' = −γΔ²v,    v(0) = 1

    Without noise it is exact from the moment that v falls below μ.

    Source: Ortega, Aranovskiy, Pyrkin, Astolfi and Bobtsov, arXiv:1908.05125. The comparison was
    with hirokiv/FTC_DREM, an independent implementation, not with that text. Its mode FTC is the
    same law: its `w` is v, its `mu` is `threshold`, and `gamma` is the same. Its mode FTC-D is the
    alert form, and looks back by exactly `TD` seconds. Here the past is kept as 16 snapshots, so
    the look back grows from 15/16 of `window` to all of it, and then drops again. With several
    parameters, the preset `finite-time` normalises Δ first: see `Drem`.

    Args:
        gamma: γ, one for all parameters or one for each.
        threshold: μ, between 0 and 1.
        window: A time in seconds. It gives the alert form, which follows a changing θ: that takes v
            and θ̂(0) over this much of the past (to within a sixteenth), and so is exact again one
            window after θ jumps. It needs γ∫Δ² > −ln μ over the window. After a window with Δ = 0
            it reports the plain θ̂.
        initial: θ̂(0), one for all or one for each.
    """

    gamma: Knob = knob(POSITIVE, default=2.0)
    threshold: Knob = knob(Range(0.0, 1.0), default=0.98)
    window: Knob = knob(POSITIVE, tunable=False, scalar=True, default=None)
    initial: Knob = knob(tunable=False, default=0.0)

    @property
    def _gradient(self) -> Gradient:
        return Gradient(self.gamma, self.initial)

    def timing(self) -> Timing:
        return Timing(watchful=self.window is not None)

    def init(self, regression: Regression) -> FtcState:
        theta = self._gradient.init(regression.as_scalars())
        snapshots = jnp.stack([theta] * (1 if self.window is None else _SNAPSHOTS))
        return FtcState(theta, snapshots, jnp.ones_like(snapshots), jnp.zeros((), theta.dtype))

    def vector_field(self, t: Scalar, state: FtcState, regression: Regression) -> FtcState:
        given = regression.as_scalars()
        theta = self._gradient.vector_field(t, state.theta, given)
        v = -self.gamma * given.regressor**2 * state.v
        return FtcState(theta, jnp.zeros_like(state.snapshots), v, jnp.zeros_like(state.taken))

    def step(self, t: Scalar, dt: Scalar, state: FtcState, regression: Regression) -> FtcState:
        given = regression.as_scalars()
        v = state.v * jnp.exp(-self.gamma * given.regressor**2 * dt)
        return state._replace(theta=self._gradient.step(t, dt, state.theta, given), v=v)

    def between_steps(self, t: Scalar, state: FtcState, regression: Regression) -> FtcState:
        if self.window is None:
            return state
        interval = self.window / _SNAPSHOTS
        latest = jnp.floor((t + rounding(t)) / interval) * interval
        # A step longer than the interval renews as many snapshots as it has passed.
        passed = jnp.clip(jnp.round((latest - state.taken) / interval), 0, _SNAPSHOTS - 1)
        source = jnp.arange(_SNAPSHOTS) + passed.astype(int)
        fresh = (source >= _SNAPSHOTS)[:, None]
        snapshots = jnp.where(fresh, state.theta, state.snapshots[source % _SNAPSHOTS])
        v = jnp.where(fresh, 1, state.v[source % _SNAPSHOTS])
        return select(passed > 0, FtcState(state.theta, snapshots, v, latest), state)

    def fastest_rate(self, t: Scalar, state: FtcState, regression: Regression) -> Rate:
        return self._gradient.fastest_rate(t, state.theta, regression)

    def output(self, t: Scalar, state: FtcState, regression: Regression) -> Float[Array, " q"]:
        c = jnp.minimum(state.v[0], self.threshold)
        return (state.theta - c * state.snapshots[0]) / (1 - c)

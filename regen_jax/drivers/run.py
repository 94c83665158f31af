"""One simulated run, and the verdict on it."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..errors import InputError
from ..numerics import Scalar, all_finite, is_traced
from ..signals.base import AbstractSignal, Constant
from .adaptive import integrate_adaptively
from .fixed import integrate_on_grid
from .gauge import gauged
from .settings import Settings
from .status import STALLED, Status
from .summaries import estimate_lines, numbers
from .system import State, System

_DIVERGED = 1e6
# Excitation is over when its power has fallen to this share of its mean.
_OVER = 1e-2
# A stalled estimate is off by this share of θ, and by this many times the least-squares bound.
_SHORT, _BOUNDS = 1e-3, 5.0


class Run(eqx.Module):
    """θ̂ at the times `ts`.

    Attributes:
        truth: θ at those times.
        stderr: for white noise; for any other, the most that the residuals could explain.
        identified: the data determine the parameter, and the estimator has converged on it.
        restarts: how many there have been so far.
        bound: the least-squares bound at t1. It is NaN unless θ is constant and the noise white.
        status: 0, or the kind of failure, which `message` explains.
        stalled: the excitation is over, and θ̂ has all but stopped short of θ.
        internals: the signals inside the chain, if they were asked for.
    """

    ts: Float[Array, " times"]
    theta: Float[Array, "times *q"]
    truth: Float[Array, "times *q"]
    stderr: Float[Array, "times *q"]
    identified: Bool[Array, "times *q"]
    restarts: Int[Array, " times"]
    bound: Float[Array, "*q"]
    status: Int[Array, ""]
    stalled: Bool[Array, ""]
    internals: dict[str, Float[Array, "times ..."]] | None

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK.value

    @property
    def error(self) -> Float[Array, "times *q"]:
        return self.theta - self.truth

    @property
    def message(self) -> str:
        return STALLED if self.stalled else Status(int(self.status)).message

    def __repr__(self) -> str:
        if is_traced(self) or self.status.ndim:
            return eqx.tree_pformat(self)
        lines = estimate_lines(self.theta[-1], self.stderr[-1], self.identified[-1])
        head = f"Run at t = {self.ts[-1]:g}: {self.message}"
        return "\n".join([head, *lines, f"  truth: {numbers(self.truth[-1], 6)}"])


class Moment(NamedTuple):
    theta: Float[Array, "*q"]
    truth: Float[Array, "*q"]
    stderr: Float[Array, "*q"]
    identified: Bool[Array, "*q"]
    restarts: Int[Array, ""]


def run_system(
    system: System, settings: Settings, ts: Float[Array, " times"] | None, internals: bool = False
) -> Run:
    """Integrate, and read the result at `ts` or, with none, at t1 alone."""
    t1 = jnp.asarray(settings.t1, settings.dtype)
    _check_shapes(system, t1)
    integrate = integrate_adaptively if settings.dt is None else integrate_on_grid
    final, saved, status = integrate(system, settings, ts)
    if ts is None or saved is None:
        ts, saved = t1[None], jax.tree.map(lambda x: x[None], final)
    moments = jax.vmap(lambda t, state: _moment(system, t, state))(ts, saved)
    signals = jax.vmap(system.internals)(ts, saved) if internals else None
    if signals and moments.truth.ndim == 1:
        signals = {name: x[:, 0] if x.shape[1:] == (1,) else x for name, x in signals.items()}
    return Run(ts, *moments, *jax.lax.stop_gradient(_verdict(system, t1, final, status)), signals)


def _check_shapes(system: System, t: Scalar) -> None:
    found, wanted = jax.eval_shape(
        lambda: (system.estimate(t, system.init(t)).theta, system.source.truth(t))
    )
    if found.size != wanted.size:
        raise InputError(
            f"the estimator gives {found.size} values, but theta has {wanted.size}: a law for "
            "scalar regressions needs a DREM stage, and a parameter_map needs the law Monotone"
        )


def _moment(system: System, t: Scalar, state: State) -> Moment:
    estimate, truth = system.estimate(t, state), system.source.truth(t)
    noise = system.source.problem.noise
    holds = [] if noise is None else [hold.period for hold in noise.timing().holds]
    hold = math.sqrt(max(holds)) if holds else jnp.sqrt(jnp.where(t > 0, t, 1))
    if estimate.stderr is None:
        nonlinearity = system.estimator.law.nonlinearity
        estimate, _ = gauged(estimate.theta, state.gauge.factored(), nonlinearity, hold)
    elif not system.sampled:
        estimate = estimate._replace(stderr=estimate.stderr * hold)
    watch = state.estimator.restart
    restarts = jnp.asarray(0 if watch is None else watch.restarts, jnp.int32)
    theta, stderr, identified = (jnp.reshape(x, truth.shape) for x in estimate)  # pyright: ignore[reportArgumentType]
    # diffrax fills the times that it never reached with infinity.
    reached = all_finite(state.estimator)
    return Moment(jnp.where(reached, theta, jnp.nan), truth, stderr, identified & reached, restarts)


def bound_of(system: System, state: State) -> Float[Array, " q"]:
    """σ √(h · diag (∫ψψᵀ)⁻¹), for noise of standard deviation σ held for h seconds."""
    problem, variances = system.source.problem, state.whole_gram.variances()
    truth = system.source.truth(jnp.zeros((), variances.dtype))
    varies = isinstance(problem.theta, AbstractSignal) and not isinstance(problem.theta, Constant)
    white = (jnp.zeros(()), 1.0) if problem.noise is None else problem.noise.white_part
    if varies or white is None or problem.parameter_map is not None:
        return jnp.full(truth.size, jnp.nan, variances.dtype)
    std, hold = white
    outputs = system.source.present(system.source.at(jnp.zeros((), variances.dtype))).output.size
    # The formula needs channels that are independent, and all alike.
    alike = (std == std.max()).all() & ((std.size == outputs) | (std.max() == 0))
    bound = jnp.where(
        jnp.isinf(variances), jnp.inf, jnp.abs(std).max() * jnp.sqrt(hold * variances)
    )
    return jnp.where(alike, bound, jnp.nan).astype(variances.dtype)


def _verdict(
    system: System, t1: Scalar, final: State, status: Int[Array, ""]
) -> tuple[Float[Array, "*q"], Int[Array, ""], Bool[Array, ""]]:
    """The least-squares bound, the status, and whether the run has stalled."""
    estimate, truth = system.estimate(t1, final), system.source.truth(t1)
    bound, size = bound_of(system, final), jnp.abs(truth).max()
    error, noise = jnp.abs(estimate.theta - truth.ravel()), jnp.nan_to_num(bound, posinf=jnp.inf)
    # Least squares is never unstable, and on a faint signal may rightly be far off.
    diverged = (estimate.stderr is None) & (error > _DIVERGED * (1 + size)).any()
    status = jnp.select(
        [
            (status != Status.OK.value) & (status != Status.DIVERGED.value),
            ~all_finite((final.estimator, estimate.theta, truth, final.whole_gram.matrix)),
            diverged | (status == Status.DIVERGED.value),
        ],
        [status, Status.NOT_FINITE.value, Status.DIVERGED.value],
        Status.OK.value,
    ).astype(jnp.int32)

    rate = system.internals(t1, final).get("convergence_rate", jnp.inf)
    power = (system.source.present(system.source.at(t1)).regressor ** 2).sum(axis=0)
    over = (power * t1 < _OVER * jnp.diagonal(final.whole_gram.matrix)).all()
    # Running for as long again would not halve the error.
    stalled = over & ((rate * t1 < math.log(2)) & (error > _SHORT * size + _BOUNDS * noise)).any()
    return bound.reshape(truth.shape), status, stalled & (status == Status.OK.value)

"""One simulated run, and the verdict on it."""

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.errors import InputError
from ...core.model import AbstractModel
from ...core.numerics import Scalar, all_finite, cast, divide, indexed, is_traced, root, select
from ...core.regression import Estimate
from ...information.error_bars import with_error_bars
from ..digest import has_users_code
from ..summaries import estimate_lines, numbers, observed_lines
from .integration.fixed import Integrated, integrate_on_grid
from .integration.plant_system import PlantSystem
from .integration.sensitivity import cramer_rao_bound, observed_bounds
from .integration.settings import Settings
from .integration.status import STALLED, Status
from .integration.system import CoupledSystem, ProblemSystem, SystemState
from .integration.verification import suggested_step
from .noise_level import NoiseLevel, are_independent, noise_level

_DIVERGED = 1e6
# Excitation is over when its power has fallen to this share of its mean.
_OVER = 1e-2
# A stalled estimate is off by this share of θ, and by this many times the least-squares bound.
_SHORT, _BOUNDS = 1e-3, 5.0


class Run(eqx.Module):
    """The result of `simulate` or `replay`. Print it for the final estimate.

    Arrays over time have one row for each of `ts`, and a column for each parameter unless θ is a
    scalar.

    Attributes:
        ts: The times, in seconds.
        theta: θ̂ over time.
        truth: θ over time.
        stderr: The standard error of θ̂ over time. If the noise is not random, it is the most that
            the residuals could explain. For an estimator with no standard error of its own, it
            comes from least squares run beside it, and is widened by the distance between the two.
        identified: Over time, whether the data determine the parameter and θ̂ has reached it, so
            that θ̂ ± `stderr` can be relied on. It is False throughout a run that failed.
        restarts: How many there have been up to each time.
        bound: The least RMS error that an unbiased estimate can have at t1: the least-squares
            bound of a `Problem`, or the Cramér–Rao bound of a `Plant`. It is NaN unless θ is
            constant and the noise white. A plant must be in open loop, and all that drives it must
            be known to the model.
        status: 0 for success, 1 if a state was not finite, 2 if the run diverged or its step was
            too coarse, 3 if the solver ran out of steps, and 4 if the plant blew up.
        stalled: The excitation is over, and θ̂ has all but stopped short of θ.
        internals: The signals inside the estimator, by name, if they were asked for. For the preset
            `paper` they are `delta`, `y`, `alpha`, `phi11`, `phi12`, `phi21`, `phi22`, `xi1`,
            `xi2`, `z`, `y1`, `y2`, `integral_abs_alpha_delta` and `convergence_rate`. A model adds
            `psi` and `w`.
        suggested_dt: A step to try if the run failed because `dt` was too coarse, or else NaN.
        state: A plant's true state over time. This and the rest are None for a `Problem`.
        input: Its input u over time.
        measured: Its measurements over time, by name, with their noise.
        cost: The integral of its `cost` from 0 to t1, if it has one.
        names: The parameters of the estimator's model.
        observed: An observer's estimate of each state, definition and output over time, by name.
            It includes the readings at that time. This and the rest are empty for other estimators.
        observed_stderr: The standard error of each.
        observed_identified: Whether the sensors have revealed each.
        observed_truth: The plant's own value of each, if it has one of that name.
        observed_bound: The Cramér–Rao bound at t1 of each that has a truth, as for `bound`.
        states: The names in `observed` that are states.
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
    suggested_dt: Scalar
    state: Float[Array, "times *states"] | None = None
    input: Float[Array, "times *inputs"] | None = None
    measured: dict[str, Float[Array, "times ..."]] | None = None
    cost: Scalar | None = None
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    observed: dict[str, Float[Array, " times"]] = eqx.field(default_factory=dict)
    observed_stderr: dict[str, Float[Array, " times"]] = eqx.field(default_factory=dict)
    observed_identified: dict[str, Bool[Array, " times"]] = eqx.field(default_factory=dict)
    observed_truth: dict[str, Float[Array, " times"]] = eqx.field(default_factory=dict)
    observed_bound: dict[str, Scalar] = eqx.field(default_factory=dict)
    states: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run succeeded. One that has stalled still counts as a success."""
        return self.status == Status.OK.value

    @property
    def error(self) -> Float[Array, "times *q"]:
        """θ̂ − θ over time."""
        return self.theta - self.truth

    @property
    def observed_error(self) -> dict[str, Float[Array, " times"]]:
        """The estimate less the truth over time, for each name in `observed_truth`."""
        return {name: self.observed[name] - x for name, x in self.observed_truth.items()}

    @property
    def errors(self) -> Float[Array, "times n"]:
        """The errors of θ̂ and then of the `states` that have a truth, side by side."""
        states = [self.observed_error[x] for x in self.states if x in self.observed_truth]
        return jnp.column_stack([self.error, *states])

    @property
    def message(self) -> str:
        """How the run ended and, if it failed or stalled, what to try."""
        if self.stalled:
            return STALLED
        return Status(int(self.status)).explained(float(self.suggested_dt))

    def __repr__(self) -> str:
        if is_traced(self) or self.status.ndim:
            return eqx.tree_pformat(self)
        lines = estimate_lines(self.theta[-1], self.stderr[-1], self.identified[-1], self.names)
        costs = [] if self.cost is None else [f"  cost: {numbers(self.cost, 6)}"]
        head = f"Run at t = {self.ts[-1]:g}: {self.message}"
        lines += [f"  truth: {numbers(self.truth[-1], 6)}"] if lines else []
        observed = self.observed, self.observed_stderr, self.observed_identified
        for name, line in zip(self.states, observed_lines(*observed, self.states), strict=True):
            truth = self.observed_truth.get(name)
            lines.append(line if truth is None else f"{line}, truth: {truth[-1]:.6g}")
        return "\n".join([head, *lines, *costs])


class Moment(NamedTuple):
    """The fields of a `Run` that have a value at each time, at one of those."""

    theta: Float[Array, "*q"]
    truth: Float[Array, "*q"]
    stderr: Float[Array, "*q"]
    identified: Bool[Array, "*q"]
    restarts: Int[Array, ""]
    observed: dict[str, Scalar]
    observed_stderr: dict[str, Scalar]
    observed_identified: dict[str, Bool[Array, ""]]


def run_system(
    system: CoupledSystem,
    settings: Settings,
    ts: Float[Array, " times"] | None,
    internals: bool = False,
) -> Run:
    """Integrate, and read the result at `ts` or, with none, at t1 alone."""
    # A user's class in a family may need the values of its fields, which `jit` would hide.
    system = dataclasses.replace(system, jits=not has_users_code(system.source))
    t1 = jnp.asarray(settings.t1, settings.dtype)
    _check_shapes(system, t1)
    found, noise = integrate(system, settings, ts), noise_level(system.source, settings)
    bound = bound_of(system, found.final, noise)
    scatter, estimate = bound, system.estimate(t1, found.final)
    last = _moment(system, settings, noise, t1, found.final, estimate)
    if isinstance(system, PlantSystem) and not system.bounded and system.has_stderr(t1.dtype):
        scatter = jnp.where(jnp.isfinite(noise.hold), last.stderr.ravel(), jnp.nan)
    shorter = suggested_step(system, settings, ts, found, scatter)
    verdict = _verdict(system, t1, found, estimate, bound, too_coarse=shorter > 0)
    saved = found.saved
    if ts is None or saved is None:
        ts, saved, moments = t1[None], indexed(found.final, None), indexed(last, None)
    else:
        moments = settings.mapped(functools.partial(_moment, system, settings, noise), ts, saved)
    marks, ok = (moments.identified, moments.observed_identified), verdict[0] == Status.OK.value
    identified, revealed = jax.tree.map(lambda mark: mark & ok, marks)
    moments = moments._replace(identified=identified, observed_identified=revealed)
    signals = jax.vmap(system.internals)(ts, saved) if internals else None
    if signals and moments.truth.ndim == 1:
        signals = {name: x[:, 0] if x.shape[1:] == (1,) else x for name, x in signals.items()}
    bound = bound.reshape(moments.truth.shape[1:])
    run = Run(
        ts,
        **moments._asdict(),
        bound=bound,
        status=verdict[0],
        stalled=verdict[1],
        internals=signals,
        suggested_dt=shorter,
        states=states_among(system.estimator.model, moments.observed),
    )
    if not isinstance(system, PlantSystem):
        return run
    u, measured = settings.mapped(system.reported, ts, saved)
    names = system.model.parameters if system.estimator.nonlinearity is None else None
    x, cost = jax.vmap(system.source.plant.state_at)(ts, saved.plant.x), found.final.plant.cost
    run = dataclasses.replace(run, state=x, input=u, measured=measured, cost=cost, names=names)
    return _with_truths(run, system, settings, found.final) if run.observed else run


def _with_truths(run: Run, system: PlantSystem, settings: Settings, final: SystemState) -> Run:
    """Add the plant's own value of all that is observed, and the bounds."""
    truths = settings.mapped(system.truths, run.ts, run.state, run.input)
    truths = {name: truths[name] for name in run.observed if name in truths}
    t1, motion = jnp.asarray(settings.t1, settings.dtype), final.plant
    for name, period in system.estimator.periods(run.theta[-1].ravel()).items():
        if name in truths:  # whole turns of an angle are no error
            truths[name] += period * jnp.round(divide(run.observed[name] - truths[name], period))
    bounds = dict.fromkeys(truths, jnp.full_like(t1, jnp.nan))
    if motion.sensitivity is not None and truths:
        found = observed_bounds(system.source, t1, motion.x, motion.sensitivity, truths)
        bounds = select(are_independent(system.source.noises()), found, bounds)
    return dataclasses.replace(run, observed_truth=truths, observed_bound=bounds)


def states_among(model: AbstractModel | None, names: Collection[str]) -> tuple[str, ...]:
    """Those of the names that are states, in the model's order. If it names none, all count."""
    return tuple(x for x in (model and model.states) or sorted(names) if x in names)


def integrate(
    system: CoupledSystem, settings: Settings, ts: Float[Array, " times"] | None
) -> Integrated:
    if settings.dt is not None:
        return integrate_on_grid(system, settings, ts)
    from .integration.adaptive import integrate_adaptively

    return integrate_adaptively(system, settings, ts)


def _check_shapes(system: CoupledSystem, t: Scalar) -> None:
    found, wanted = jax.eval_shape(
        lambda: (system.estimate(t, system.init(t)).theta, system.source.truth(t))
    )
    if found.size != wanted.size:
        raise InputError(
            f"the estimator gives {found.size} values, but theta has {wanted.size}: a law for "
            "scalar regressions needs a DREM stage, and a parameter_map needs the law Monotone"
        )


def _moment(
    system: CoupledSystem,
    settings: Settings,
    noise: NoiseLevel,
    t: Scalar,
    state: SystemState,
    estimate: Estimate | None = None,
) -> Moment:
    """Read the estimate from a state, with a standard error for the noise of this run."""
    estimate, truth = estimate or system.estimate(t, state), system.source.truth(t)
    # Where the noise is not random, the worst case is that one value has lasted the whole time.
    random = jnp.isfinite(noise.hold)
    hold = jnp.where(random, noise.hold_by(t), jnp.where(t > 0, t, 1)).astype(t.dtype)
    observed = _observed(estimate, t)
    hold = hold if system.integrates_rows else jnp.ones_like(t)
    if estimate.stderr is None and not system.estimator.has_regression:
        estimate = estimate._replace(stderr=jnp.full_like(truth, jnp.inf))
    if estimate.stderr is None:
        gauge, nonlinearity = state.gauge.factored(), system.estimator.nonlinearity
        bounds = system.estimator.bounds(estimate.theta)
        estimate, _ = with_error_bars(estimate.theta, gauge, nonlinearity, jnp.sqrt(hold), bounds)
    else:
        if system.sampled and system.integrates_rows and settings.dt is not None:
            # Rows that share one value of the noise count as one.
            random &= not system.estimator.is_filtered  # whose errors allow for that already
            hold = jnp.where(random, jnp.maximum(hold / settings.dt, 1), 1)
        estimate = estimate._replace(stderr=estimate.stderr * jnp.sqrt(hold))
        if estimate.identified is None:  # a user's law may leave this out
            estimate = estimate._replace(identified=jnp.isfinite(jnp.asarray(estimate.stderr)))
    linear = isinstance(system, ProblemSystem) and system.estimator.nonlinearity is None
    if linear and system.source.problem.regressor_noise is not None:
        # Noise can fill a column that the signal leaves empty, and θ̂ then says nothing of θ.
        excited = jnp.isfinite(state.whole_gram.variances()) | (estimate.stderr == 0)
        estimate = estimate._replace(identified=excited & jnp.asarray(estimate.identified))
    restarts = system.estimator.restart_count(state.estimator)
    restarts = jnp.asarray(0 if restarts is None else restarts, jnp.int32)
    theta, stderr, identified = (jnp.reshape(x, truth.shape) for x in estimate)  # pyright: ignore[reportArgumentType]
    # diffrax fills the times that it never reached with infinity.
    reached = all_finite(state.estimator)
    theta = jnp.where(reached, theta, jnp.nan)
    return Moment(theta, truth, stderr, identified & reached, restarts, *observed)


def _observed(estimate: Estimate, t: Scalar) -> tuple[dict[str, Array], ...]:
    """What is observed, its errors and its marks. A user's estimator may leave out the last two."""
    values = cast(estimate.observed, t.dtype)
    stderr = cast({x: estimate.observed_stderr.get(x, math.inf) for x in values}, t.dtype)
    marks = {x: estimate.observed_identified.get(x, jnp.isfinite(stderr[x])) for x in values}
    return values, stderr, {name: jnp.asarray(mark, bool) for name, mark in marks.items()}


def bound_of(system: CoupledSystem, state: SystemState, noise: NoiseLevel) -> Float[Array, " q"]:
    """Give the least RMS error that an unbiased estimate can have, or NaN if that is not known.

    For a problem it is σ √(h · diag (∫ψψᵀ)⁻¹), where noise of standard deviation σ holds for h.
    """
    truth = system.source.truth(jnp.zeros((), state.gauge.count.dtype))
    if state.plant is not None and state.plant.sensitivity is not None:
        bound = cramer_rao_bound(state.plant.sensitivity, truth.size)
        return jnp.where(are_independent(system.source.noises()), bound, jnp.nan)
    linear = isinstance(system, ProblemSystem) and system.source.problem.parameter_map is None
    if system.source.theta_varies or not linear:
        return jnp.full(truth.size, jnp.nan, state.gauge.count.dtype)
    variances = state.whole_gram.variances()
    bound = jnp.where(jnp.isinf(variances), jnp.inf, root(noise.density * variances))
    bound = jnp.where(jnp.isnan(noise.density), jnp.nan, bound)
    return jax.lax.stop_gradient(bound).astype(variances.dtype)


def _verdict(
    system: CoupledSystem,
    t1: Scalar,
    found: Integrated,
    estimate: Estimate,
    bound: Float[Array, " q"],
    too_coarse: Bool[Array, ""],
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The status, and whether the run has stalled."""
    final = found.final
    cost = None if final.plant is None else final.plant.cost
    gram = final.whole_gram.matrix if final.plant is None else None  # lets a study leave it out
    truth = system.source.truth(t1)
    size = jnp.abs(truth).max(initial=0)
    error, noise = jnp.abs(estimate.theta - truth.ravel()), jnp.nan_to_num(bound, posinf=jnp.inf)
    # Least squares is never unstable, and on a faint signal may rightly be far off.
    stable = estimate.stderr is not None and (final.plant is None or system.has_stderr(t1.dtype))
    diverged = (not stable) & (error > _DIVERGED * (1 + size)).any()
    status = jnp.select(
        [
            system.blew_up(final) & jnp.not_equal(found.status, Status.TOO_MANY_STEPS.value),
            jnp.not_equal(found.status, Status.OK.value),
            ~all_finite((final.estimator, estimate.theta, truth, gram, cost)),
            diverged | too_coarse,
        ],
        [Status.BLEW_UP.value, found.status, Status.NOT_FINITE.value, Status.DIVERGED.value],
        Status.OK.value,
    ).astype(jnp.int32)

    rate = system.internals(t1, final).get("convergence_rate") if system.integrates_rows else None
    if rate is None:
        return status, jnp.zeros((), bool)
    power = (system.regression(t1, final).regressor ** 2).sum(axis=0)
    over = (power * t1 < _OVER * jnp.diagonal(final.whole_gram.matrix)).all()
    # Running for as long again would not halve the error.
    stalled = over & ((rate * t1 < math.log(2)) & (error > _SHORT * size + _BOUNDS * noise)).any()
    return status, stalled & (status == Status.OK.value)

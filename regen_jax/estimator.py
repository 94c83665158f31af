"""The estimator that is a chain of stages, with a model before it and restarts and bounds after.

It owns no loop: drivers do. `chain` runs the stages themselves.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .chain import Chain, EstimatorState
from .compensation import Compensator
from .compensation.reconciling import reconciled
from .core.errors import InputError
from .core.estimator import (
    MODEL_TAKES_SIGNALS,
    SIGNALS_NEED_A_MODEL,
    AbstractEstimator,
    ResidualFlags,
    checked_estimator,
)
from .core.knobs import Knob, knob
from .core.numerics import Scalar, indexed, is_traced, select, zeros_like
from .core.ranges import EXTENDED
from .core.regression import Estimate, Rows, per_parameter
from .core.stage import AbstractStage
from .information import Bounds, Triangle
from .laws import AbstractLaw, Gradient
from .models.base import AbstractChainModel, Downstream
from .observers.gpebo import Gpebo
from .restart import Restarts
from .systems.system import System

Time = Float[ArrayLike, ""]
Regressor = Rows | Float[ArrayLike, "*m_q"] | Mapping[str, Float[ArrayLike, ""]]
Output = Float[ArrayLike, "*m"] | None


def _as_model(model: Any) -> Any:
    return Gpebo(model) if isinstance(model, System) else model


class Estimator(AbstractEstimator):
    """A chain of stages that turns the measurements ψ and w into an estimate θ̂.

        signals → model → (ψ, w) → DREM → (Δ, y) → generator → (Φ₂₁, Y₂) → law → θ̂

    The model, if there is one, makes ψ and w from a plant's measured signals. DREM (dynamic
    regressor extension and mixing) makes a scalar regression y = Δθ for each parameter. The
    generator replaces Δ, which may die away, by a regressor Φ₂₁ that lasts. The law updates θ̂.
    `preset` gives common chains by name.

    An estimator holds no state and has no loop: `simulate`, `fit`, `monte_carlo` and `tune` run it.
    To run it yourself, integrate `vector_field` from `init` and read `output`, or call `step` once
    a sample. In those methods `regressor` has shape () for one parameter, (q,) for q of them, or
    (m, q) for m outputs, and `output` has shape () or (m,). With a model, `regressor` maps each
    signal's name to its value, and `output` is left out.

    Args:
        drem: A stage from `rj.drem`. None suits a scalar regression, or a law that takes vectors.
        generator: A stage from `rj.generator`. None gives the law the regression as it is.
        law: A stage from `rj.laws`. The default is `Gradient()`.
        restart: When to start afresh, as a `Restarts`. None means never.
        lower: The least that θ̂ may be: one number, or one for each parameter. A parameter that
            would pass a limit is held on it, and the others and their errors are fitted again.
            Only the result is confined, so the stages lose nothing while a limit acts.
        upper: The most that it may be. Equal limits pin a parameter, which then has no error.
        model: The plant's `Equation`, or a `Gpebo`, which estimates its states too. A `System` gets
            a `Gpebo`. None means that ψ and w are given as they are.

    Examples:
        >>> estimator = rj.Estimator(rj.Drem(normalise=True), law=rj.Gradient(gamma=5.0))
        >>> problem = rj.Problem([1.0, rj.signals.Sinusoid()], theta=[2.0, -1.0])
        >>> print(rj.simulate(estimator, problem, t1=10.0, dt=0.01).theta[-1].round(3))
        [ 2. -1.]
    """

    drem: Any = None
    generator: Any = None
    law: Any = eqx.field(default_factory=Gradient)
    restart: Restarts | None = None
    lower: Knob = knob(EXTENDED, tunable=False, default=None)
    upper: Knob = knob(EXTENDED, tunable=False, default=None)
    model: Any = eqx.field(converter=_as_model, default=None)

    def __check_init__(self) -> None:
        for name, kind, example in [
            ("drem", AbstractStage | None, "Drem(Kreisselmeier())"),
            ("generator", AbstractStage | None, "Generator()"),
            ("law", AbstractLaw, "Gradient()"),
            ("restart", Restarts | None, "Restarts()"),
            ("model", AbstractChainModel | None, "Equation(text, parameters, bandwidth)"),
        ]:
            part = getattr(self, name)
            ends = AbstractLaw | AbstractChainModel
            misplaced = name in ("drem", "generator") and isinstance(part, ends)
            if not isinstance(part, kind) or misplaced:
                found = getattr(part, "__name__", type(part).__name__)
                raise InputError(f"{name} must be something like {example}, not {found}")
        bounds = self.lower, self.upper
        if all(map(eqx.is_inexact_array, bounds)) and not is_traced(bounds):
            sizes = {bound.size for bound in bounds} - {1}
            if len(sizes) > 1 or np.any(np.greater(*bounds)):
                raise InputError(f"lower ({self.lower}) must not be above upper ({self.upper})")
        if self.model is not None:
            self.law.check_model(self.model)

    def init(self, regressor: Regressor, *, sampled: bool = False) -> EstimatorState:
        """Make the state from which a run starts.

        Args:
            regressor: Any array with the shape and the dtype of ψ. With a model, the first
                measurements, at whose level its filters start.
            sampled: True makes a state for `step` alone. Least squares then takes a more accurate
                form, and weights all rows alike.

        Returns:
            The state, a pytree of arrays.
        """
        if isinstance(regressor, Rows):
            return self._started(regressor, sampled)
        if self.model is None:
            psi = jnp.asarray(regressor)
            return self._started(Rows.of(psi, jnp.zeros(psi.shape[:-1], psi.dtype)), sampled)
        t, sample = self._given(0.0, regressor, None)
        sampled |= self.is_discrete
        compensator = self.compensator
        restartable = self.restart is not None or (compensator is not None and compensator.follows)
        own = self.model.init_sampled(sample) if sampled else self.model.init(sample, restartable)
        state = self._started(self.model.output(t, own, sample), sampled)._replace(model=own)
        return state._replace(compensation=compensator and compensator.init(own, sample))

    def vector_field(
        self, t: Time, state: EstimatorState, regressor: Regressor, output: Output = None
    ) -> EstimatorState:
        """Give the state's time derivative at t seconds, where ψ and w have these values."""
        t, given = self._given(t, regressor, output)
        rates = {
            name: _shaped_like(own, stage.vector_field(t, own, regression), stage)
            for name, stage, own, regression in self.links(t, state, given)
        }
        if state.companion is not None:
            rates["companion"] = state.companion.rate(self._rows(t, state, given))
        if compensator := self.compensator:
            own = state.compensation
            rates["compensation"] = compensator.vector_field(t, own, state.model, given)
        return zeros_like(state)._replace(**rates)

    def output(
        self, t: Time, state: EstimatorState, regressor: Regressor, output: Output = None
    ) -> Estimate:
        """Read θ̂ at t seconds, where ψ and w have these values.

        It has a standard error if the estimator is a form of least squares. In continuous time,
        multiply that by the square root of the time for which each noise value holds.
        """
        t, given = self._given(t, regressor, output)
        estimate = self.read(t, state, given)[0]
        scalar = output is not None and jnp.ndim(regressor) == 0  # pyright: ignore[reportArgumentType]
        return jax.tree.map(jnp.squeeze, estimate) if scalar else estimate

    def step(
        self, t: Time, dt: Time, state: EstimatorState, regressor: Regressor, output: Output = None
    ) -> EstimatorState:
        """Take in the sample of ψ and w at t seconds, which holds for dt, and give the next state.

        The library's stages are stable at any gain. A stage without a `step` of its own takes one
        fourth-order Runge–Kutta step.
        """
        t, given = self._given(t, regressor, output)
        return self._stepped(t, jnp.asarray(dt, t.dtype), state, given, gap=None)

    def between_steps(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t: Time,
        state: EstimatorState,
        regressor: Regressor,
        output: Output = None,
        fresh: Bool[ArrayLike, ""] = True,
    ) -> EstimatorState:
        """Make the discrete updates. Call this after each step of your own ODE solver.

        Restarts, `Kalman`, `Adaptive` and the window of `FiniteTime` act only here. Least squares
        uses it to keep its standard error accurate when the signal is far above the noise.

        Args:
            t: The time at the end of the step.
            state: The state there.
            regressor: ψ(t).
            output: w(t).
            fresh: False if the measurement repeats a noise value that an earlier call has shown.

        Returns:
            The state to go on from.
        """
        t, given = self._given(t, regressor, output)
        if not self.has_regression:
            return state
        if (compensator := self.compensator) and not compensator.model.is_sampled(state.model):
            own = compensator.between_steps(t, state.compensation, state.model, given, fresh)
            state = state._replace(compensation=own)
        return self._between_steps(t, state, given, fresh, sampled=False)

    def recording(self) -> Self:
        stages = {name: stage.recording() for name, stage in self.chain.stages().items()}
        return dataclasses.replace(self, **stages)

    def internals(
        self, t: Time, state: EstimatorState, regressor: Regressor, output: Output = None
    ) -> dict[str, Array]:
        """Read the signals inside the chain by name, as `simulate(..., internals=True)` does.

        Some appear only for the estimator that `recording` gives.
        """
        t, given = self._given(t, regressor, output)
        signals = {}
        for name, stage, own, regression in self.links(t, state, given):
            vector = isinstance(regression, Rows) and not regression.is_scalar
            if name in ("generator", "law") and "delta" not in signals and not vector:
                scalars = regression.as_scalars()
                signals |= {"delta": scalars.regressor, "y": scalars.output}
            signals |= stage.internals(t, own, regression)
        return signals

    # What the drivers ask. `AbstractEstimator` explains each.

    @property
    def nonlinearity(self) -> Callable[[Array], Array] | None:
        return self.law.nonlinearity

    @property
    def follows_changes(self) -> bool:
        return self.restart is not None or self.law.follows_changes

    @property
    def forgets(self) -> Bool[ArrayLike, ""]:
        weight = self.past_weight()  # a law that forgets unevenly has none, but may have a knob
        return jnp.any((getattr(self.law, "forgetting", 1) if weight is None else weight) != 1)

    def past_weight(self) -> Scalar | None:
        return self.law.past_weight()

    def needed_lags(self, regression: Rows) -> Float[Array, " lags"] | None:
        return None if self.drem is None else self.drem.needed_lags(regression)

    def bounds(self, theta: Float[Array, " n"]) -> Bounds | None:
        def limit(name: str, given: Any, otherwise: float) -> Float[Array, " n"]:
            value = jnp.asarray(otherwise if given is None else given)
            return per_parameter(name, value, theta.size).astype(theta.dtype)

        if not self.chain.bounded or not self.has_regression:
            return None
        return Bounds(limit("lower", self.lower, -np.inf), limit("upper", self.upper, np.inf))

    def without_bounds(self) -> Self:
        return dataclasses.replace(self, lower=None, upper=None)

    def restart_count(self, state: EstimatorState) -> Scalar | None:
        return None if state.restart is None else state.restart.restarts

    def has_started_over(self, state: EstimatorState) -> Any:
        return None if self.model is None else self.model.has_started_over(state.model)

    def drift_widening(self, state: EstimatorState) -> Scalar | float:
        return (
            1.0
            if self.restart is None or state.restart is None
            else self.restart.widening(state.restart)
        )

    def resumed(self, state: EstimatorState, least_squares: Triangle) -> EstimatorState:
        """Add or drop the companion, since bounds are knobs and may come and go between calls."""
        if (needed := self.chain.needs_companion) == (state.companion is not None):
            return state
        if state.compensation is not None:
            least_squares = indexed(state.compensation.sums.rows, (0, 0))
        return state._replace(companion=least_squares if needed else None)

    @property
    def is_discrete(self) -> bool:
        return self.model is not None and self.model.is_discrete

    @property
    def has_regression(self) -> bool:
        return self.model is None or bool(self.model.parameters)

    @property
    def is_filtered(self) -> bool:
        return self.model is not None and self.model.is_filtered

    def regression(self, t: Scalar, state: EstimatorState, given: Any) -> Rows:
        return given if self.model is None else self.model.regression(t, state.model, given)

    def read(
        self, t: Scalar, state: EstimatorState, given: Any
    ) -> tuple[Estimate, ResidualFlags | None]:
        estimate = self.uncompensated_output(t, state, given)
        if (compensator := self.compensator) is None:
            return estimate, None
        bounds, nonlinearity = self.bounds(estimate.theta), self.nonlinearity
        reading = compensator.read(state.compensation, given, None if nonlinearity else bounds)
        if self.restart is not None and reading.moving is None:  # it restarts at given times
            reading = reading._replace(moving=jnp.zeros((), bool))
        estimate = reconciled(self.chain.behind_a_filter, estimate, reading, nonlinearity, bounds)
        return estimate, ResidualFlags(reading.disturbed, reading.not_at_rest)

    def uncompensated_output(self, t: Scalar, state: EstimatorState, given: Any) -> Estimate:
        estimate = self._parameters(t, state, given)
        return estimate if self.model is None else self.model.completed(state.model, estimate)

    def _parameters(self, t: Scalar, state: EstimatorState, given: Any) -> Estimate:
        """Give θ̂, within its bounds."""
        if not self.has_regression:
            return Estimate(jnp.zeros(0, t.dtype), jnp.zeros(0, t.dtype), jnp.zeros(0, bool))
        estimate = self._unbounded(t, state, self._rows(t, state, given))
        if (bounds := self.bounds(estimate.theta)) is None:
            return estimate
        if self.restart is None or (known := self.chain.information_factor(state)) is None:
            return self.chain.confined(state, estimate, bounds)
        return bounds.confined(estimate, self.restart.information(t, state.restart, known))

    def away_from_rest(self, state: EstimatorState) -> EstimatorState:
        assert self.model is not None
        return state._replace(model=self.model.away_from_rest(state.model))

    def step_after_gap(
        self, t: Scalar, dt: Scalar, gap: Scalar, state: EstimatorState, given: Any
    ) -> EstimatorState:
        if self.model is None:
            return self.step(t, dt, state, given)
        return self._stepped(t, dt, state, given, gap)

    def stages(self) -> dict[str, Any]:
        chain = self.chain.stages() if self.has_regression else {}
        return ({} if self.model is None else {"model": self.model}) | chain

    def description(self) -> dict[str, str]:
        lines = super().description()
        if self.model is not None:
            lines["model"] = self.model.summary()
        return lines if self.restart is None else lines | {"restart": "Restarts"}

    # Its own workings.

    @property
    def chain(self) -> Chain:
        """The stages that follow the model."""
        bounded = self.lower is not None or self.upper is not None
        return Chain(self.drem, self.generator, self.law, bounded)

    @property
    def compensator(self) -> Compensator | None:
        """The least squares that runs beside the stages to take a filter's noise out of ψ."""
        if not self.is_filtered:
            return None
        follows = self.law.follows_changes or (self.restart is not None and self.restart.automatic)
        weight = self.law.past_weight()
        return Compensator(self.model, None if weight is None else -jnp.log(weight), follows)

    def _given(self, t: Time, regressor: Regressor, output: Output) -> tuple[Scalar, Any]:
        """Turn a caller's arguments into the time, and `Rows` or the model's sample."""
        if self.model is not None:
            if output is not None:
                raise InputError(MODEL_TAKES_SIGNALS)
            sample = self.model.sample(regressor)  # pyright: ignore[reportArgumentType]
            return jnp.asarray(t, sample.dtype), sample
        if not isinstance(regressor, Rows):
            if output is None or isinstance(regressor, Mapping):
                raise InputError(SIGNALS_NEED_A_MODEL)
            regressor = Rows.of(regressor, output)
        return jnp.asarray(t, regressor.output.dtype), regressor

    def _rows(self, t: Scalar, state: EstimatorState, given: Any) -> Rows:
        """Give the rows that the chain takes."""
        return given if self.model is None else self.model.output(t, state.model, given)

    def _downstream(self, t: Scalar, state: EstimatorState, given: Any) -> Downstream:
        """Describe the chain to the model."""
        if not self.has_regression:
            return Downstream()
        size = self.chain.suitable_size(t, state, self._rows(t, state, given))
        return Downstream(self.law.past_weight(), self.law.follows_changes, size)

    def _started(self, rows: Rows, sampled: bool) -> EstimatorState:
        """Make the first state of the chain and of the restarts."""
        if not self.has_regression:
            return EstimatorState()
        state, t = self.chain.init(rows, sampled), jnp.zeros((), rows.output.dtype)
        if self.restart is None:
            return state
        frozen = self.nonlinearity and self.chain.output(t, state, zeros_like(rows)).theta
        return state._replace(restart=self.restart.init(zeros_like(rows), frozen, sampled))

    def _unbounded(self, t: Scalar, state: EstimatorState, rows: Rows) -> Estimate:
        """Give the chain's estimate, with what is remembered from before the last restart."""
        estimate = self.chain.output(t, state, rows)
        if self.restart is None:
            return estimate
        return self.restart.reported(t, state.restart, estimate)

    def _stepped(
        self, t: Scalar, dt: Scalar, state: EstimatorState, given: Any, gap: Scalar | None
    ) -> EstimatorState:
        """Take in a sample: restart if that is due, step the model, and then the chain."""
        model_time = t
        if gap is not None:
            model_time, own = self.model.clock_for_gap(t, gap, state.model)
            state = state._replace(model=own)
        if state.restart is not None and self.restart and self.restart.times is not None:
            watch, due = self.restart.due(t, state.restart)
            rows = self._rows(t, state, given)
            state = self._restarted(due, due, t, state._replace(restart=watch), rows, sampled=True)
        if (compensator := self.compensator) and compensator.model.is_sampled(state.model):
            both = state.compensation, state.model
            compensation, model = compensator.step_with_model(model_time, dt, *both, given)
            state = state._replace(compensation=compensation, model=model)
        elif self.model is not None:
            chain = self._downstream(t, state, given)
            own = self.model.step_for(chain, model_time, dt, gap, state.model, given)
            state = state._replace(model=own)
        if not self.has_regression:
            return state
        if (over := self.has_started_over(state)) is not None:
            fresh = self.chain.init(self._rows(t, state, given), True)
            state = select(over, fresh._replace(model=state.model, restart=state.restart), state)

        def stepped(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            return _shaped_like(own, stage.step(t, dt, own, regression), stage)

        state = self.chain.updated(t, state, self._rows(t, state, given), stepped)
        return self._between_steps(t, state, given, True, sampled=True)

    def _between_steps(
        self, t: Scalar, state: EstimatorState, given: Any, fresh: Any, sampled: bool
    ) -> EstimatorState:
        """Make the stages' discrete updates, look for a change of θ, and restart if need be."""

        def updated(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            after = stage.between_steps(t, own, regression)
            return select(fresh, after, own) if stage.samples_between_steps else after

        rows, seen = self._rows(t, state, given), None
        state = self.chain.updated(t, state, rows, updated)
        if (compensator := self.compensator) and compensator.follows:
            threshold = (self.restart or Restarts()).threshold.astype(t.dtype)
            own, *seen = compensator.watched(
                t, state.compensation, state.model, given, fresh, threshold
            )
            state = state._replace(compensation=own)
            if self.restart is None:
                return select(seen[0], self._filters_restarted(state, seen[0], t), state)
        if self.restart is None:
            return state
        new_rows = select(fresh, rows, zeros_like(rows))
        watch, changed = self.restart.watched(state.restart, new_rows, seen)
        sudden = changed if seen is None else changed & seen[0]
        if not sampled:  # `step` looks at the times before its sample
            watch, due = self.restart.due(t, watch)
            changed, sudden = changed | due, sudden | due
        return self._restarted(changed, sudden, t, state._replace(restart=watch), rows, sampled)

    def _restarted(
        self, now: Array, sudden: Array, t: Scalar, state: EstimatorState, rows: Rows, sampled: bool
    ) -> EstimatorState:
        """Start afresh if `now` is True. Only a `sudden` change empties the compensator's sums."""
        assert self.restart is not None
        watch = self.restart.restarted(now, state.restart, self._unbounded(t, state, rows).theta)
        state = state._replace(restart=None)
        kept = self._filters_restarted(state, sudden, t)
        fresh = self.chain.init(rows, sampled)
        fresh = fresh._replace(model=kept.model, compensation=kept.compensation)
        if jax.tree.structure(fresh) != jax.tree.structure(state):
            raise InputError("to restart, `step` needs a state from init(..., sampled=True)")
        return select(now, fresh, state)._replace(restart=watch)

    def _filters_restarted(self, state: EstimatorState, sudden: Array, t: Scalar) -> EstimatorState:
        """Make the model and the compensator estimate the plant's initial conditions afresh."""
        if self.model is None:
            return state
        compensator = self.compensator
        compensation = compensator and compensator.restarted(state.compensation, sudden)
        return state._replace(model=self.model.restarted(state.model, t), compensation=compensation)


def _shaped_like(state: PyTree, result: PyTree, stage: AbstractStage) -> PyTree:
    """Return a stage's result, or refuse it if it is larger than the state."""
    for old, new in zip(jax.tree.leaves(state), jax.tree.leaves(result), strict=False):
        if jnp.ndim(new) > jnp.ndim(old) or jnp.size(new) > jnp.size(old):
            raise InputError(
                f"{type(stage).__name__} has a state of shape {jnp.shape(old)}, but its equations "
                f"give {jnp.shape(new)}. Has a knob more values than there are parameters? Or is "
                "the stage written for scalars? A first stage is given Rows, with a matrix for its "
                "regressor, so start from regression.as_scalars()"
            )
    return result


def checked_chain(estimator: Any) -> Estimator:
    """Return the argument if it is an `Estimator`, where one that is no chain will not do."""
    if not isinstance(checked_estimator(estimator), Estimator):
        raise InputError(f"this needs an Estimator of stages, not {type(estimator).__name__}")
    return estimator

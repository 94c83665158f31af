"""The chain of stages. It owns no loop: drivers do."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .compensation import Compensator
from .compensation.reconciling import reconciled
from .core.errors import InputError
from .core.estimator import (
    MODEL_TAKES_SIGNALS,
    SIGNALS_NEED_A_MODEL,
    AbstractEstimator,
    Given,
    Link,
    ResidualFlags,
)
from .core.estimator import checked_estimator as _checked
from .core.knobs import Knob, knob
from .core.numerics import Scalar, cast, is_traced, select, zeros_like
from .core.ranges import EXTENDED
from .core.regression import Estimate, Rows, per_parameter
from .core.stage import AbstractStage, declares
from .drem import Elimination
from .drem.elimination import shared_factor
from .generator import LeastSquaresGenerator
from .information import Bounds, RunningSolution, Triangle
from .information.running import FEWEST_PARAMETERS
from .laws import AbstractLaw, Gradient, LeastSquares, Ratio
from .models import Equation
from .restart import Restarts

Time = Float[ArrayLike, ""]
Regressor = Rows | Float[ArrayLike, "*m_q"] | Mapping[str, Float[ArrayLike, ""]]
Output = Float[ArrayLike, "*m"] | None


class State(NamedTuple):
    """One state for each slot, and None for an empty one.

    `companion` serves the bounds, and `compensation` a model with derivatives.
    """

    drem: PyTree
    generator: PyTree
    law: PyTree
    restart: Any
    model: PyTree = None
    companion: PyTree = None
    compensation: PyTree = None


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
        model: The plant's `Equation`. None means that ψ and w are given as they are.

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
    model: Equation | None = None

    def __check_init__(self) -> None:
        for name, kind, example in [
            ("drem", AbstractStage | None, "Drem(Kreisselmeier())"),
            ("generator", AbstractStage | None, "Generator()"),
            ("law", AbstractLaw, "Gradient()"),
            ("restart", Restarts | None, "Restarts()"),
            ("model", Equation | None, "Equation(text, parameters, bandwidth)"),
        ]:
            part = getattr(self, name)
            others = {"law": AbstractLaw, "model": Equation}
            misplaced = any(isinstance(part, own) for slot, own in others.items() if slot != name)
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

    def init(self, regressor: Regressor, *, sampled: bool = False) -> State:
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
        compensator = self.compensator
        restartable = self.restart is not None or (compensator is not None and compensator.follows)
        own = self.model.init_sampled(sample) if sampled else self.model.init(sample, restartable)
        state = self._started(self.model.output(t, own, sample), sampled)._replace(model=own)
        return state._replace(compensation=compensator and compensator.init(own, sample))

    def vector_field(
        self, t: Time, state: State, regressor: Regressor, output: Output = None
    ) -> State:
        """Give the right-hand side of the estimator's differential equation.

        Args:
            t: The time in seconds.
            state: The present state.
            regressor: ψ(t).
            output: w(t).

        Returns:
            The state's time derivative, with the structure of the state.
        """
        t, given = self._given(t, regressor, output)
        rates = {
            name: _shaped_like(own, stage.vector_field(t, own, regression), stage)
            for name, stage, own, regression in self.links(t, state, given)
        }
        if state.companion is not None:
            rows = self.regression(t, state, given)
            rates["companion"] = state.companion.rate(rows)
        if compensator := self.compensator:
            rates["compensation"] = compensator.vector_field(
                t, state.compensation, state.model, given
            )
        return zeros_like(state)._replace(**rates)

    def output(
        self, t: Time, state: State, regressor: Regressor, output: Output = None
    ) -> Estimate:
        """Read the estimate from a state.

        Args:
            t: The time in seconds.
            state: The present state.
            regressor: ψ(t).
            output: w(t).

        Returns:
            θ̂, with its standard error if the estimator is a form of least squares. In continuous
            time, multiply that by the square root of the time for which each noise value holds.
        """
        t, given = self._given(t, regressor, output)
        estimate = self.read(t, state, given)[0]
        plain = self.model is None and not isinstance(regressor, Rows)
        scalar = plain and jnp.ndim(regressor) == 0  # pyright: ignore[reportArgumentType]
        return jax.tree.map(jnp.squeeze, estimate) if scalar else estimate

    def step(
        self, t: Time, dt: Time, state: State, regressor: Regressor, output: Output = None
    ) -> State:
        """Take in one sample.

        The library's stages are stable at any gain. A stage without a `step` of its own takes one
        fourth-order Runge–Kutta step.

        Args:
            t: The sample's time in seconds.
            dt: How long it holds.
            state: The state before it.
            regressor: ψ.
            output: w.

        Returns:
            The state after it.
        """
        t, given = self._given(t, regressor, output)
        return self._stepped(t, jnp.asarray(dt, t.dtype), state, given, model_time=t)

    def step_after_gap(self, t: Scalar, dt: Scalar, gap: Scalar, state: State, given: Any) -> State:
        if self.model is None or self.model.form.has_time:
            return self.step(t, dt, state, given)
        state = state._replace(model=state.model._replace(time=-gap))
        return self._stepped(t, dt, state, given, model_time=jnp.zeros_like(t))

    def _stepped(
        self, t: Scalar, dt: Scalar, state: State, given: Any, model_time: Scalar
    ) -> State:
        if self.restart is not None and self.restart.times is not None:
            watch, due = self.restart.due(t, state.restart)
            rows = self.regression(t, state, given)
            state = self._restarted(due, due, t, state._replace(restart=watch), rows, sampled=True)
        if self.model is not None:
            if compensator := self.compensator:
                own = compensator.step(model_time, dt, state.compensation, state.model, given)
                state = state._replace(compensation=own)
            state = state._replace(model=self.model.step(model_time, dt, state.model, given))
        rows = self.regression(t, state, given)

        def stepped(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            return _shaped_like(own, stage.step(t, dt, own, regression), stage)

        state = self._updated(t, state, rows, stepped)
        return self._between_steps(t, state, given, True, sampled=True)

    def between_steps(
        self,
        t: Time,
        state: State,
        regressor: Regressor,
        output: Output = None,
        fresh: Bool[ArrayLike, ""] = True,
    ) -> State:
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
        if (compensator := self.compensator) and not self.model.is_sampled(state.model):  # pyright: ignore[reportOptionalMemberAccess]
            own = compensator.between_steps(t, state.compensation, state.model, given, fresh)
            state = state._replace(compensation=own)
        return self._between_steps(t, state, given, fresh, sampled=False)

    def recording(self) -> "Estimator":
        """This estimator, carrying the further state that only `internals` reads."""
        stages = {name: stage.recording() for name, stage in self._chain.items()}
        return dataclasses.replace(self, **stages)

    def internals(
        self, t: Time, state: State, regressor: Regressor, output: Output = None
    ) -> dict[str, Array]:
        """Read the signals inside the chain, as `simulate(..., internals=True)` does.

        Args:
            t: The time in seconds.
            state: The present state.
            regressor: ψ(t).
            output: w(t).

        Returns:
            The signals by name. Some appear only for the estimator that `recording` gives.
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

    def _given(self, t: Time, regressor: Regressor, output: Output) -> tuple[Scalar, Any]:
        if self.model is not None:
            if output is not None:
                raise InputError(MODEL_TAKES_SIGNALS)
            sample = self.model.sample(regressor)  # pyright: ignore[reportArgumentType]
            return jnp.asarray(t, sample.dtype), sample
        if isinstance(regressor, Rows):
            return jnp.asarray(t, regressor.output.dtype), regressor
        if output is None or isinstance(regressor, Mapping):
            raise InputError(SIGNALS_NEED_A_MODEL)
        rows = Rows.of(regressor, output)
        return jnp.asarray(t, rows.output.dtype), rows

    def _started(self, rows: Rows, sampled: bool) -> State:
        """The state of all that follows the model."""
        rows, t = zeros_like(rows), jnp.zeros((), rows.output.dtype)
        running = sampled and self._is_robust and rows.parameters >= FEWEST_PARAMETERS

        def start(stage: AbstractStage, _: None, regression: Any) -> PyTree:
            if running and stage is not self.law:  # one factor serves DREM and the generator
                return RunningSolution.empty(rows) if stage is self.drem else None
            if sampled and stage is self._lone_law:
                return cast(self.law.init_alone(regression), t.dtype)
            return cast((stage.init_sampled if sampled else stage.init)(regression), t.dtype)

        blank = State(None, None, None, None, companion=() if self._needs_companion else None)
        state = self._updated(t, blank, rows, start)
        if self.restart is None:
            return state
        frozen = self.law.nonlinearity and self._chain_output(t, state, rows).theta
        return state._replace(restart=self.restart.init(rows, frozen, sampled))

    def _updated(self, t: Scalar, state: State, rows: Rows, update: Callable[..., Any]) -> State:
        """Update the stages in turn, each from the new output of the one before."""
        regression = rows
        for name, stage in self._chain.items():
            state = state._replace(**{name: update(stage, getattr(state, name), regression)})
            if name != "law":
                regression = stage.output(t, getattr(state, name), regression)
        if state.companion is None:
            return state
        companion = cast(LeastSquares(), t.dtype)
        return state._replace(companion=update(companion, state.companion, rows))

    def uncompensated_output(self, t: Scalar, state: State, given: Any) -> Estimate:
        estimate = self._reported(t, state, self.regression(t, state, given))
        bounds = self.bounds(estimate.theta)
        return estimate if bounds is None else self._confined(t, state, estimate, bounds)

    def read(self, t: Scalar, state: State, given: Any) -> tuple[Estimate, ResidualFlags | None]:
        estimate = self.uncompensated_output(t, state, given)
        if (compensator := self.compensator) is None:
            return estimate, None
        bounds, nonlinearity = self.bounds(estimate.theta), self.nonlinearity
        reading = compensator.read(state.compensation, given, None if nonlinearity else bounds)
        if self.restart is not None and reading.moving is None:  # it restarts at given times
            reading = reading._replace(moving=jnp.zeros((), bool))
        kind = "least squares" if self._is_robust else self._claim("behind_a_filter")
        flags = ResidualFlags(reading.disturbed, reading.not_at_rest)
        return reconciled(kind, estimate, reading, nonlinearity, bounds), flags

    def _of_stages(self, t: Scalar, given: Any, state: State) -> Estimate:
        return self.uncompensated_output(t, state, given)

    def _read(self, t: Scalar, given: Any, state: State) -> tuple[Estimate, Any]:
        return self.read(t, state, given)

    @property
    def nonlinearity(self) -> Callable[[Array], Array] | None:
        return self.law.nonlinearity

    @property
    def follows_changes(self) -> bool:
        return self.restart is not None or self.law.follows_changes

    @property
    def forgets(self) -> Bool[ArrayLike, ""]:
        return jnp.any(getattr(self.law, "forgetting", 1) != 1)

    def past_weight(self) -> Scalar | None:
        return self.law.past_weight()

    def bounds(self, theta: Float[Array, " n"]) -> Bounds | None:
        if self.lower is None and self.upper is None:
            return None

        def limit(name: str, given: Any, otherwise: float) -> Float[Array, " n"]:
            value = jnp.asarray(otherwise if given is None else given)
            return per_parameter(name, value, theta.size).astype(theta.dtype)

        return Bounds(limit("lower", self.lower, -np.inf), limit("upper", self.upper, np.inf))

    def restart_count(self, state: State) -> Scalar | None:
        return None if self.restart is None else state.restart.restarts

    def drift_widening(self, state: State) -> Scalar | float:
        return 1.0 if self.restart is None else self.restart.widening(state.restart)

    def resumed(self, state: State, least_squares: Triangle) -> State:
        """Add or drop the companion, since bounds are knobs and may come and go between calls."""
        if self._needs_companion == (state.companion is not None):
            return state
        if state.compensation is not None:
            least_squares = jax.tree.map(lambda x: x[0, 0], state.compensation.sums.rows)
        return state._replace(companion=least_squares if self._needs_companion else None)

    def regression(self, t: Scalar, state: State, given: Any) -> Rows:
        return given if self.model is None else self.model.output(t, state.model, given)

    def away_from_rest(self, state: State) -> State:
        assert self.model is not None
        return state._replace(model=self.model.away_from_rest(state.model))

    def needed_lags(self, regression: Rows) -> Float[Array, " lags"] | None:
        return None if self.drem is None else self.drem.needed_lags(regression)

    def stages(self) -> dict[str, Any]:
        return self._chain if self.model is None else {"model": self.model} | self._chain

    def stage_states(self, state: State) -> dict[str, PyTree]:
        return {name: getattr(state, name) for name in self.stages()}

    def links(self, t: Scalar, state: State, given: Any) -> list[Link]:
        found = []
        for name, stage in self.stages().items():
            found.append(Link(name, stage, getattr(state, name), given))
            if name != "law":
                given = stage.output(t, getattr(state, name), given)
        return found

    def structure(self) -> str:
        names = [stage.structure() for stage in self._chain.values()]
        if self.restart is not None:
            names.append(type(self.restart).__name__)
        if self.model is not None:
            names.append(self.model.structure())
        return f"{type(self).__name__}({', '.join(names)})"

    def description(self) -> dict[str, str]:
        lines = super().description()
        if self.model is not None:
            lines["model"] = self.model.summary()
        return lines if self.restart is None else lines | {"restart": "Restarts"}

    @property
    def compensator(self) -> Compensator | None:
        """The least squares that runs beside the stages to take a filter's noise out of ψ."""
        if self.model is None or not self.model.order:
            return None
        follows = self.law.follows_changes or (self.restart is not None and self.restart.automatic)
        weight = self.law.past_weight()
        return Compensator(self.model, None if weight is None else -jnp.log(weight), follows)

    def information_factor(self, state: State) -> Triangle | None:
        """Give least squares on the rows behind the estimate, if the state holds that."""
        if state.companion is not None:
            return LeastSquares().information_factor(state.companion)
        if self._is_robust:
            return shared_factor(state.drem, state.generator)
        return None if self._lone_law is None else self.law.information_factor(state.law)

    @property
    def _chain(self) -> dict[str, Any]:
        """The stages that follow the model, by name."""
        slots = {"drem": self.drem, "generator": self.generator, "law": self.law}
        return {name: stage for name, stage in slots.items() if stage is not None}

    @property
    def _lone_law(self) -> AbstractLaw | None:
        """The law, if no DREM stage or generator comes between it and the rows."""
        return self.law if self.drem is None and self.generator is None else None

    @property
    def _is_robust(self) -> bool:
        """Whether these are the three stages that share one factor, and are least squares."""
        kinds = type(self.drem), type(self.generator), type(self.law)
        return kinds == (Elimination, LeastSquaresGenerator, Ratio)

    def _claim(self, name: str) -> Any:
        """Give what the law says of its θ̂, which holds only if it sees the rows as they are."""
        return getattr(self.law, name) if declares(self._lone_law, name) else None

    @property
    def _needs_companion(self) -> bool:
        """Whether least squares must run beside the stages, to refit θ̂ when a limit acts."""
        own = type(self.law).information_factor is not AbstractLaw.information_factor
        has_factor = self._is_robust or (own and self._lone_law is not None)
        bounded = self.lower is not None or self.upper is not None
        return bounded and not has_factor and self.nonlinearity is None

    def _chain_output(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        estimate: Any = rows
        for name, stage in self._chain.items():
            estimate = stage.output(t, getattr(state, name), estimate)
        return estimate if isinstance(estimate, Estimate) else Estimate(jnp.ravel(estimate))

    def _reported(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        estimate = self._chain_output(t, state, rows)
        if self.restart is None:
            return estimate
        return self.restart.reported(t, state.restart, estimate)

    def _confined(self, t: Scalar, state: State, estimate: Estimate, bounds: Bounds) -> Estimate:
        if (known := self.information_factor(state)) is None:
            return estimate._replace(theta=bounds.clipped(estimate.theta))
        if self.restart is not None:
            kept = self.restart.information(t, state.restart)
            kept = dataclasses.replace(kept, sampled=known.sampled)
            known = select((state.restart.waiting > 0).any(), kept, known)
        elif self._is_robust or self._claim("solves_its_factor"):
            return bounds.solved(known)
        return bounds.confined(estimate, known)

    def _between_steps(
        self, t: Scalar, state: State, given: Any, fresh: Bool[ArrayLike, ""], sampled: bool
    ) -> State:
        def updated(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            after = stage.between_steps(t, own, regression)
            return select(fresh, after, own) if stage.samples_between_steps else after

        rows, seen = self.regression(t, state, given), None
        state = self._updated(t, state, rows, updated)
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
        watch, changed = self.restart.watched(
            state.restart, select(fresh, rows, zeros_like(rows)), seen
        )
        sudden = changed if seen is None else changed & seen[0]
        if not sampled:  # `step` looks at the times before its sample
            watch, due = self.restart.due(t, watch)
            changed, sudden = changed | due, sudden | due
        return self._restarted(changed, sudden, t, state._replace(restart=watch), rows, sampled)

    def _restarted(
        self, now: Array, sudden: Array, t: Scalar, state: State, rows: Rows, sampled: bool
    ) -> State:
        """Started afresh if it is `now`. Only a `sudden` change voids the compensated sums."""
        assert self.restart is not None
        watch = self.restart.restarted(now, state.restart, self._reported(t, state, rows).theta)
        state = state._replace(restart=None)
        kept = self._filters_restarted(state, sudden, t)
        fresh = self._started(rows, sampled)
        fresh = fresh._replace(restart=None, model=kept.model, compensation=kept.compensation)
        if jax.tree.structure(fresh) != jax.tree.structure(state):
            raise InputError("to restart, `step` needs a state from init(..., sampled=True)")
        return select(now, fresh, state)._replace(restart=watch)

    def _filters_restarted(self, state: State, sudden: Array, t: Scalar) -> State:
        if self.model is None:
            return state
        compensator = self.compensator
        compensation = compensator and compensator.restarted(state.compensation, sudden)
        return state._replace(model=self.model.restarted(state.model, t), compensation=compensation)


def _shaped_like(state: PyTree, result: PyTree, stage: AbstractStage) -> PyTree:
    """The result, unless it would change the state's shape, which JAX reports obscurely."""
    for old, new in zip(jax.tree.leaves(state), jax.tree.leaves(result), strict=False):
        if jnp.ndim(new) > jnp.ndim(old) or jnp.size(new) > jnp.size(old):
            raise InputError(
                f"{type(stage).__name__} has a state of shape {jnp.shape(old)}, but its equations "
                f"give {jnp.shape(new)}. Has a knob more values than there are parameters? Or is "
                "the stage written for scalars? A first stage is given Rows, with a matrix for its "
                "regressor, so start from regression.as_scalars()"
            )
    return result


def bounds_of(estimator: Estimator, theta: Float[Array, " n"]) -> Bounds | None:
    return estimator.bounds(theta)


def compensator_of(estimator: Estimator) -> Compensator | None:
    return estimator.compensator


def information_of(estimator: Estimator, state: State) -> Triangle | None:
    return estimator.information_factor(state)


def needs_companion(estimator: Estimator) -> bool:
    return estimator._needs_companion


def chain_of(estimator: Estimator) -> list[tuple[str, AbstractStage]]:
    return list(estimator._chain.items())


def links(estimator: Estimator, t: Scalar, state: State, given: Given) -> list[Link]:
    return estimator.links(t, state, given)


def regression_of(estimator: Estimator, t: Scalar, state: State, given: Any) -> Rows:
    return estimator.regression(t, state, given)


def arguments(given: Given) -> tuple[Array, Array | None]:
    return (given.regressor, given.output) if isinstance(given, Rows) else (given, None)


def checked_estimator(estimator: Any) -> Any:
    return _checked(estimator)

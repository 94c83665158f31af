"""The chain of stages. It owns no loop: drivers do."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from . import confinement
from .compensation import Compensator, Reading
from .core.errors import InputError
from .core.knobs import Knob, Part, knob
from .core.numerics import Scalar, cast, is_traced, select, zeros_like
from .core.ranges import EXTENDED
from .core.regression import Estimate, Rows, per_parameter
from .core.stage import AbstractStage
from .information import Bounds, RunningSolution, Triangle
from .information.running import FEWEST_PARAMETERS
from .laws import AbstractLaw, Gradient, InstrumentalVariables, LeastSquares
from .laws.sampled import AbstractSampledLaw
from .models import Equation
from .models.filters import Sample
from .models.linear import why_not_linear
from .models.samples import State as SampledModel
from .reconciling import reconciled
from .restart import Restarts

Time = Float[ArrayLike, ""]
Regressor = Float[ArrayLike, "*m_q"] | Mapping[str, Float[ArrayLike, ""]]
Output = Float[ArrayLike, "*m"] | None
Given = Rows | Sample
"""What an estimator takes in at one moment: ψ and w, or the signals of its model in their order."""

MODEL_TAKES_SIGNALS = (
    'an estimator with a model takes the measured signals by name, as in {"y": y, "u": u}, and no '
    "separate output"
)
SIGNALS_NEED_A_MODEL = (
    "give a regressor and an output; or, for signals by name, an estimator with a model, as in "
    'preset("robust", model=Equation(...))'
)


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


class Estimator(Part):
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
        instrumental = isinstance(self.law, InstrumentalVariables)
        if instrumental and self.model is not None and (cause := why_not_linear(self.model.form)):
            raise InputError(
                f"instrumental variables need one linear equation with an input, but {cause}: "
                "use the preset robust"
            )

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
        if self.model is None:
            psi = jnp.asarray(regressor)
            return self._started(Rows.of(psi, jnp.zeros(psi.shape[:-1], psi.dtype)), sampled)
        t, sample = self._given(0.0, regressor, None)
        compensator = compensator_of(self)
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
            for name, stage, own, regression in links(self, t, state, given)
        }
        if state.companion is not None:
            rows = regression_of(self, t, state, given)
            rates["companion"] = state.companion.rate(rows)
        if compensator := compensator_of(self):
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
        estimate = self._read(*self._given(t, regressor, output), state)[0]
        scalar = self.model is None and jnp.ndim(regressor) == 0  # pyright: ignore[reportArgumentType]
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
        dt = jnp.asarray(dt, t.dtype)
        if self.restart is not None and self.restart.times is not None:
            watch, due = self.restart.due(t, state.restart)
            rows = regression_of(self, t, state, given)
            state = self._restarted(due, due, t, state._replace(restart=watch), rows, sampled=True)
        if self.model is not None:
            if compensator := compensator_of(self):
                own = compensator.step(t, dt, state.compensation, state.model, given)
                state = state._replace(compensation=own)
            state = state._replace(model=self.model.step(t, dt, state.model, given))
        rows = regression_of(self, t, state, given)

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
        if (compensator := compensator_of(self)) and not isinstance(state.model, SampledModel):
            own = compensator.between_steps(t, state.compensation, state.model, given, fresh)
            state = state._replace(compensation=own)
        return self._between_steps(t, state, given, fresh, sampled=False)

    def recording(self) -> "Estimator":
        """This estimator, carrying the further state that only `internals` reads."""
        stages = {name: stage.recording() for name, stage in chain_of(self)}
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
        for name, stage, own, regression in links(self, t, state, given):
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
        if output is None or isinstance(regressor, Mapping):
            raise InputError(SIGNALS_NEED_A_MODEL)
        rows = Rows.of(regressor, output)
        return jnp.asarray(t, rows.output.dtype), rows

    def _started(self, rows: Rows, sampled: bool) -> State:
        """The state of all that follows the model."""
        rows, t = zeros_like(rows), jnp.zeros((), rows.output.dtype)
        solver = _running_solver(self, rows.parameters) if sampled else None

        def start(stage: AbstractStage, _: None, regression: Any) -> PyTree:
            if solver is not None and (stage is solver or stage is self.generator):
                return RunningSolution.empty(rows) if stage is solver else None
            state = stage.init_sampled(regression) if sampled else stage.init(regression)
            return cast(state, t.dtype)

        blank = State(None, None, None, None, companion=() if needs_companion(self) else None)
        state = self._updated(t, blank, rows, start)
        if self.restart is None:
            return state
        frozen = self.law.nonlinearity and self._chain(t, state, rows).theta
        return state._replace(restart=self.restart.init(rows, frozen, sampled))

    def _updated(self, t: Scalar, state: State, rows: Rows, update: Callable[..., Any]) -> State:
        """Update the stages in turn, each from the new output of the one before."""
        regression = rows
        for name, stage in chain_of(self):
            state = state._replace(**{name: update(stage, getattr(state, name), regression)})
            if name != "law":
                regression = stage.output(t, getattr(state, name), regression)
        if state.companion is None:
            return state
        companion = cast(confinement.COMPANION(), t.dtype)
        return state._replace(companion=update(companion, state.companion, rows))

    def _of_stages(self, t: Scalar, given: Any, state: State) -> Estimate:
        """The estimate within the bounds, with no compensation for a filter."""
        estimate = self._reported(t, state, regression_of(self, t, state, given))
        bounds = bounds_of(self, estimate.theta)
        return estimate if bounds is None else self._confined(t, state, estimate, bounds)

    def _read(self, t: Scalar, given: Any, state: State) -> tuple[Estimate, Reading | None]:
        """The estimate and, behind a filter, the compensated least squares that it rests on."""
        estimate = self._of_stages(t, given, state)
        if (compensator := compensator_of(self)) is None:
            return estimate, None
        bounds = bounds_of(self, estimate.theta)
        within = None if self.law.nonlinearity else bounds
        reading = compensator.read(state.compensation, given, within)
        if self.restart is not None and reading.moving is None:  # it restarts at given times
            reading = reading._replace(moving=jnp.zeros((), bool))
        return reconciled((self.drem, self.generator, self.law), estimate, reading, bounds), reading

    def _chain(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        estimate: Any = rows
        for name, stage in chain_of(self):
            estimate = stage.output(t, getattr(state, name), estimate)
        return estimate if isinstance(estimate, Estimate) else Estimate(jnp.ravel(estimate))

    def _reported(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        estimate = self._chain(t, state, rows)
        if self.restart is None:
            return estimate
        return self.restart.reported(t, state.restart, estimate)

    def _confined(self, t: Scalar, state: State, estimate: Estimate, bounds: Bounds) -> Estimate:
        stages = self.drem, self.generator, self.law
        if (known := information_of(self, state)) is None:
            return estimate._replace(theta=bounds.clipped(estimate.theta))
        if self.restart is not None:
            kept = self.restart.information(t, state.restart)
            kept = dataclasses.replace(kept, sampled=known.sampled)
            known = select((state.restart.waiting > 0).any(), kept, known)
        elif confinement.solves_information(*stages):
            return bounds.solved(known)
        return bounds.confined(estimate, known)

    def _between_steps(
        self, t: Scalar, state: State, given: Any, fresh: Bool[ArrayLike, ""], sampled: bool
    ) -> State:
        def updated(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            after = stage.between_steps(t, own, regression)
            return select(fresh, after, own) if isinstance(stage, AbstractSampledLaw) else after

        rows, seen = regression_of(self, t, state, given), None
        state = self._updated(t, state, rows, updated)
        if (compensator := compensator_of(self)) and compensator.follows:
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
        compensator = compensator_of(self)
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
    """Its limits, with one of each for each parameter."""
    if estimator.lower is None and estimator.upper is None:
        return None

    def limit(name: str, otherwise: float) -> Float[Array, " n"]:
        given = getattr(estimator, name)
        return per_parameter(name, jnp.asarray(otherwise if given is None else given), theta.size)

    return cast(Bounds(limit("lower", -np.inf), limit("upper", np.inf)), theta.dtype)


def compensator_of(estimator: Estimator) -> Compensator | None:
    """What runs beside its stages if its model has derivatives, and so filters the noise."""
    model, law, restart = estimator.model, estimator.law, estimator.restart
    if model is None or not model.form.order:
        return None
    follows = getattr(law, "follows_changes", False) or (restart is not None and restart.automatic)
    return Compensator(
        model, -jnp.log(law.forgetting) if type(law) is LeastSquares else None, follows
    )


def information_of(estimator: Estimator, state: State) -> Triangle | None:
    """Least squares on the rows behind its estimate, if it keeps that."""
    stages = estimator.drem, estimator.generator, estimator.law
    if state.companion is not None:
        return confinement.COMPANION()._information(state.companion)
    if confinement.is_robust(*stages):
        return confinement.robust_information(state.drem, state.generator)
    return estimator.law._information(state.law) if confinement.keeps_information(*stages) else None


def needs_companion(estimator: Estimator) -> bool:
    """Whether least squares must run beside it, for its bounds. A nonlinear law is only clipped."""
    bounded = estimator.lower is not None or estimator.upper is not None
    own = confinement.keeps_information(estimator.drem, estimator.generator, estimator.law)
    return bounded and not own and estimator.law.nonlinearity is None


def _running_solver(estimator: Estimator, parameters: int) -> AbstractStage | None:
    """The stage that keeps a `RunningSolution` on samples, if the chain is just least squares."""
    drem, generator, law = estimator.drem, estimator.generator, estimator.law
    if parameters < FEWEST_PARAMETERS:
        return None
    if confinement.is_robust(drem, generator, law):
        return drem
    return law if drem is generator is None and type(law) is LeastSquares else None


def chain_of(estimator: Estimator) -> list[tuple[str, AbstractStage]]:
    """The stages that follow the model, with their names."""
    slots = [(name, getattr(estimator, name)) for name in ("drem", "generator", "law")]
    return [(name, stage) for name, stage in slots if stage is not None]


def links(
    estimator: Estimator, t: Scalar, state: State, given: Given
) -> list[tuple[str, Any, PyTree, Any]]:
    """Each stage with its name, its state and its input."""
    found, regression = [], given
    model = [] if estimator.model is None else [("model", estimator.model)]
    for name, stage in (*model, *chain_of(estimator)):
        found.append((name, stage, getattr(state, name), regression))
        if name != "law":
            regression = stage.output(t, getattr(state, name), regression)  # pyright: ignore[reportArgumentType]
    return found


def regression_of(estimator: Estimator, t: Scalar, state: State, given: Any) -> Rows:
    """ψ and w, as the first stage after the model sees them."""
    return given if estimator.model is None else estimator.model.output(t, state.model, given)


def arguments(given: Given) -> tuple[Array, Array | None]:
    """`regressor` and `output`, for the estimator's methods."""
    return (given.regressor, given.output) if isinstance(given, Rows) else (given, None)


def checked_estimator(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        hint = f"; use preset({estimator!r})" if isinstance(estimator, str) else ""
        raise InputError(f"expected an Estimator, not {type(estimator).__name__}{hint}")
    return estimator

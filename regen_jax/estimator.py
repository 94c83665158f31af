"""The chain of stages. It owns no loop: drivers do."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .core.errors import InputError
from .core.knobs import Knob, Part, knob
from .core.numerics import Scalar, cast, is_traced, select, zeros_like
from .core.ranges import EXTENDED
from .core.regression import Estimate, Rows, per_parameter
from .core.stage import AbstractStage
from .laws import AbstractLaw, Gradient
from .restart import Restarts

Time = Float[ArrayLike, ""]
Regressor = Float[ArrayLike, "*m_q"]
Output = Float[ArrayLike, "*m"]


class State(NamedTuple):
    """One state for each slot, and None for an empty one."""

    drem: PyTree
    generator: PyTree
    law: PyTree
    restart: Any


class Estimator(Part):
    """(ψ, w) → DREM → (Δ, y) → generator → (Φ₂₁, Y₂) → law → θ̂.

    The drivers (`simulate`, `fit`, `monte_carlo`, `tune`) run it. To run it yourself, integrate
    `vector_field` from `init` and read `output`, or call `step` once a sample. `regressor` has
    shape (), (q,) or (m, q) throughout, and `output` has shape () or (m,).

    Attributes:
        drem: None for a scalar regression, or for a law that takes vectors.
        generator: None gives the law the regression as it is.
        law: the last stage.
        restart: when to start afresh. None means never.
        lower: the least that θ̂ may be, one number or one for each parameter.
        upper: the most.
    """

    drem: Any = None
    generator: Any = None
    law: Any = eqx.field(default_factory=Gradient)
    restart: Restarts | None = None
    lower: Knob = knob(EXTENDED, tunable=False, default=None)
    upper: Knob = knob(EXTENDED, tunable=False, default=None)

    def __check_init__(self) -> None:
        for name, kind, example in [
            ("drem", AbstractStage | None, "Drem(Kreisselmeier())"),
            ("generator", AbstractStage | None, "Generator()"),
            ("law", AbstractLaw, "Gradient()"),
            ("restart", Restarts | None, "Restarts()"),
        ]:
            part = getattr(self, name)
            if not isinstance(part, kind) or (name != "law" and isinstance(part, AbstractLaw)):
                found = getattr(part, "__name__", type(part).__name__)
                raise InputError(f"{name} must be something like {example}, not {found}")
        bounds = self.lower, self.upper
        if all(bound is not None for bound in bounds) and not is_traced(bounds):
            sizes = {bound.size for bound in bounds} - {1}
            if len(sizes) > 1 or np.any(np.greater(*bounds)):
                raise InputError(f"lower ({self.lower}) must not be above upper ({self.upper})")

    def init(self, regressor: Regressor, *, sampled: bool = False) -> State:
        """The initial state for regressors of this shape and dtype.

        With `sampled`, the state is for `step` alone. Least squares then takes a more accurate
        form, and weights all rows alike.
        """
        regressor = jnp.asarray(regressor)
        rows = zeros_like(Rows.of(regressor, jnp.zeros(regressor.shape[:-1], regressor.dtype)))
        t = jnp.zeros((), rows.output.dtype)

        def start(stage: AbstractStage, _: None, regression: Any) -> PyTree:
            state = stage.init_sampled(regression) if sampled else stage.init(regression)
            return cast(state, t.dtype)

        state = self._updated(t, State(None, None, None, None), rows, start)
        if self.restart is None:
            return state
        return state._replace(restart=self.restart.init(rows, self._chain(t, state, rows).theta))

    def vector_field(self, t: Time, state: State, regressor: Regressor, output: Output) -> State:
        """The state's time derivative."""
        t, rows = _given(t, regressor, output)
        rates = {
            name: _shaped_like(own, stage.vector_field(t, own, regression), stage)
            for name, stage, own, regression in self._links(t, state, rows)
        }
        return zeros_like(state)._replace(**rates)

    def output(self, t: Time, state: State, regressor: Regressor, output: Output) -> Estimate:
        """θ̂, and from a least-squares estimator its standard error.

        In continuous time, multiply that by the square root of the time for which the noise holds.
        """
        t, rows = _given(t, regressor, output)
        estimate = self._reported(t, state, rows)
        theta = estimate.theta
        for name, limit in [("lower", jnp.maximum), ("upper", jnp.minimum)]:
            if (bound := getattr(self, name)) is not None:
                theta = limit(theta, per_parameter(name, bound, theta.size))
        estimate = Estimate(theta, estimate.stderr, estimate.identified)
        scalar = jnp.ndim(regressor) == 0
        return jax.tree.map(jnp.squeeze, estimate) if scalar else estimate

    def step(self, t: Time, dt: Time, state: State, regressor: Regressor, output: Output) -> State:
        """The state after the sample taken at t and held for dt.

        The library's stages are stable at any gain. The default for others is an RK4 step.
        """
        t, rows = _given(t, regressor, output)
        dt = jnp.asarray(dt, t.dtype)
        if self.restart is not None and self.restart.times is not None:
            watch, due = self.restart.due(t, state.restart)
            state = self._restarted(due, t, state._replace(restart=watch), rows, sampled=True)

        def stepped(stage: AbstractStage, own: PyTree, regression: Any) -> PyTree:
            return _shaped_like(own, stage.step(t, dt, own, regression), stage)

        state = self._updated(t, state, rows, stepped)
        return self._between_steps(t, state, rows, rows, sampled=True)

    def between_steps(
        self,
        t: Time,
        state: State,
        regressor: Regressor,
        output: Output,
        fresh: Bool[ArrayLike, ""] = True,
    ) -> State:
        """Call this after each step of your own solver, if the estimator restarts or has a window.

        `fresh` is False where the measurement repeats noise that was already shown.
        """
        t, rows = _given(t, regressor, output)
        return self._between_steps(t, state, rows, select(fresh, rows, zeros_like(rows)), False)

    def recording(self) -> "Estimator":
        """This estimator, carrying the further state that only `internals` reads."""
        stages = {name: stage.recording() for name, stage in self._stages()}
        return dataclasses.replace(self, **stages)

    def internals(
        self, t: Time, state: State, regressor: Regressor, output: Output
    ) -> dict[str, Array]:
        """The signals inside the chain, by name."""
        t, rows = _given(t, regressor, output)
        signals = {}
        for name, stage, own, regression in self._links(t, state, rows):
            vector = isinstance(regression, Rows) and not regression.is_scalar
            if name != "drem" and "delta" not in signals and not vector:
                given = regression.as_scalars()
                signals |= {"delta": given.regressor, "y": given.output}
            signals |= stage.internals(t, own, regression)
        return signals

    def _stages(self) -> list[tuple[str, AbstractStage]]:
        slots = [(name, getattr(self, name)) for name in ("drem", "generator", "law")]
        return [(name, stage) for name, stage in slots if stage is not None]

    def _links(self, t: Scalar, state: State, rows: Rows) -> list[tuple[str, Any, PyTree, Any]]:
        """Each stage with its name, its state and its input."""
        links, regression = [], rows
        for name, stage in self._stages():
            links.append((name, stage, getattr(state, name), regression))
            if name != "law":
                regression = stage.output(t, getattr(state, name), regression)
        return links

    def _updated(self, t: Scalar, state: State, rows: Rows, update: Callable[..., Any]) -> State:
        """Update the stages in turn, each from the new output of the one before."""
        regression = rows
        for name, stage in self._stages():
            state = state._replace(**{name: update(stage, getattr(state, name), regression)})
            if name != "law":
                regression = stage.output(t, getattr(state, name), regression)
        return state

    def _chain(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        _, law, own, regression = self._links(t, state, rows)[-1]
        estimate = law.output(t, own, regression)
        return estimate if isinstance(estimate, Estimate) else Estimate(jnp.ravel(estimate))

    def _reported(self, t: Scalar, state: State, rows: Rows) -> Estimate:
        estimate = self._chain(t, state, rows)
        return estimate if self.restart is None else self.restart.reported(state.restart, estimate)

    def _between_steps(
        self, t: Scalar, state: State, rows: Rows, shown: Rows, sampled: bool
    ) -> State:
        state = self._updated(t, state, rows, lambda stage, *rest: stage.between_steps(t, *rest))
        if self.restart is None:
            return state
        watch, changed = self.restart.watched(state.restart, shown)
        watch, due = self.restart.due(t, watch)
        return self._restarted(changed | due, t, state._replace(restart=watch), rows, sampled)

    def _restarted(self, now: Array, t: Scalar, state: State, rows: Rows, sampled: bool) -> State:
        assert self.restart is not None
        watch = self.restart.restarted(t, state.restart, rows, self._reported(t, state, rows).theta)
        fresh = self.init(rows.regressor, sampled=sampled)._replace(restart=watch)
        if jax.tree.structure(fresh) != jax.tree.structure(state):
            raise InputError("to restart, `step` needs a state from init(..., sampled=True)")
        return select(now, fresh, state)


def _shaped_like(state: PyTree, result: PyTree, stage: AbstractStage) -> PyTree:
    """The result, unless it would change the state's shape, which JAX reports obscurely."""
    for old, new in zip(jax.tree.leaves(state), jax.tree.leaves(result), strict=False):
        if jnp.ndim(new) > jnp.ndim(old) or jnp.size(new) > jnp.size(old):
            raise InputError(
                f"{type(stage).__name__} has a state of shape {jnp.shape(old)}, but its equations "
                f"give {jnp.shape(new)}. A first stage is given Rows, with a matrix for its "
                "regressor: if it is written for scalars, start from regression.as_scalars()"
            )
    return result


def _given(t: Time, regressor: Regressor, output: Output) -> tuple[Scalar, Rows]:
    rows = Rows.of(regressor, output)
    return jnp.asarray(t, rows.output.dtype), rows


def checked_estimator(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        hint = f"; use preset({estimator!r})" if isinstance(estimator, str) else ""
        raise InputError(f"expected an Estimator, not {type(estimator).__name__}{hint}")
    return estimator

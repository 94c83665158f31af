"""The state that lets a stream go on later."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.knobs import cast_parts
from ...core.regression import Rows
from ...core.stage import AbstractStage
from ...estimator import Estimator, Given, State, arguments, needs_companion, regression_of
from ...information import Triangle
from ...models import Equation
from ...restart import Restarts
from .clock import Clock
from .monitor import Doubts, Monitor
from .sandwich import Sandwich


class FitState(eqx.Module):
    """Where an estimator has got to. Pass it as `state=`, or keep it with `save_state`.

    Its arrays are NumPy's or JAX's.

    Attributes:
        estimator: The estimator's own state.
        gauge: Least squares on the same rows, for an estimator with no standard error of its own.
        row: The last row used. With a model, its signals stand in the regressor's place.
        clock: The time that has been reached.
        monitor: What the residuals and the regressor's columns have been like.
        sandwich: The sums of `cov_type="HAC"`, or None.
        faults: Behind a filter, 1 if the residuals hold more than the filtered noise, and 1 if
            they contradict `from_rest`. Otherwise it is None.
        structure: The stages that it belongs to.
        names: The regressor's columns, if it was a DataFrame and there is no model.
    """

    estimator: State
    gauge: Triangle | None
    row: Rows
    clock: Clock
    monitor: Monitor
    sandwich: Sandwich | None
    faults: Float[Array, " 2"] | None
    structure: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the stream is computed."""
        return self.clock.latest.dtype

    def named(self, names: tuple[str, ...] | None) -> "FitState":
        """Set the columns' names. The loops take a state with none, lest a name recompile them."""
        return self if names == self.names else dataclasses.replace(self, names=names)

    def with_clock(self, clock: Clock) -> "FitState":
        """Replace the clock."""
        return dataclasses.replace(self, clock=clock)

    def with_model(self, own: Any) -> "FitState":
        """Replace the state of the model's filters."""
        return dataclasses.replace(self, estimator=self.estimator._replace(model=own))

    def for_new_trial(self, first: "FitState", *, restart_clock: bool) -> "FitState":
        """Keep what has been learnt, but set the model's filters as in a stream's `first` state.

        With `restart_clock`, time counts afresh from the next row too.
        """
        state = self.with_model(first.estimator.model)
        return state.with_clock(first.clock) if restart_clock else state

    def with_companion(self, wanted: bool) -> "FitState":
        """Bounds are knobs, and may come and go between calls. The gauge has seen the same rows."""
        own = self.estimator
        if wanted == (own.companion is not None):
            return self
        like = Rows(self.monitor.excitation.last, self.monitor.power)
        seen = self.gauge
        if own.compensation is not None:
            seen = jax.tree.map(lambda x: x[0, 0], own.compensation.sums.rows)
        companion = (seen or Triangle.empty(like)) if wanted else None
        return dataclasses.replace(self, estimator=own._replace(companion=companion))

    def doubts(self, estimator: Estimator) -> Doubts:
        """Judge what the residuals so far say against this estimator's standard errors."""
        doubts, restart = Doubts.of(estimator, self.monitor, self.faults), estimator.restart
        if restart is None:
            return doubts
        # A drift makes the residuals correlated too, and the errors have grown for that already.
        left = doubts.widening / restart.widening(self.estimator.restart)
        return doubts._replace(widening=jnp.maximum(left, 1))

    def __repr__(self) -> str:
        counted = "parameters" if self.estimator.model is None else "signals"
        return f"FitState({self.structure}, {counted}={self.row.regressor.shape[-1]})"


def structure_of(part: Any) -> str:
    """The classes of the stages, without their knobs, which may change between calls."""
    if isinstance(part, Equation):
        text = "; ".join("".join(text.split()) for text in part.text)
        return f"Equation({text} for {' '.join(part.parameters)}{' from rest' * part.from_rest})"
    values = [getattr(part, field.name) for field in dataclasses.fields(part)]
    inner = [structure_of(value) for value in values if isinstance(value, AbstractStage | Restarts)]
    return type(part).__name__ + (f"({', '.join(inner)})" if inner else "")


def given_in(estimator: Estimator, row: Rows) -> Given:
    """What the estimator takes from a row: all of it or, with a model, the signals."""
    return row if estimator.model is None else row.regressor[0]


def initial_state(
    estimator: Estimator, shape: tuple[int, ...], dtype: DTypeLike, hac: bool = False
) -> FitState:
    """The state before any row, for rows whose regressor has the shape (m, q)."""
    row = Rows.of(jnp.zeros(shape, dtype), jnp.zeros(shape[0], dtype))
    estimator, zero = cast_parts(estimator, dtype), jnp.zeros((), dtype)
    given = given_in(estimator, row)
    own = estimator.init(arguments(given)[0], sampled=True)
    has_stderr = estimator.output(zero, own, *arguments(given)).stderr is not None
    regression = regression_of(estimator, zero, own, given)
    return FitState(
        estimator=own,
        gauge=None if has_stderr else Triangle.empty(regression),
        row=row,
        clock=Clock(jnp.zeros(2, dtype), zero, zero, zero),
        monitor=Monitor.empty(regression),
        sandwich=Sandwich.empty(regression) if hac else None,
        faults=None if own.compensation is None else jnp.zeros(2, dtype),
        structure=structure_of(estimator),
    )


def check_state(state: Any, estimator: Estimator, shape: tuple[int, int]) -> None:
    """Refuse a state that is for other stages, or for rows of another shape than (m, q)."""
    if not isinstance(state, FitState):
        raise InputError(f"state must be an earlier result's .state, not {type(state).__name__}")
    if state.structure != (structure := structure_of(estimator)):
        raise InputError(f"the state is for another estimator: {state.structure}, not {structure}")
    if (found := state.row.regressor.shape) != shape:
        raise InputError(
            f"the state is for {found[-1]} parameters and {found[-2]} output(s), "
            f"but these rows have {shape[1]} and {shape[0]}"
        )


def resumed(state: FitState, estimator: Estimator, fresh: FitState) -> FitState:
    """Give an earlier state the form of `fresh`, as bounds and `cov_type` may have changed.

    New HAC sums learn from the rows to come. Sums that would miss rows are dropped.
    """
    state = state.named(None).with_companion(needs_companion(estimator))
    if (state.sandwich is None) != (fresh.sandwich is None):
        state = dataclasses.replace(state, sandwich=fresh.sandwich)
    if jax.tree.map(np.shape, fresh) != jax.tree.map(np.shape, state):
        raise InputError("the state is for another estimator, whose stages keep other things")
    return state

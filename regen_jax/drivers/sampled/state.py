"""The state that lets a stream go on later."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.estimator import AbstractEstimator, Given
from ...core.knobs import cast_parts
from ...core.numerics import Scalar, cast
from ...core.regression import Estimate, Rows
from ...information import Triangle
from .clock import Clock, array_module
from .monitor import Monitor
from .sandwich import Sandwich

Shape = tuple[int, int]
"""(m, q), the shape of one row's regressor. With a model, that holds the signals."""


class FitState(eqx.Module):
    """Where an estimator has got to. Pass it as `state=`, or keep it with `save_state`.

    Its arrays are NumPy's or JAX's.

    Attributes:
        estimator: The estimator's own state.
        gauge: Least squares on the same rows, for an estimator with no standard error of its own.
        row: The last row used. With a model, its signals stand in the regressor's place, and one
            that is missing is NaN.
        clock: The time that has been reached.
        monitor: What the residuals and the regressor's columns have been like. It is None for
            an estimator with no regression.
        sandwich: The sums of `cov_type="HAC"`, or None.
        faults: Behind a filter, 1 if the residuals hold more than the filtered noise, and 1 if
            they contradict `from_rest`. Otherwise it is None.
        structure: The stages that it belongs to.
        names: The regressor's columns, if it was a DataFrame and there is no model.
        count: The number of rows taken in, if there is no monitor to count them.
        observed: The names of what the estimator observes, in the order of the results.
    """

    estimator: PyTree
    gauge: Triangle | None
    row: Rows
    clock: Clock
    monitor: Monitor | None
    sandwich: Sandwich | None
    faults: Float[Array, " 2"] | None
    structure: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    count: Scalar | None = None
    observed: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the stream is computed."""
        return self.clock.latest.dtype

    @property
    def rows_taken(self) -> Any:
        """The number of rows that the estimator has learnt from, in all trials."""
        counts = self.count if self.monitor is None else self.monitor.counts
        return array_module(counts).asarray(counts).max()  # pyright: ignore[reportArgumentType]

    def named(self, names: tuple[str, ...] | None) -> "FitState":
        """Set the columns' names. The loops take a state with none, lest a name recompile them."""
        return self if names == self.names else dataclasses.replace(self, names=names)

    def at(self, clock: Clock) -> "FitState":
        """This state with another clock. `dataclasses.replace` takes many times as long."""
        parts, form = jax.tree.flatten(self, is_leaf=lambda part: part is not self)
        return form.unflatten(clock if isinstance(part, Clock) else part for part in parts)

    def for_new_trial(
        self, estimator: AbstractEstimator, first: "FitState", *, restart_clock: bool
    ) -> "FitState":
        """Keep what has been learnt, but start the model afresh, as in a stream's `first` state.

        With `restart_clock`, time counts afresh from the next row too.
        """

        def filters(state: FitState) -> PyTree:
            return estimator.stage_states(state.estimator)["model"]

        if model := estimator.stages().get("model"):
            own = model.for_new_trial(filters(self), filters(first))
            state = eqx.tree_at(filters, self, own, is_leaf=lambda node: node is None)
        else:  # an observer that is no chain
            whole: Any = estimator
            state = dataclasses.replace(self, estimator=whole.for_new_trial(self.estimator))
        return state.at(first.clock) if restart_clock else state

    def __repr__(self) -> str:
        return f"FitState({self.structure}, columns={self.row.regressor.shape[-1]})"


def given_in(estimator: AbstractEstimator, row: Rows) -> Given:
    """What the estimator takes from a row: all of it or, with a model, the signals."""
    return row if estimator.model is None else row.regressor[0]


def initial_state(
    estimator: AbstractEstimator, shape: Shape, dtype: DTypeLike, hac: bool = False
) -> FitState:
    """The state before any row."""
    row = Rows.of(jnp.zeros(shape, dtype), jnp.zeros(shape[0], dtype))
    estimator, zero = cast_parts(estimator, dtype), jnp.zeros((), dtype)
    given = given_in(estimator, row)
    own = cast(estimator.init(given, sampled=True), dtype)
    estimate, flags = estimator.read(zero, own, given)
    regresses = estimator.has_regression and jnp.size(estimate.theta) > 0
    regression = estimator.regression(zero, own, given) if regresses else None
    if hac and regression is None:
        raise InputError(
            "HAC standard errors are those of a regression, and this estimator has none: it gives "
            f"its own. Leave out {argument('cov_type')}"
        )
    return FitState(
        estimator=own,
        gauge=Triangle.empty(regression) if regression and estimate.stderr is None else None,
        row=row,
        clock=Clock(jnp.zeros(2, dtype), zero, zero, zero),
        monitor=regression and Monitor.empty(regression),
        sandwich=Sandwich.empty(regression) if regression and hac else None,
        faults=None if flags is None else jnp.zeros(2, dtype),
        structure=estimator.structure(),
        count=None if regression else zero,
        observed=_observed_names(estimator, estimate),
    )


def _observed_names(estimator: AbstractEstimator, estimate: Estimate) -> tuple[str, ...]:
    """The names in `estimate.observed`, in the model's order, since JAX sorts a dictionary."""
    for name, value in estimate.observed.items():
        if not isinstance(name, str) or jnp.size(value) != 1:
            raise InputError(
                f"an Estimate's observed must have one number for each name, but {name!r} has "
                f"shape {jnp.shape(value)}"
            )
    declared = () if estimator.model is None else estimator.model.observed
    names = dict.fromkeys([*declared, *estimate.observed])
    return tuple(name for name in names if name in estimate.observed)


def check_state(state: Any, estimator: AbstractEstimator, shape: Shape) -> None:
    """Refuse a state that is for other stages, or for rows of another shape."""
    if not isinstance(state, FitState):
        raise InputError(f"state must be an earlier result's .state, not {type(state).__name__}")
    if state.structure != (structure := estimator.structure()):
        raise InputError(f"the state is for another estimator: {state.structure}, not {structure}")
    if (found := state.row.regressor.shape) != shape:
        raise InputError(
            f"the state is for {found[-1]} parameters and {found[-2]} output(s), "
            f"but these rows have {shape[1]} and {shape[0]}"
        )


def resumed(state: FitState, estimator: AbstractEstimator, fresh: FitState) -> FitState:
    """Give an earlier state the form of `fresh`, as bounds and `cov_type` may have changed.

    New HAC sums learn from the rows to come. Sums that would miss rows are dropped.
    """
    form = jax.tree.map(np.shape, fresh)
    if (state.sandwich is None) != (fresh.sandwich is None):
        state = dataclasses.replace(state, sandwich=fresh.sandwich)
    if jax.tree.map(np.shape, state) == form:
        return state
    least_squares = state.gauge or (state.monitor and Triangle.empty(state.monitor.like))
    own = estimator.resumed(state.estimator, least_squares)
    state = dataclasses.replace(state, estimator=own)
    if jax.tree.map(np.shape, state) != form:
        raise InputError("the state is for another estimator, whose stages keep other things")
    return state

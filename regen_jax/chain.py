"""DREM, the generator and the law in a row: the part of an `Estimator` between ψ, w and θ̂."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .core.numerics import Scalar, cast, zeros_like
from .core.regression import Estimate, Rows
from .core.stage import AbstractStage, declares
from .drem import Elimination
from .drem.elimination import shared_factor
from .generator import LeastSquaresGenerator
from .information import Bounds, RunningSolution, Triangle
from .information.running import FEWEST_PARAMETERS
from .laws import AbstractLaw, LeastSquares, Ratio


class EstimatorState(NamedTuple):
    """The state of each part of an `Estimator`, and None for a part that it lacks.

    Attributes:
        companion: Least squares beside the stages, if bounds need it.
        compensation: The compensator's state, behind a model with derivatives.
    """

    drem: PyTree = None
    generator: PyTree = None
    law: PyTree = None
    restart: Any = None
    model: PyTree = None
    companion: PyTree = None
    compensation: PyTree = None


class Chain(NamedTuple):
    """The three stages, of which only the law is required, and whether θ̂ has limits.

    Holding one parameter on a limit moves the others, by amounts that the Gram matrix of the rows
    gives. Least squares has that matrix already. Any other chain runs a companion to keep it.
    """

    drem: AbstractStage | None
    generator: AbstractStage | None
    law: AbstractLaw
    bounded: bool

    def stages(self) -> dict[str, AbstractStage]:
        slots = {"drem": self.drem, "generator": self.generator, "law": self.law}
        return {name: stage for name, stage in slots.items() if stage is not None}

    def init(self, rows: Rows, sampled: bool) -> EstimatorState:
        """Start each stage, from the output of the one before."""
        rows, t = zeros_like(rows), jnp.zeros((), rows.output.dtype)
        # With many parameters, least squares updates its solution in place of solving at each row.
        plain = self.is_robust or type(self._lone_law) is LeastSquares
        running = sampled and plain and rows.parameters >= FEWEST_PARAMETERS

        def start(stage: AbstractStage, _: None, regression: Any) -> PyTree:
            if running:  # the first stage's factor serves the others
                return RunningSolution.empty(rows) if isinstance(regression, Rows) else None
            return cast((stage.init_sampled if sampled else stage.init)(regression), t.dtype)

        blank = EstimatorState(companion=() if self.needs_companion else None)
        return self.updated(t, blank, rows, start)

    def updated(
        self, t: Scalar, state: EstimatorState, rows: Rows, update: Callable[..., PyTree]
    ) -> EstimatorState:
        """Apply `update(stage, its state, its input)` to each stage, from first to last."""
        regression = rows
        for name, stage in self.stages().items():
            state = state._replace(**{name: update(stage, getattr(state, name), regression)})
            if name != "law":
                regression = stage.output(t, getattr(state, name), regression)
        if state.companion is None:
            return state
        companion = cast(LeastSquares(), t.dtype)
        return state._replace(companion=update(companion, state.companion, rows))

    def output(self, t: Scalar, state: EstimatorState, rows: Rows) -> Estimate:
        """Pass the rows through every stage, and give the law's θ̂."""
        found: Any = rows
        for name, stage in self.stages().items():
            found = stage.output(t, getattr(state, name), found)
        return found if isinstance(found, Estimate) else Estimate(jnp.ravel(found))

    def suitable_size(
        self, t: Scalar, state: EstimatorState, rows: Rows
    ) -> Literal["unit", "large", "growing"] | None:
        """Say what size of rows suits the gains, as `Downstream` explains."""
        if jax.eval_shape(self.output, t, state, rows).stderr is not None:
            return None
        if rows.is_scalar or (normalised := getattr(self.drem, "normalise", None)) is None:
            return "unit"
        return "large" if normalised and self.generator is None else "growing"

    def confined(self, state: EstimatorState, estimate: Estimate, bounds: Bounds) -> Estimate:
        """Move the chain's estimate within the bounds, and refit the parameters left free."""
        if (known := self.information_factor(state)) is None:
            return estimate._replace(theta=bounds.clipped(estimate.theta))
        if self.is_robust or self._claim("solves_its_factor"):
            return bounds.solved(known)
        return bounds.confined(estimate, known)

    def information_factor(self, state: EstimatorState) -> Triangle | None:
        """Give least squares on the rows behind the estimate, if the state holds that."""
        if state.companion is not None:
            return LeastSquares().information_factor(state.companion)
        if self.is_robust:
            return shared_factor(state.drem, state.generator)
        return None if self._lone_law is None else self.law.information_factor(state.law)

    @property
    def needs_companion(self) -> bool:
        """Whether least squares must run beside it for its bounds. A nonlinear law is clipped."""
        own = type(self.law).information_factor is not AbstractLaw.information_factor
        has_factor = self.is_robust or (own and self._lone_law is not None)
        return self.bounded and not has_factor and self.law.nonlinearity is None

    @property
    def behind_a_filter(self) -> str | None:
        """What θ̂ is to compensated least squares, as `AbstractLaw` explains."""
        return "least squares" if self.is_robust else self._claim("behind_a_filter")

    @property
    def is_robust(self) -> bool:
        """Whether these are the three stages that share one factor, and are least squares."""
        kinds = type(self.drem), type(self.generator), type(self.law)
        return kinds == (Elimination, LeastSquaresGenerator, Ratio)

    @property
    def _lone_law(self) -> AbstractLaw | None:
        return self.law if self.drem is None and self.generator is None else None

    def _claim(self, name: str) -> Any:
        """Give what the law says of its θ̂, which holds only if it sees the rows as they are."""
        return getattr(self.law, name) if declares(self._lone_law, name) else None

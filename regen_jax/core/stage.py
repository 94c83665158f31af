"""The interface that every link of an estimator offers."""

import abc
from typing import Any

from jaxtyping import Array, PyTree

from .knobs import Part
from .numerics import Scalar
from .runge_kutta import rk4_step


class AbstractStage(Part):
    """A dynamical system that takes a regression and gives a better one, or an estimate.

    A stage of your own needs `init`, `vector_field` and `output`. It is written for one run, its
    state is any pytree of float arrays, and `regression` is the previous stage's output.
    """

    @abc.abstractmethod
    def init(self, regression: Any) -> PyTree:
        """The initial state. Only the shapes and the dtype of `regression` count."""

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: Any, regression: Any) -> PyTree:
        """The state's time derivative."""

    @abc.abstractmethod
    def output(self, t: Scalar, state: Any, regression: Any) -> Any:
        """A regression for the next stage or, from a law, θ̂ or an `Estimate`."""

    def init_sampled(self, regression: Any) -> PyTree:
        """The initial state if only `step` will advance it, which may allow a more exact form."""
        return self.init(regression)

    def step(self, t: Scalar, dt: Scalar, state: Any, regression: Any) -> PyTree:
        """The state after one sample, held for dt. Override this if the stage can be stiff."""
        return rk4_step(lambda x, _: self.vector_field(t, x, regression), dt, state, (t, t, t))[0]

    def between_steps(self, t: Scalar, state: Any, regression: Any) -> PyTree:
        """A discrete update, made after every step of every driver."""
        return state

    def recording(self) -> "AbstractStage":
        """This stage, carrying whatever further state `internals` can show."""
        return self

    def internals(self, t: Scalar, state: Any, regression: Any) -> dict[str, Array]:
        """Named signals for `simulate(..., internals=True)`."""
        return {}


class AbstractStatelessStage(AbstractStage):
    """A stage whose output depends on the present regression alone."""

    def init(self, regression: Any) -> None:
        return None

    def vector_field(self, t: Scalar, state: None, regression: Any) -> None:
        return None

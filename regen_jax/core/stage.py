"""The interface that every link of an estimator offers."""

import abc
import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from jaxtyping import Array, PyTree

from .knobs import Part
from .numerics import Scalar
from .runge_kutta import rk4_step

_PARTS: ContextVar[int] = ContextVar("parts", default=1)


@contextlib.contextmanager
def default_steps_halved() -> Iterator[None]:
    """What is traced in this block takes two Runge–Kutta steps a sample, to check the one."""
    token = _PARTS.set(2)
    try:
        yield
    finally:
        _PARTS.reset(token)


class AbstractStage(Part):
    """One link of an estimator: a dynamical system that turns a regression into a better one.

    To write your own, subclass this and define `init`, `vector_field` and `output`. Write it for
    one run, with `jax.numpy`; the library batches and differentiates it. It can then serve as an
    estimator's `drem` or `generator`, or as the extension of `Drem`. For a law, subclass
    `laws.AbstractLaw`.

    In each method, `regression` is what the stage before has given: `Rows` or `Scalars`. Its
    `as_rows()` and `as_scalars()` give the form that you need. The state is any pytree of float
    arrays, such as one array or a tuple of them.
    """

    @abc.abstractmethod
    def init(self, regression: Any) -> PyTree:
        """Make the initial state.

        Args:
            regression: An input of the right shapes and dtype. Its values mean nothing.

        Returns:
            The state.
        """

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: Any, regression: Any) -> PyTree:
        """Give the right-hand side of the stage's differential equation.

        Args:
            t: The time in seconds.
            state: The stage's own state.
            regression: Its input at t.

        Returns:
            The state's time derivative, with the structure and the shapes of the state.
        """

    @abc.abstractmethod
    def output(self, t: Scalar, state: Any, regression: Any) -> Any:
        """Give what the stage passes on.

        Args:
            t: The time in seconds.
            state: The stage's own state.
            regression: Its input at t.

        Returns:
            `Rows` or `Scalars` for the next stage. A law gives θ̂ of shape (q,), or an `Estimate`.
        """

    def init_sampled(self, regression: Any) -> PyTree:
        """The initial state if only `step` will advance it, which may allow a more exact form."""
        return self.init(regression)

    def step(self, t: Scalar, dt: Scalar, state: Any, regression: Any) -> PyTree:
        """Take in one sample, for `fit` and `Online`.

        The default is one fourth-order Runge–Kutta step of `vector_field`, which is unstable at a
        high gain. `fit` warns of that, but `Online` does not. To avoid it, override this with an
        exact or an implicit step.

        Args:
            t: The sample's time in seconds.
            dt: How long it holds.
            state: The stage's own state before it.
            regression: Its input.

        Returns:
            The state after the sample.
        """
        field, parts = functools.partial(self.vector_field, t), _PARTS.get()
        for _ in range(parts):
            state, _ = rk4_step(field, dt / parts, state, (regression,) * 3)
        return state

    def between_steps(self, t: Scalar, state: Any, regression: Any) -> PyTree:
        """A discrete update, made after every step of every driver."""
        return state

    def recording(self) -> "AbstractStage":
        """This stage, carrying whatever further state `internals` can show."""
        return self

    def internals(self, t: Scalar, state: Any, regression: Any) -> dict[str, Array]:
        """Name the signals that `simulate(..., internals=True)` should record.

        A law that gives `convergence_rate`, the rate in 1/s at which each error shrinks, is checked
        for stalls.

        Args:
            t: The time in seconds.
            state: The stage's own state.
            regression: Its input at t.

        Returns:
            The signals by name. The default is none.
        """
        return {}


class AbstractStatelessStage(AbstractStage):
    """A stage whose output depends on the present regression alone."""

    def init(self, regression: Any) -> None:
        return None

    def vector_field(self, t: Scalar, state: None, regression: Any) -> None:
        return None

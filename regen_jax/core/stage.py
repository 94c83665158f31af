"""The interface that every link of an estimator offers."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float, PyTree

from .knobs import Part
from .numerics import Scalar
from .runge_kutta import rk4_step

Rate = Scalar | float

# The share of its pole that a filter declares as its rate, if it only follows its input. Such a
# filter needs to be stable, and no more.
FOLLOWING = 1 / 3

_PARTS: ContextVar[int] = ContextVar("parts", default=1)


@contextlib.contextmanager
def default_steps_halved() -> Iterator[None]:
    """What is traced in this block takes two Runge–Kutta steps a sample, to check the one."""
    token = _PARTS.set(2)
    try:
        yield
    finally:
        _PARTS.reset(token)


def declares(part: Any, name: str) -> bool:
    """Say whether the part's own class defines `name`, and does not merely inherit it.

    A claim about a stage's equations is not inherited, since a subclass may have others.
    """
    return name in vars(type(part))


class Dynamics(Part):
    """What a stage and a whole estimator can both declare to the drivers."""

    # The state is a symmetric matrix, perhaps with further columns. A batch keeps each pair once.
    has_symmetric_state: ClassVar[bool] = False

    def fastest_rate(self, t: Scalar, state: Any, regression: Any, /) -> Rate:
        """Give the fastest rate at which the state can move now, in 1/s, for the step check.

        For x' = −a·x + u it is a, and for a plain integral it is 0. A fixed step is trusted while
        rate × dt is below 0.5. If a class does not define this itself, the simulation watches its
        steps instead, which is slower and suggests a more cautious dt.

        Args:
            t: The time in seconds.
            state: The stage's own state.
            regression: Its input at t.

        Returns:
            The rate, or a bound on it.
        """
        raise NotImplementedError

    @property
    def has_known_rate(self) -> bool:
        """Whether `fastest_rate` can be called and trusted."""
        return declares(self, "fastest_rate")

    @property
    def takes_default_step(self) -> bool:
        """Whether a sample is taken by one Runge–Kutta step, which may be too long for it."""
        return False

    def needed_lags(self, regression: Any) -> Float[Array, " lags"] | None:
        """Give the ages of the rows that continuous time must supply, if it needs past ones."""
        return None

    def structure(self) -> str:
        """Name its class and those of the stages inside it. Saved states are matched by this."""
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        parts: list[Any] = [value for value in values if isinstance(value, Part)]
        inner = [part.structure() for part in parts if hasattr(part, "structure")]
        return type(self).__name__ + (f"({', '.join(inner)})" if inner else "")

    def recording(self) -> Self:
        """Give a copy that carries whatever further state `internals` can show."""
        return self

    def internals(self, t: Scalar, state: Any, regression: Any, /) -> dict[str, Array]:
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


class AbstractStage(Dynamics):
    """One link of an estimator: a dynamical system that turns a regression into a better one.

    To write your own, subclass this and define `init`, `vector_field` and `output`. Write it for
    one run, with `jax.numpy`; the library batches and differentiates it. It can then serve as an
    estimator's `drem` or `generator`, or as the extension of `Drem`. For a law, subclass
    `laws.AbstractLaw`.

    In each method, `regression` is what the stage before has given: `Rows` or `Scalars`. Its
    `as_rows()` and `as_scalars()` give the form that you need. The state is any pytree of float
    arrays, such as one array or a tuple of them.
    """

    # `between_steps` takes a measurement in, so it must see each value of the noise only once.
    samples_between_steps: ClassVar[bool] = False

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

    @property
    def takes_default_step(self) -> bool:
        return type(self).step is AbstractStage.step

    def between_steps(self, t: Scalar, state: Any, regression: Any) -> PyTree:
        """Make a discrete update, such as a reset. Every driver calls this after every step."""
        return state


class AbstractStatelessStage(AbstractStage):
    """A stage whose output depends on the present regression alone."""

    def init(self, regression: Any) -> None:
        return None

    def vector_field(self, t: Scalar, state: None, regression: Any) -> None:
        return None

    def step(self, t: Scalar, dt: Scalar, state: None, regression: Any) -> None:
        return None

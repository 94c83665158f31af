"""The interface through which every driver runs an estimator."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .errors import InputError
from .model import AbstractModel, Sample
from .numerics import Scalar
from .regression import Estimate, Rows
from .stage import Dynamics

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


class Link(NamedTuple):
    """A stage of an estimator at one moment, with its own state and its input."""

    name: str
    stage: Any
    state: PyTree
    given: Any


class ResidualFlags(NamedTuple):
    """What an estimator that filters its signals has found in its own residuals.

    Attributes:
        disturbed: They are plainly more than filtered white noise.
        not_at_rest: They contradict the model's `from_rest`.
    """

    disturbed: Bool[Array, ""]
    not_at_rest: Bool[Array, ""]


class AbstractEstimator(Dynamics):
    """What `simulate`, `fit`, `Online`, `monte_carlo`, `tune` and the C export run.

    `Estimator`, the chain of stages, is one. To write one that is no chain, subclass this and
    define `init`, `step` and `output`. Add `vector_field` to run it in continuous time too. All the
    rest has a default.

    In each method, `given` is the present measurement as `Rows`. With a `model` it is an array of
    the model's signals. The state is any pytree of float arrays.

    Attributes:
        model: The plant's model, if the estimator takes measured signals in place of ψ and w.

    Examples:
        >>> class Projection(rj.AbstractEstimator):
        ...     def init(self, given, *, sampled):
        ...         return jnp.zeros(given.parameters)
        ...
        ...     def step(self, t, dt, state, given):
        ...         psi, w = given.regressor[0], given.output[0]
        ...         return state + psi * (w - psi @ state) / (1e-9 + psi @ psi)
        ...
        ...     def output(self, t, state, given):
        ...         return rj.Estimate(state)
        >>> psi = np.random.default_rng(0).normal(size=(100, 2))
        >>> print(rj.fit(Projection(), psi, psi @ [2.0, -3.0]).theta[-1].round(3))
        [ 2. -3.]
    """

    # Not annotated, which would make it the first field of every subclass.
    model = cast(AbstractModel | None, None)

    @abc.abstractmethod
    def init(self, given: Any, /, *, sampled: bool) -> PyTree:
        """Make the state from which a run starts.

        Args:
            given: An input of the right shapes and dtype.
            sampled: True if only `step` will advance the state.

        Returns:
            The state.
        """

    @abc.abstractmethod
    def step(self, t: Scalar, dt: Scalar, state: Any, given: Any, /) -> PyTree:
        """Take in the sample at time t, which holds for dt seconds, and give the next state."""

    @abc.abstractmethod
    def output(self, t: Scalar, state: Any, given: Any, /) -> Estimate:
        """Read θ̂, of shape (q,). If it has no standard error, the drivers work one out."""

    def vector_field(self, t: Scalar, state: Any, given: Any, /) -> PyTree:
        """Give the state's time derivative, for a simulation in continuous time."""
        raise InputError(
            f"{type(self).__name__} has no vector_field, so it runs on samples alone: give dt and "
            'solver="sampled"'
        )

    def between_steps(
        self, t: Scalar, state: Any, given: Any, /, *, fresh: Bool[ArrayLike, ""] = True
    ) -> PyTree:
        """Make the discrete updates after a step in continuous time.

        `fresh` is False if the measurement repeats a value of the noise that was given before.
        """
        return state

    # What it says about its estimate. The drivers' standard errors and warnings allow for these.

    @property
    def nonlinearity(self) -> Callable[[Float[Array, " n"]], Float[Array, " q"]] | None:
        """G, if the regression is linear in G(θ) and not in θ."""
        return None

    @property
    def follows_changes(self) -> bool:
        """Whether it is made to follow a θ that drifts or jumps."""
        return False

    @property
    def forgets(self) -> Bool[ArrayLike, ""]:
        """Whether it has a forgetting factor below 1, of any kind."""
        weight = self.past_weight()
        return False if weight is None else weight < 1

    def past_weight(self) -> Scalar | None:
        """Give the weight that every row keeps after one second, if all fade alike."""
        return None

    def bounds(self, theta: Float[Array, " n"]) -> Any:
        """Give the limits that hold θ̂, as `information.Bounds` shaped like `theta`, or None."""
        return None

    def without_bounds(self) -> Self:
        """Give a copy whose `output` is not held within limits, for the same states."""
        return self

    def restart_count(self, state: Any) -> Scalar | None:
        """Give the number of restarts so far, or None if it never restarts."""
        return None

    def has_started_over(self, state: Any) -> Any:
        """Say whether the last step disowned the rows before it, or None if it never does."""
        return None

    def drift_widening(self, state: Any) -> Scalar | float:
        """Give the factor by which its standard errors already allow for a drift of θ."""
        return 1.0

    def resumed(self, state: Any, least_squares: Any) -> PyTree:
        """Adapt a sampled state whose structure or shapes differ from those of a new one.

        `least_squares` is an `information.Triangle` of the rows so far. It is empty if the driver
        has kept none.
        """
        return state

    @property
    def is_discrete(self) -> bool:
        """Whether it runs on samples alone, as it has no `vector_field`."""
        return type(self).vector_field is AbstractEstimator.vector_field

    # Only an estimator with a model needs these.

    @property
    def has_regression(self) -> bool:
        """Whether it has ψ and w. If not, its own standard errors are taken as they are."""
        return self.model is None or type(self).regression is not AbstractEstimator.regression

    @property
    def is_filtered(self) -> bool:
        """Whether its regression comes from filtered signals, so that the noise is not white."""
        return self.model is not None and self.model.order > 0

    def regression(self, t: Scalar, state: Any, given: Any) -> Rows:
        """Give the present ψ and w, on which the drivers run least squares for comparison."""
        if self.model is not None:
            raise NotImplementedError(f"{type(self).__name__} has a model, so it needs regression")
        return given

    def read(self, t: Scalar, state: Any, given: Any) -> tuple[Estimate, ResidualFlags | None]:
        """Give `output`, with the flags of the residuals if the estimator tests them itself."""
        return checked_estimate(self.output(t, state, given)), None

    def uncompensated_output(self, t: Scalar, state: Any, given: Any) -> Estimate:
        """Give `output` without its costly correction for the noise that a filter lets into ψ."""
        return self.output(t, state, given)

    def periods(self, theta: Float[Array, " q"]) -> dict[str, Scalar]:
        """Give the period of each observed state that is an angle, and known only up to that."""
        return {}

    def away_from_rest(self, state: Any) -> PyTree:
        """Make a first sampled state estimate the initial conditions, despite `from_rest`."""
        return state

    def step_after_gap(self, t: Scalar, dt: Scalar, gap: Scalar, state: Any, given: Any) -> PyTree:
        """Take `step`, knowing that the last sample came `gap` seconds ago.

        Firmware calls this, since in float two times cannot be told apart after a few hours.
        """
        return self.step(t, dt, state, given)

    # Its parts, which all follow from `stages`. One that is no chain is its own single stage.

    def stages(self) -> dict[str, Any]:
        """Give the stages by name, in the order that data meet them."""
        return {"estimator": self}

    def stage_states(self, state: Any) -> dict[str, PyTree]:
        """Give each stage's part of `state`, which is the field of the same name."""
        stages = self.stages().items()
        return {name: state if stage is self else getattr(state, name) for name, stage in stages}

    def links(self, t: Scalar, state: Any, given: Any) -> list[Link]:
        """Give each stage with its state and its input, which is the output of the one before."""
        states, found = self.stage_states(state), []
        for name, stage in self.stages().items():
            if found:
                given = found[-1].stage.output(t, found[-1].state, given)
            found.append(Link(name, stage, states[name], given))
        return found

    def description(self) -> dict[str, str]:
        """Describe each part in a line, by name, for the header of a C file."""
        return {name: stage.structure() for name, stage in self.stages().items()}


def checked_estimate(found: Any) -> Estimate:
    """Refuse a bare θ̂ from an estimator's `output`, which only a law may give."""
    if not isinstance(found, Estimate):
        raise InputError("an estimator's output must be an Estimate: return rj.Estimate(theta)")
    return found


def checked_estimator(estimator: Any) -> AbstractEstimator:
    """Return the argument if it is an estimator, and refuse anything else."""
    if not isinstance(estimator, AbstractEstimator):
        hint = f"; use preset({estimator!r})" if isinstance(estimator, str) else ""
        raise InputError(f"expected an Estimator, not {type(estimator).__name__}{hint}")
    return estimator

"""What an `Estimator` asks of its first stage."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

from jaxtyping import Array, PyTree

from ..core.model import AbstractModel, Sample
from ..core.numerics import Scalar
from ..core.regression import Estimate, Rows
from ..core.stage import AbstractStage


class Downstream(NamedTuple):
    """What a model may need to know of the stages after it.

    Attributes:
        past_weight: As the law says.
        follows_changes: Likewise.
        size: The rows that suit its gains, or None for a form of least squares, which has none.
            Most gains assume a ψ of `"unit"` size. A normalised determinant needs `"large"` rows to
            reach 1. A generator after it needs `"growing"` ones, since it keeps for good the errors
            that it gets while θ is barely determined. So does a plain determinant, which unit rows
            would leave tiny.
    """

    past_weight: Scalar | None = None
    follows_changes: bool = False
    size: Literal["unit", "large", "growing"] | None = None


class AbstractChainModel(AbstractModel, AbstractStage):
    """A model that is a chain's first stage, and makes ψ and w of a plant's signals."""

    # It has `step` alone, and no `vector_field`.
    is_discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, regression: Sample, restartable: bool = False) -> PyTree:
        """Make the first state. Unless it is `restartable`, `restarted` will not be called."""

    @abc.abstractmethod
    def restarted(self, state: Any, like: Array) -> PyTree:
        """Make the state estimate the initial conditions afresh, since θ has changed."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Name the class and the options that neither the text nor the knobs show."""

    @property
    def is_filtered(self) -> bool:
        """Whether its rows come from a filter, so that a compensator must take out their noise."""
        return False

    def clock_for_gap(self, t: Scalar, gap: Scalar, state: Any) -> tuple[Scalar, PyTree]:
        """Give a time and a state with which `step` sees this gap since the last sample."""
        return t, state

    def step_for(
        self, chain: Downstream, t: Scalar, dt: Scalar, gap: Any, state: Any, sample: Sample
    ) -> PyTree:
        """Take `step` before this chain. `gap` is the time since the last sample, or None."""
        return self.step(t, dt, state, sample)

    def has_started_over(self, state: Any) -> Any:
        """Whether its last step found that its earlier rows misled. None if it never does."""
        return None

    def regression(self, t: Scalar, state: Any, sample: Sample) -> Rows:
        """Give the rows as least squares would have them. `output` may suit them to the chain."""
        return self.output(t, state, sample)

    def completed(self, state: Any, estimate: Estimate) -> Estimate:
        """Add what is `observed` to the chain's estimate."""
        return estimate

    def away_from_rest(self, state: Any) -> PyTree:
        """Make a first state estimate the initial conditions, despite `from_rest`."""
        return state

    def for_new_trial(self, state: Any, first: Any) -> PyTree:
        """Give the state in which another trial begins, where `first` is that before any sample."""
        return first

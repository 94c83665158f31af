"""What drivers know of the stage that takes in a plant's measured signals."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .numerics import Scalar
from .stage import AbstractStage

Sample = Float[Array, " signals"]
"""One value for each of a model's signals, in their order."""


class AbstractModel(AbstractStage):
    """The first stage of an estimator for a plant, which makes ψ and w from signals by name.

    Attributes:
        text: The plant's equations.
        parameters: The names of the unknowns, in the order of θ.
        bandwidth: That of its filters in rad/s, or None.
        from_rest: Whether the plant is known to start from 0.
    """

    if TYPE_CHECKING:  # a checker would take an AbstractVar for a field with no default
        text: Any = None
        parameters: Any = None
        bandwidth: Any = None
        from_rest: Any = None
    else:
        text: eqx.AbstractVar[tuple[str, ...]]
        parameters: eqx.AbstractVar[tuple[str, ...]]
        bandwidth: eqx.AbstractVar[Scalar | None]
        from_rest: eqx.AbstractVar[bool]

    @property
    @abc.abstractmethod
    def signals(self) -> tuple[str, ...]:
        """The names of the signals that must be measured."""

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The highest order of derivative. With 0 the model filters nothing and needs no clock."""

    @property
    @abc.abstractmethod
    def is_monic(self) -> bool:
        """Whether w holds the highest derivative, so that noise biases least squares but little."""

    @abc.abstractmethod
    def chosen(self, measured: Mapping[str, Any]) -> list[Any]:
        """Pick the entries for `signals` from a mapping or a DataFrame that may hold others too."""

    @abc.abstractmethod
    def sample(self, measured: Mapping[str, Any] | Sequence[Any] | Array) -> Sample:
        """Make a sample from a mapping by name, or from values in the order of `signals`."""

    @abc.abstractmethod
    def is_defined(self, t: Scalar, sample: Sample) -> Bool[Array, ""]:
        """Say whether the terms have values, as `sqrt(h)` has none where noise makes h negative."""

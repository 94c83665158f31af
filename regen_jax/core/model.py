"""What drivers know of the part of an estimator that takes in a plant's measured signals."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .errors import InputError
from .numerics import Scalar
from .stage import Dynamics

Sample = Float[Array, " signals"]
"""One value for each of a model's signals, in their order."""


class AbstractModel(Dynamics):
    """A plant's equations and signals. In a chain it is an `AbstractStage` too, and makes ψ and w.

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

    # A sample with NaN in some cells is taken in, and not passed over. Such a model also names
    # the signals that are its `inputs`.
    takes_missing_cells: ClassVar[bool] = False

    @property
    def observed(self) -> tuple[str, ...]:
        """The names of the states and definitions that are estimated beside θ."""
        return ()

    @property
    def states(self) -> tuple[str, ...]:
        """Those of `observed` that are states."""
        return ()

    @property
    def wanders(self) -> bool:
        """Whether a state moves in a way that no equation gives."""
        return False

    def known_starts(self, theta: Float[Array, " q"], first: Sample) -> dict[str, Scalar]:
        """The starts that follow from θ and the first sample's inputs, by the state's name."""
        return {}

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

    def sample(self, measured: Mapping[str, Any] | Sequence[Any] | Array) -> Sample:
        """Make a sample from a mapping by name, or from values in the order of `signals`."""
        values: Any = self.chosen(measured) if isinstance(measured, Mapping) else measured
        sample = jnp.asarray(values)
        if sample.size != len(self.signals):
            raise InputError(
                f"the model takes one number for each of {list(self.signals)}, not an array of "
                f"shape {sample.shape}"
            )
        return sample.astype(jnp.result_type(sample, float)).reshape(-1)

    @abc.abstractmethod
    def is_defined(self, t: Scalar, sample: Sample) -> Bool[Array, ""]:
        """Say whether the terms have values, as `sqrt(h)` has none where noise makes h negative."""

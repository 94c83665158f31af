"""A model's parameters: their names, their order in θ, and which are nuisances or fixed."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Inexact, Int


class Role(enum.Enum):
    DENOMINATOR = enum.auto()
    NUMERATOR = enum.auto()
    """What multiplies an input, in a static model too."""
    OFFSET = enum.auto()
    STATE = enum.auto()
    TERM = enum.auto()
    """What multiplies a term of an equation that the user has written."""


@dataclass(frozen=True)
class Parameter:
    """One coefficient of a model.

    Attributes:
        channel: The signal that it multiplies. The inputs come first, from 0.
        power: Of s, in a transfer function.
        nuisance: It must be estimated, but is of no interest and is not reported.
        fixed: Its value, if that is known. It then has no place in θ.
    """

    name: str
    role: Role
    channel: int = 0
    power: int = 0
    nuisance: bool = False
    fixed: float | None = None


@dataclass(frozen=True)
class Parameters:
    """All of a model's parameters. θ holds the free ones, in this order."""

    entries: tuple[Parameter, ...]

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(entry for entry in self.entries if entry.fixed is None)

    def __len__(self) -> int:
        return len(self.free)

    @cached_property
    def reported(self) -> Int[np.ndarray, " n"]:
        """Where in θ the parameters that a user sees are."""
        return np.flatnonzero([not entry.nuisance for entry in self.free])

    def where(self, *roles: Role) -> Int[np.ndarray, " n"]:
        """Where in θ the parameters with these roles are."""
        return np.flatnonzero([entry.role in roles for entry in self.free])

    def values(
        self, theta: Float[np.ndarray, " q"], role: Role, channel: int | None = None
    ) -> Float[np.ndarray, " n"]:
        """Those with this role, of one channel or of all, the fixed ones included."""
        chosen = self._chosen(role, channel)
        return np.array([entry.fixed if at is None else theta[at] for entry, at in chosen], float)

    def scattered(
        self, slopes: Inexact[np.ndarray, " n"], role: Role, channel: int | None = None
    ) -> Inexact[np.ndarray, " q"]:
        """A gradient in θ, from the slopes in these `values`."""
        gradient = np.zeros(len(self), slopes.dtype)
        for slope, (_, at) in zip(slopes, self._chosen(role, channel), strict=True):
            if at is not None:
                gradient[at] = slope
        return gradient

    def _chosen(self, role: Role, channel: int | None) -> list[tuple[Parameter, int | None]]:
        """Each with its place in θ."""
        places = iter(range(len(self)))
        placed = [(entry, next(places) if entry.fixed is None else None) for entry in self.entries]
        return [(e, at) for e, at in placed if e.role is role and channel in (None, e.channel)]


def coefficients(order: int, numbers: range, inputs: Sequence[str]) -> tuple[Parameter, ...]:
    """a1, a2, …, then each input's b's, which carry its name if there are several."""
    labels = [f"[{name}]" if len(inputs) > 1 else "" for name in inputs]
    return (
        *(Parameter(f"a{i}", Role.DENOMINATOR, power=order - i) for i in range(1, order + 1)),
        *(
            Parameter(f"b{j}{label}", Role.NUMERATOR, channel, power=numbers[-1] - j)
            for channel, label in enumerate(labels)
            for j in numbers
        ),
    )


def intercept(free: bool) -> Parameter:
    return Parameter("intercept", Role.OFFSET, fixed=None if free else 0.0)

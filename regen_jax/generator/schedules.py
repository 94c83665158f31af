"""Schedules: gains and free signals that depend on what the generator sees."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float

from ..core.knobs import Knob, Part, knob
from ..core.numerics import Scalar
from ..core.ranges import NON_NEGATIVE, POSITIVE
from ..signals.base import as_number_or_signal, value_at


class Seen(NamedTuple):
    """What a schedule can read: the generator's input and state.

    Attributes:
        delta: Δ.
        y: y = Δθ, with its noise.
        phi11: Φ₁₁.
        phi21: Φ₂₁.
        z: The state z' = u₂y + u₃z, or None if no schedule declares `uses_z`.
        dt: How long the answer will be held: a sample's length, or 0 in continuous time.
    """

    delta: Float[Array, "*#q"]
    y: Float[Array, " q"]
    phi11: Float[Array, "*#q"]
    phi21: Float[Array, "*#q"]
    z: Any
    dt: Scalar | float


class AbstractSchedule(Part):
    """A feedback law for α or another free signal. Any bounded one keeps Y₂ = Φ₂₁θ true.

    To write your own, subclass this and define `__call__(t, seen)`. It is given the time and a
    `Seen`, and gives one value, or one for each parameter. Set `uses_z = False` in the class if it
    does not read `seen.z`, which saves a state.
    """

    uses_z: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, t: Scalar, seen: Seen) -> Float[Array, "*#q"]: ...


def as_schedule(value: Any) -> Any:
    return value if isinstance(value, AbstractSchedule) else as_number_or_signal(value)


def scheduled(value: Knob, t: Scalar, seen: Seen) -> Float[Array, "..."]:
    """The present value of a number, a signal or a schedule."""
    return value(t, seen) if isinstance(value, AbstractSchedule) else value_at(value, t)


class Feedback(AbstractSchedule):
    """The schedule α = α₀(t) − k·y·z, which damps the state z where αΔ is not integrable.

    Args:
        alpha0: α₀, as a number or a signal.
        k: The feedback gain, at least 0.
    """

    alpha0: Knob = knob(converter=as_number_or_signal, default=1.0)
    k: Knob = knob(NON_NEGATIVE, default=0.1)

    def __call__(self, t: Scalar, seen: Seen) -> Float[Array, " q"]:
        # The divisor makes a sampled step implicit in z, and so stable at any k·y²·dt.
        alpha = value_at(self.alpha0, t) - self.k * seen.y * seen.z
        return alpha / (1 + self.k * seen.y**2 * seen.dt)


class Matched(AbstractSchedule):
    """The schedule α = κΔ, with which noise enters only while there is signal.

    A change in the sign of Δ cannot undo what it has gathered. It is about as accurate as least
    squares while the total rotation κ∫Δ² is small.

    Args:
        kappa: κ, above 0.
    """

    uses_z: ClassVar[bool] = False
    kappa: Knob = knob(POSITIVE, default=1.0)

    def __call__(self, t: Scalar, seen: Seen) -> Float[Array, "*#q"]:
        return self.kappa * seen.delta

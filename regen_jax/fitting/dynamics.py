"""A fitted plant as polynomials, and what is read from them: gains, time constants and modes."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from .parameters import Parameters, Role

Start = Literal["free", "rest", "steady"]
"""The plant before the first row: in any state, settled at zero input, or at the first input."""

Offset = Literal["drive", "level", "none"]
"""How the offset enters: as d, as a constant added to the output, or not at all."""

_CANCELLED = 1e-12
_NO_RINGING = 0.7  # a pair of poles with more damping than this looks like two equal lags


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the parameters, with the gradient that carries their errors over to it."""

    value: float
    gradient: Float[np.ndarray, " q"]

    def __add__(self, other: "Quantity") -> "Quantity":
        return Quantity(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: "Quantity") -> "Quantity":
        return Quantity(self.value - other.value, self.gradient - other.gradient)

    def __truediv__(self, other: "Quantity") -> "Quantity":
        if other.value == 0:
            return Quantity(np.nan, self.gradient + other.gradient)
        ratio = self.value / other.value
        slopes = self.gradient - ratio * other.gradient
        # Those of a gain that was fixed cancel, and should leave no rounding error behind.
        slopes[np.abs(slopes) < _CANCELLED * np.abs(self.gradient)] = 0.0
        return Quantity(ratio, slopes / other.value)


@dataclass(frozen=True, eq=False)
class Pole:
    """A pole in the s-plane, with its gradient."""

    value: complex
    gradient: Complex[np.ndarray, " q"]

    @property
    def real(self) -> Quantity:
        return Quantity(self.value.real, np.real(self.gradient))

    @property
    def rings(self) -> bool:
        return abs(self.value.real) < _NO_RINGING * abs(self.value)

    @property
    def time_constant(self) -> Quantity:
        return Quantity(-1.0, np.zeros(len(self.gradient))) / self.real


def mode(first: Pole, second: Pole) -> tuple[Quantity, Quantity]:
    """The natural frequency and the damping ratio of (s − p₁)(s − p₂)."""
    frequency = float(np.sqrt((first.value * second.value).real))
    slope = np.real(first.gradient * second.value + first.value * second.gradient) / (2 * frequency)
    natural = Quantity(frequency, slope)
    decay = Quantity(
        -(first.value + second.value).real / 2, -np.real(first.gradient + second.gradient) / 2
    )
    return natural, decay / natural


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A dynamic model with values for its parameters."""

    parameters: Parameters
    values: Float[np.ndarray, " q"]
    output_level: float
    input_levels: Float[np.ndarray, " inputs"]
    """The model relates deviations from these levels."""
    offset: Offset
    step: float | None = None
    """The sampling step of a discrete-time model."""
    delay: int = 0
    """The lag of a discrete-time model's first b, in steps."""
    own_poles: bool = False
    """Whether each input has a denominator. The poles are then those of `path`: see `paths`."""
    path: int = 0
    offset_given: bool = False
    unlogged_step: bool = False
    """Whether the one input is a unit step that stands in for an input that was not logged."""
    delay_resolutions: tuple[float, ...] = ()
    """For each dead time, the width of the interval that is all that is known of it, or 0."""
    first_output: Quantity | None = None
    """Where a free decay starts, if it may be the response to a step at the first row."""

    @cached_property
    def paths(self) -> list["Dynamics"]:
        """The plant as seen through each of its denominators."""
        if not self.own_poles:
            return [self]
        return [dataclasses.replace(self, path=path) for path in range(len(self.input_levels))]

    def seen_by(self, input_: int) -> "Dynamics":
        return self.paths[input_ if self.own_poles else 0]

    @property
    def denominator(self) -> Float[np.ndarray, " order+1"]:
        below = self.parameters.values(self.values, Role.DENOMINATOR, self.path)
        return np.append(1.0, self._sign * below)

    @property
    def dead_times(self) -> list[Quantity]:
        """Of each input, in seconds, or none if the model has no dead time."""
        count = len(self.parameters.values(self.values, Role.DELAY))
        return [self._weighted(np.ones(1), Role.DELAY, input_) for input_ in range(count)]

    @property
    def drift(self) -> Quantity | None:
        drifts = len(self.parameters.values(self.values, Role.DRIFT))
        return self._weighted(np.ones(1), Role.DRIFT) if drifts else None

    @property
    def numerators(self) -> Float[np.ndarray, "inputs terms"]:
        return self.parameters.values(self.values, Role.NUMERATOR).reshape(
            len(self.input_levels), self.terms
        )

    @cached_property
    def order(self) -> int:
        return len(self.denominator) - 1

    @cached_property
    def terms(self) -> int:
        """The number of b's of each input."""
        return len(self.parameters.values(self.values, Role.NUMERATOR, 0))

    def polynomials(self) -> tuple[Float[np.ndarray, "inputs m"], Float[np.ndarray, " n"]]:
        """The numerators and the denominator in falling powers of s or z."""
        if self.step is None:
            return self.numerators, self.denominator
        length = max(self.order + 1, self.delay + self.terms)
        numerators = np.pad(self.numerators, ((0, 0), (0, length - self.delay - self.terms)))
        return numerators, np.pad(self.denominator, (0, length - self.order - 1))

    @cached_property
    def roots(self) -> Complex[np.ndarray, " order"]:
        return np.roots(self.denominator).astype(complex)

    @cached_property
    def poles(self) -> list[Pole]:
        """Slowest first, without the discrete poles that no continuous-time plant has."""
        poles = []
        for root in self.roots:
            with np.errstate(all="ignore"):  # a repeated root has no gradient
                slope = np.polyval(np.polyder(self.denominator), root)
                in_each_a = -self._sign * root ** np.arange(self.order)[::-1] / slope
                gradient = self.parameters.scattered(in_each_a, Role.DENOMINATOR, self.path)
                if self.step is None:
                    poles.append(Pole(root, gradient))
                elif root.imag != 0 or root.real > 0:
                    poles.append(Pole(np.log(root) / self.step, gradient / (root * self.step)))
        return sorted(poles, key=lambda pole: (abs(pole.value.real), abs(pole.value.imag)))

    def responses(self, input_: int) -> list[Quantity]:
        """What would all be zero if this input had no effect."""
        terms = (self._weighted(row, Role.NUMERATOR, input_) for row in np.eye(self.terms))
        return [self.gain(input_), *terms]

    def gain(self, input_: int) -> Quantity:
        return self._static_numerator(input_) / self.seen_by(input_)._static_denominator(0)

    def integrator_gain(self, input_: int) -> Quantity:
        """The output's final slope for a unit input, if the slowest pole is at the origin."""
        per_second = self._static_numerator(input_, 1 / (self.step or 1.0))
        return per_second / self.seen_by(input_)._static_denominator(1)

    def resting_output(self) -> Quantity:
        """The steady output for zero input."""
        shift = self._weighted(np.ones(1), Role.OFFSET)
        if self.offset == "drive":
            shift = shift / self.paths[0]._static_denominator(0)
        for input_ in np.flatnonzero(self.input_levels).tolist():
            steady = self._static_numerator(input_, -self.input_levels[input_])
            shift += steady / self.seen_by(input_)._static_denominator(0)
        return Quantity(self.output_level + shift.value, shift.gradient)

    @property
    def _sign(self) -> float:
        """A difference equation has its a's on the other side."""
        return 1.0 if self.step is None else -1.0

    def _steady_powers(self, count: int, derivative: int = 0) -> Float[np.ndarray, " count"]:
        """Falling powers of s at 0, or of z at 1, or their derivatives there."""
        point = 0.0 if self.step is None else 1.0
        return np.array([np.polyval(np.polyder(row, derivative), point) for row in np.eye(count)])

    def _static_numerator(self, input_: int, factor: float = 1.0) -> Quantity:
        return self._weighted(factor * self._steady_powers(self.terms), Role.NUMERATOR, input_)

    def _static_denominator(self, derivative: int) -> Quantity:
        powers = self._steady_powers(self.order + 1, derivative)
        gradient = self.parameters.scattered(self._sign * powers[1:], Role.DENOMINATOR, self.path)
        return Quantity(float(powers @ self.denominator), gradient)

    def _weighted(
        self, weights: Float[np.ndarray, " n"], role: Role, channel: int | None = None
    ) -> Quantity:
        value = weights @ self.parameters.values(self.values, role, channel)
        return Quantity(float(value), self.parameters.scattered(weights, role, channel))

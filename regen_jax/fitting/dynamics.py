"""A fitted linear plant as polynomials, and what is read from them: gains, poles and dead times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .arrays import Polynomial, Values
from .derivatives import Traced, gradient_of, traced, value_of, with_gradient
from .parameters import Parameters, Role

Start = Literal["free", "rest", "steady"]
"""The plant before the first row: in any state, settled at zero input, or at the first input."""

Offset = Literal["drive", "level", "none"]
"""How the offset enters: as a constant input, as a constant added to the output, or not at all."""


class Pole(NamedTuple):
    """A pole in the s-plane. Its parts are apart, as the complex step needs real functions."""

    real: Traced
    imag: Traced

    @property
    def value(self) -> complex:
        return complex(value_of(self.real), value_of(self.imag))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A linear model, in continuous or discrete time, with values for its parameters."""

    parameters: Parameters
    values: Values
    output_level: float
    input_levels: Float[np.ndarray, " inputs"]
    """The model relates deviations from these levels."""
    offset: Offset
    step: float | None = None
    """The sampling step of a discrete-time model."""
    delay: int = 0
    """The lag of a discrete-time model's first b, in steps."""
    own_poles: bool = False
    """Whether each input has a denominator. The poles are then those of the input `path`."""
    path: int = 0
    offset_given: bool = False
    unlogged_step: bool = False
    """Whether the one input is a unit step that stands in for an input that was not logged."""
    delay_resolutions: tuple[float, ...] = ()
    """For each dead time, the width of the interval that is all that is known of it, or 0."""
    first_output: Traced | None = None
    """Where a free decay starts, if it may be the response to a step at the first row."""

    @cached_property
    def paths(self) -> list["Dynamics"]:
        """The plant as seen through each of its denominators."""
        if not self.own_poles:
            return [self]
        return [replace(self, path=path) for path in range(len(self.input_levels))]

    def seen_by(self, input_: int) -> "Dynamics":
        return self.paths[input_ if self.own_poles else 0]

    def traced(self, role: Role, channel: int | None = None) -> Traced:
        """The parameters with this role, of one input or of all, with their gradients."""
        return self._entries[self.parameters.among_entries(role, channel=channel)]

    @property
    def denominator(self) -> Polynomial:
        return np.real(self._denominator[:, 0])

    def numerator(self, input_: int) -> Polynomial:
        return np.real(self.traced(Role.NUMERATOR, input_)[:, 0])

    @cached_property
    def roots(self) -> Complex[np.ndarray, " order"]:
        """The denominator's roots, in s or in z."""
        return np.roots(self.denominator).astype(complex)

    @cached_property
    def poles(self) -> list[Pole]:
        """The poles in the s-plane, slowest first.

        A root z ≤ 0 is left out, as no continuous-time plant has one. A repeated pole has a finite
        gradient only if the denominator is fixed.
        """
        roots, poles = self.roots, self.roots
        with np.errstate(all="ignore"):
            # A(p) = 0 holds as θ moves, so dp = −dA(p)/A′(p).
            moves = np.vander(roots, len(roots) + 1) @ gradient_of(self._denominator)
            slopes = np.polyval(np.polyder(self.denominator), roots)
            if self.step is not None:
                poles, slopes = np.log(roots) / self.step, slopes * roots * self.step
            moves = np.where(moves == 0, 0, -moves / slopes[:, None])
            real = with_gradient(np.real(poles), np.real(moves))
            imaginary = with_gradient(np.imag(poles), np.imag(moves))
        kept = (self.step is None) | (np.imag(roots) != 0) | (np.real(roots) > 0)
        order = np.lexsort((np.abs(np.imag(poles)), np.abs(np.real(poles))))
        return [Pole(real[index], imaginary[index]) for index in order if kept[index]]

    def gain(self, input_: int) -> Traced:
        """The steady change of the output, for a unit change of this input."""
        for entry in self.parameters.entries:
            if entry.channel == input_ and entry.gain is not None:
                # The quotient would have a gradient of rounding errors, and so look estimated.
                return with_gradient(entry.gain, np.zeros(len(self.values)))
        return self._steady_ratio(self.traced(Role.NUMERATOR, input_), input_)

    def integrator_gain(self, input_: int) -> Traced:
        """The output's final slope for a unit input, if the slowest pole is at the origin."""
        numerator = self.traced(Role.NUMERATOR, input_) / (self.step or 1.0)
        return self._steady_ratio(numerator, input_, integrators=1)

    def resting_output(self) -> Traced:
        """The steady output for zero input."""
        offset = self.traced(Role.OFFSET)
        output = self._steady_ratio(offset, 0) if self.offset == "drive" else offset[0]
        for input_ in np.flatnonzero(self.input_levels).tolist():
            output = output - self.input_levels[input_] * self.gain(input_)
        return self.output_level + output

    def _steady_ratio(self, numerator: Traced, input_: int, integrators: int = 0) -> Traced:
        """B/A at s = 0 or z = 1, with A differentiated once for each integrator. NaN if A is 0."""
        point, polynomials = 0.0 if self.step is None else 1.0, np.polynomial.polynomial
        denominator = polynomials.polyder(self.seen_by(input_)._denominator[::-1], integrators)
        above, below = (polynomials.polyval(point, x) for x in (numerator[::-1], denominator))
        with np.errstate(all="ignore"):
            return np.where(below[0] == 0, np.nan, above / below)

    @cached_property
    def _entries(self) -> Traced:
        return self.parameters.expanded(traced(self.values).T).T

    @cached_property
    def _denominator(self) -> Traced:
        lower = self.traced(Role.DENOMINATOR, self.path)
        # A difference equation has its a's on the other side.
        return np.insert(lower if self.step is None else -lower, 0, 1.0, axis=0)

"""A record as a continuous-time plant sees it, and the plant's responses to it.

The plant is A(s)y = Σ Bᵢ(s)uᵢ + d + Σ Pⱼ(s)δ(t − tⱼ), in deviations from the first row. The
constant d stands for the offset, and suits an integrator too. Each Pⱼ sets the state at a row
where it is unknown. Given A, the output is linear in all the other coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from ..models.dynamics import Offset
from ..models.parameters import Parameter, Parameters, Role, coefficients
from .filters import Hold, between_rows, filter_states


@dataclass(frozen=True, eq=False)
class Experiment:
    times: Float[np.ndarray, " rows"]
    output: Float[np.ndarray, " rows"]
    """NaN where it was not measured. The inputs of such a row still drive the plant."""
    inputs: Float[np.ndarray, "rows inputs"]
    input_names: tuple[str, ...]
    poles: int
    zeros: int
    hold: Hold
    offset: Offset
    unknown_states: tuple[int, ...]
    """The rows at which the plant's state is estimated."""
    stable: bool = False
    """Whether the search for poles keeps to the left half-plane."""

    @cached_property
    def steps(self) -> Float[np.ndarray, " rows-1"]:
        return np.diff(self.times)

    @cached_property
    def short_step(self) -> float:
        """The step where the sampling is dense, whatever a few stray rows may do."""
        return float(np.quantile(self.steps[self.steps > 0], 0.25))

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def measured(self) -> Bool[np.ndarray, " rows"]:
        return np.isfinite(self.output)

    @cached_property
    def channels(self) -> Float[np.ndarray, "rows channels"]:
        """What drives the plant: the inputs, the constant, and a silent channel for each δ."""
        rows = len(self.times)
        # A level does not pass through the plant, so its channel is silent too.
        constant = np.full((rows, int(self.offset != "none")), float(self.offset == "drive"))
        channels = np.hstack([self.inputs, constant, np.zeros((rows, len(self.unknown_states)))])
        if self.hold == "previous" and 0 not in self.unknown_states:
            channels[0] = 0.0  # this input would apply before the first row, during the rest
        return channels

    @cached_property
    def parameters(self) -> Parameters:
        """A's coefficients, then the B's, d and the P's, each with its entry of `channels`."""
        inputs, has_offset = len(self.input_names), self.offset != "none"
        offset = Parameter(
            "offset", Role.OFFSET, inputs, nuisance=True, fixed=None if has_offset else 0.0
        )
        states = (
            Parameter("state", Role.STATE, inputs + has_offset + number, power, nuisance=True)
            for number in range(len(self.unknown_states))
            for power in reversed(range(self.poles))
        )
        plant = coefficients(self.poles, range(self.zeros + 1), self.input_names)
        return Parameters((*plant, offset, *states))

    @cached_property
    def terms(self) -> list[Parameter]:
        """The parameters in which the output is linear, once A is given."""
        return [entry for entry in self.parameters.free if entry.role is not Role.DENOMINATOR]

    def responses(self, denominator: Float[np.ndarray, " poles+1"]) -> Float[np.ndarray, "rows k"]:
        """The output for each coefficient that enters linearly, when that one alone is 1."""
        return self.columns(denominator, self._states(denominator))

    def columns(
        self,
        denominator: Float[np.ndarray, " poles+1"],
        states: Float[np.ndarray, "rows poles channels"],
    ) -> Float[np.ndarray, "rows k"]:
        """The responses, from the states of the filter 1/denominator."""

        def column(term: Parameter) -> Float[np.ndarray, " rows"]:
            if term.role is Role.OFFSET and self.offset == "level":
                return np.ones(len(states))
            if term.power < self.poles:
                return states[:, term.power, term.channel]
            return self.channels[:, term.channel] - states[:, :, term.channel] @ denominator[:0:-1]

        return np.column_stack([column(term) for term in self.terms])

    def sensitivities(
        self, denominator: Float[np.ndarray, " poles+1"], linear: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, "rows poles"]:
        """∂ŷ/∂aᵢ = −sⁿ⁻ⁱ ŷ/A, which is exact when taken from the filter 1/A²."""
        states = self._states(np.convolve(denominator, denominator))
        weights = np.zeros((*states.shape[1:], self.poles))
        for term, coefficient in zip(self.terms, linear, strict=True):
            powers = term.power + np.arange(self.poles)[::-1]
            weights[powers, term.channel, range(self.poles)] = -coefficient
        return np.tensordot(states, weights, axes=2)

    def filtered_regression(
        self,
        filter_: Float[np.ndarray, " poles+1"],
        state: Float[np.ndarray, "poles channels+1"] | None = None,
    ) -> tuple[
        Float[np.ndarray, "rows poles+k"],
        Float[np.ndarray, " rows"],
        Float[np.ndarray, "poles channels+1"],
    ]:
        """Both sides of the plant's equation through 1/F(s): regressor, target and state.

        The parameters are A's coefficients, then the linear ones. The state is the filter's at the
        last measured row, from which a later call can go on.
        """
        bridged = np.interp(self.times, self.times[self.measured], self.output[self.measured])
        output = np.where(self.measured, self.output, bridged)[:, None]
        signals = np.dstack([self._signals, between_rows(output, "linear")])
        if self.zeros == self.poles and self.hold != "linear":
            # The output jumps with the input, so a line to the far side of a jump is no guide.
            held = between_rows(output, self.hold)[..., 0]
            jumps = np.diff(self.inputs, axis=0).any(axis=1)
            signals[jumps, :, -1] = held[jumps]
        kicks = self._impulses(self.poles, signals.shape[-1]) if state is None else {0: state}
        states = filter_states(filter_, self.steps, signals, kicks)
        derivatives = states[:, ::-1, -1]
        regressor = np.hstack([-derivatives, self.columns(filter_, states)])
        return regressor, self.output - derivatives @ filter_[1:], states[self.measured][-1]

    @cached_property
    def _signals(self) -> Float[np.ndarray, "rows-1 2 channels"]:
        return between_rows(self.channels, self.hold)

    def _states(
        self, denominator: Float[np.ndarray, " order+1"]
    ) -> Float[np.ndarray, "rows order channels"]:
        kicks = self._impulses(len(denominator) - 1, self.channels.shape[1])
        return filter_states(denominator, self.steps, self._signals, kicks)

    def _impulses(self, order: int, width: int) -> dict[int, Float[np.ndarray, "order width"]]:
        kicks = {row: np.zeros((order, width)) for row in self.unknown_states}
        first = self.channels.shape[1] - len(kicks)
        for channel, kick in enumerate(kicks.values(), first):
            kick[-1, channel] = 1.0
        return kicks
